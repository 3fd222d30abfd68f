"""What the certificate of a PID needs to know of a split range and of feedforward."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from controller_service.design import DesignHeader
from controller_service.laws.pid.split import Stretch
from controller_service.toolbox.sampled import sample_with_delays
from reactor_core.errors import CheckFailedError
from reactor_core.models.analysis import OperatingPoint, input_scale, operating_point, setpoint_grid
from reactor_core.numerics import Array
from reactor_core.plant import Plant

_ROUNDING_SPANS = 1e-6


class Regime(NamedTuple):
    """Where the outputs are linear in the loops' demands."""

    mixing: Array
    """A row for each output, and a column for each loop."""
    stretches: tuple[Stretch, ...]


def resting_points(
    design: DesignHeader, model: Plant, regimes: Sequence[Regime]
) -> list[tuple[dict[str, float], OperatingPoint]]:
    """Over the design's set-points: the steady states whose inputs lie on the split's curves."""
    return [(at, _rest(design, model, regimes, at)) for at in setpoint_grid(design.setpoints)]


def _rest(
    design: DesignHeader, model: Plant, regimes: Sequence[Regime], setpoints: dict[str, float]
) -> OperatingPoint:
    for mixing, stretches in regimes:
        ends = {n: sorted([each.first[n], each.last[n]]) for each in stretches for n in each.first}
        low, high = np.array([ends.get(name, (-np.inf, np.inf)) for name in design.outputs]).T
        guess = OperatingPoint(model.nominal_state(), model.nominal_input().copy())
        on_curve = [i for i, name in enumerate(design.outputs) if name in ends]
        guess.u[on_curve] = (low[on_curve] + high[on_curve]) / 2
        with suppress(CheckFailedError):
            x, u = operating_point(model, setpoints, guess, along=mixing)
            within = np.clip(u, low, high)
            if (np.abs(u - within) <= _ROUNDING_SPANS * input_scale(model)).all():
                return OperatingPoint(x, within)
    where = ", ".join(f"{name} = {value:g}" for name, value in setpoints.items())
    raise CheckFailedError(
        f"no demand of the split range holds {where}; widen its `value`, or narrow `setpoints`"
    )


def is_moved(design: DesignHeader, model: Plant, point: OperatingPoint, measurement: str) -> bool:
    """Whether the outputs act on it. Only then does its feedforward close a loop."""
    plant = sample_with_delays(model, point, [measurement], design.sample_time_s)
    return bool(plant.response(np.array([0.01, 1.0])).any())
