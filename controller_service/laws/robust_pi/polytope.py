"""The uncertain plant as linear models: one for each corner of the parameter ranges."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, get_args

import numpy as np
import scipy

from controller_service.design import DesignHeader
from controller_service.laws.robust_pi.gains import Held, Requirements, require_length
from reactor_core.errors import (
    BadInputError,
    CheckFailedError,
    NoLinearizationError,
    advising,
    located,
    require_known,
)
from reactor_core.models.analysis import (
    OperatingPoint,
    StateSpace,
    linearize,
    measurement_index,
    operating_point,
    steady_state,
)
from reactor_core.numerics import Array
from reactor_core.plant import Plant
from reactor_core.signals import Values, nominal_values

_MOST_STATES = 30
_CONTINUATION_STEPS = 4


class Vertex(NamedTuple):
    name: str
    plant: Plant
    point: OperatingPoint
    scaled: StateSpace
    """In scaled units, with the integrals of the errors after the states and the outputs."""

    def closed_loop(self, F: Array) -> Array:
        A, B, C = self.scaled
        return A + B @ F @ C


@dataclass(frozen=True)
class Polytope:
    vertices: tuple[Vertex, ...]
    """Low before high, the last parameter fastest."""
    gain_unit: Array
    """A scaled gain F times this, entry by entry, is `[kp | ki]`."""
    upset: Array
    """In scaled units, with empty integrals."""
    held: Held


def build_polytope(design: DesignHeader, requirements: Requirements, model: Plant) -> Polytope:
    _check_sizes(design, requirements, model)
    scales, ranges = requirements.scales, requirements.uncertain
    x_unit = np.array(scales.states + scales.integrals)
    y_unit = np.array(scales.errors + scales.integrals)
    u_unit = np.array(scales.outputs)
    rows = [measurement_index(model, name) for name in design.setpoints]
    with located("uncertain"):
        numbers = [name for name, value in model if isinstance(value, float)]
        require_known("parameter", ranges, numbers)
        corners = [dict(zip(ranges, c, strict=True)) for c in itertools.product(*ranges.values())]
        plants = [model.with_parameters(corner) for corner in corners]

    held, points = _steady_states(design, model, corners, requirements.vertices_hold)
    vertices = []
    for corner, plant, point in zip(corners, plants, points, strict=True):
        A, B, C = _with_integrals(linearize(plant, *point), rows)
        scaled = StateSpace(
            A * x_unit / x_unit[:, None], B * u_unit / x_unit[:, None], C * x_unit / y_unit[:, None]
        )
        vertices.append(Vertex(_name(corner), plant, point, scaled))
    upset = np.concatenate([requirements.upset, np.zeros(len(rows))]) / x_unit
    return Polytope(tuple(vertices), u_unit[:, None] / y_unit, upset, held)


def _check_sizes(design: DesignHeader, requirements: Requirements, model: Plant) -> None:
    states, errors, outputs = len(model.nominal_state()), len(design.setpoints), len(design.outputs)
    if states > _MOST_STATES:
        raise BadInputError(
            f"the model has {states} states, and the limit is {_MOST_STATES}; "
            "design on a simpler one"
        )
    if errors > outputs:
        raise BadInputError(f"integral action on {errors} set-points needs as many outputs")
    if unused := [name for name in design.measurements if name not in design.setpoints]:
        raise BadInputError(f"this law reads only controlled measurements, not {', '.join(unused)}")
    scales = requirements.scales
    require_length("scales.states", scales.states, states, "state")
    require_length("scales.errors", scales.errors, errors, "set-point")
    require_length("scales.integrals", scales.integrals, errors, "set-point")
    require_length("scales.outputs", scales.outputs, outputs, "output")
    require_length("upset", requirements.upset, states, "state")


def _name(corner: Values) -> str:
    return ", ".join(f"{key} = {value:g}" for key, value in corner.items()) or "nominal"


def _steady_states(
    design: DesignHeader, model: Plant, corners: Sequence[Values], held: Held | None
) -> tuple[Held, list[OperatingPoint]]:
    """Under integral action a plant rests at its set-points, so that is tried first."""
    refusals = []
    for choice in (held,) if held else get_args(Held):
        find = _at_the_setpoints if choice == "setpoints" else _at_the_inputs
        try:
            return choice, find(design, model, corners)
        except NoLinearizationError:
            raise
        except CheckFailedError as refusal:
            refusals.append(f"holding the {choice}: {refusal}")
    raise CheckFailedError(". Also ".join(refusals))


def _at_the_setpoints(
    design: DesignHeader, model: Plant, corners: Sequence[Values]
) -> list[OperatingPoint]:
    """The nominal values of the controlled measurements, or the nearest valid ones."""
    declared = nominal_values(model.measurements)
    setpoints = {
        name: min(max(declared[name], low), high) for name, (low, high) in design.setpoints.items()
    }
    nominal, points = operating_point(model, setpoints), []
    for corner in corners:
        with located(f"the vertex {_name(corner)}"), advising("narrow `uncertain`"):
            point = nominal
            for plant in _on_the_way(model, corner):
                point = operating_point(plant, setpoints, point)
            for (name, (low, high)), needed in zip(design.outputs.items(), point.u, strict=True):
                if not low <= needed <= high:
                    raise CheckFailedError(
                        f"it takes {name} = {needed:.4g}, outside `outputs`, {low:g} to {high:g}"
                    )
        points.append(point)
    return points


def _at_the_inputs(
    design: DesignHeader, model: Plant, corners: Sequence[Values]
) -> list[OperatingPoint]:
    nominal = OperatingPoint(steady_state(model, model.nominal_input()), model.nominal_input())
    rows = [measurement_index(model, name) for name in design.setpoints]
    _require_inside(design, nominal.u, model.outputs(nominal.x)[rows])
    points = []
    for corner in corners:
        with located(f"the vertex {_name(corner)}"), advising("narrow the ranges of `uncertain`"):
            points.append(_follow_steady_state(model, nominal, corner))
    return points


def _require_inside(design: DesignHeader, inputs: Array, controlled: Array) -> None:
    """Otherwise the certificate would be about a point at which this design never works."""
    for key, ranges, values in (
        ("outputs", design.outputs, inputs),
        ("setpoints", design.setpoints, controlled),
    ):
        for (name, (low, high)), value in zip(ranges.items(), values, strict=True):
            if not low <= value <= high:
                raise CheckFailedError(
                    f"the model is linearized at its nominal steady state, where {name} = "
                    f"{value:.6g}; that is outside the design's `{key}`, {low:g} to {high:g}, "
                    "so widen them"
                )


def _on_the_way(model: Plant, corner: Values) -> Iterator[Plant]:
    """The parameters move to the corner in steps, so as to stay on the nominal branch."""
    for left in np.linspace(1, 0, _CONTINUATION_STEPS + 1)[1:].tolist():
        values = {name: end + left * (getattr(model, name) - end) for name, end in corner.items()}
        yield model.with_parameters(values)


def _follow_steady_state(model: Plant, nominal: OperatingPoint, corner: Values) -> OperatingPoint:
    x, u = nominal
    # Neighbouring branches meet at a fold, where an eigenvalue, and so det A, changes sign.
    branch = np.linalg.slogdet(linearize(model, x, u).A).sign
    for plant in _on_the_way(model, corner):
        x = steady_state(plant, u, x)
        if np.linalg.slogdet(linearize(plant, x, u).A).sign != branch:
            raise CheckFailedError("the nominal steady state vanishes on the way")
    return OperatingPoint(x, u)


def _with_integrals(plant: StateSpace, controlled: list[int]) -> StateSpace:
    C, count = plant.C[controlled], len(controlled)
    return StateSpace(
        np.hstack([np.vstack([plant.A, C]), np.zeros((len(plant.A) + count, count))]),
        np.vstack([plant.B, np.zeros((count, plant.B.shape[1]))]),
        np.asarray(scipy.linalg.block_diag(C, np.eye(count))),
    )
