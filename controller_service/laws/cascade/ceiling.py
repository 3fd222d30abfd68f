"""The inner set-point that parks the nominal plant where its steady output peaks."""

import functools
from typing import NamedTuple

from scipy.optimize import minimize_scalar

from controller_service.designs.synthesis import SynthesisProblem
from controller_service.laws.cascade.gains import Ceiling
from controller_service.laws.cascade.settings import CascadeSettings, CeilingSettings
from reactor_core.errors import located
from reactor_core.files import parse
from reactor_core.models.analysis import OperatingPoint, measurement_index, operating_point
from reactor_core.numerics import rounded
from reactor_core.plant import Plant
from reactor_core.signals import by_name, check_values

_DIGITS = 5
"""More, beyond the search's tolerance, would differ from one machine to the next."""
_STRIDES = 40
"""In which the climb to a peak would cross the whole range of the inner set-point."""
_TOLERANCE = 1e-4


class Peak(NamedTuple):
    measurements: dict[str, float]
    input: float


def find_ceiling(
    problem: SynthesisProblem, settings: CascadeSettings, table: CeilingSettings
) -> Ceiling:
    if table.parameter is None:
        return parse(Ceiling, table.model_dump(exclude={"parameter", "trim_s"}))
    model, (controlled,) = problem.require_model(), problem.specification.setpoints
    points = []
    for done, value in enumerate(table.at, 1):
        check_values("parameter", {table.parameter: value}, model.parameter_signals())
        plant = model.with_parameters({table.parameter: value})
        with located(f"with {table.parameter} = {value:g}"):
            measured, output = find_peak(plant, controlled, settings.inner, settings.inner_range)
        setpoint = settings.secondary.setpoint_for(output, measured[settings.inner])
        ceiling = min(rounded(setpoint, _DIGITS), settings.inner_range[1])
        points.append(
            (measured[table.measurement], ceiling, rounded(measured[settings.inner], _DIGITS))
        )
        problem.progress("Ceiling", done, len(table.at))
    at, values, peaks = zip(*sorted(points), strict=True)
    trim = {"peaks": peaks, "time_s": table.trim_s} if table.trim_s else None
    keys = {"measurement": table.measurement, "at": at, "values": values, "trim": trim}
    return parse(Ceiling, keys)


@functools.lru_cache(maxsize=64)
def find_peak(plant: Plant, controlled: str, inner: str, inner_range: tuple[float, float]) -> Peak:
    """The steady state with the highest `controlled`, uphill from the nominal one.

    Steady states are followed along `inner`: along the input they can turn too sharply.
    """
    low, high = inner_range
    row, stride = measurement_index(plant, controlled), (high - low) / _STRIDES
    points: dict[float, OperatingPoint] = {}

    def depth(value: float) -> float:
        if value not in points:
            nearest = min(points, key=lambda known: abs(known - value), default=value)
            points[value] = operating_point(plant, {inner: value}, points.get(nearest))
        return -float(plant.outputs(points[value].x)[row])

    here = min(max(by_name(plant.measurements)[inner].nominal, low), high)
    if depth(here) < depth(here + stride):
        stride = -stride
    while low <= here + stride <= high and depth(here + stride) < depth(here):
        here += stride
    bounds = max(here - abs(stride), low), min(here + abs(stride), high)
    minimize_scalar(depth, bounds=bounds, options={"xatol": _TOLERANCE * (high - low)})
    x, u = points[min(points, key=depth)]
    measured = zip(by_name(plant.measurements), plant.outputs(x).tolist(), strict=True)
    return Peak(dict(measured), float(u[0]))
