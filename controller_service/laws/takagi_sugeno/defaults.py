"""Settings for a specification that leaves them out."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import qr

from controller_service.design import Specification
from controller_service.designs.defaults import Table, bandwidths, middle_point
from controller_service.laws.takagi_sugeno.gains import MOST_PREMISES
from controller_service.laws.takagi_sugeno.matrices import entry_names, model_matrix
from controller_service.laws.takagi_sugeno.rules import require_single_loop
from reactor_core.errors import CheckFailedError
from reactor_core.models.analysis import (
    OperatingPoint,
    linearize,
    measurement_index,
    operating_point,
    setpoint_grid,
)
from reactor_core.plant import Plant

_SAMPLES = 24
_MARGINS = (0.02, 0.002)
"""How far the box reaches beyond the steady states, in spans of each signal."""
_CONSTANT = 1e-7
_STATE_SHARE = 0.1
"""Of the weight on the input's rate, for all the states' rates together."""


def default_settings(specification: Specification, model: Plant, form: str) -> Iterator[Table]:
    require_single_loop(specification, model)
    point = middle_point(specification, model)
    table: Table = {"form": form, "integrators": 1}
    for margin in _MARGINS:
        if "premises" not in specification.synthesis:
            table["premises"] = _find_premises(specification, model, form, point, margin)
        for speed in bandwidths(specification, model, point):
            if form == "sector":
                yield table | {"decay_rate": speed / 4, "observer_decay_rate": speed / 2}
            else:
                yield table | _weights(specification, model, point, speed)


def _find_premises(
    specification: Specification, model: Plant, form: str, middle: OperatingPoint, margin: float
) -> list[Table]:
    """The fewest entries of `[A B]` from which the others follow, and their ranges in operation."""
    signals = (*model.states, *model.inputs)
    lows, highs = np.array([(signal.low, signal.high) for signal in signals]).T
    spans, matrix = highs - lows, model_matrix(form, model, np.concatenate(middle))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_SAMPLES, len(spans)))
    offsets = margin * spans * signs * np.linspace(0, 1, _SAMPLES)[:, None]
    steady = [operating_point(model, each) for each in setpoint_grid(specification.setpoints)]
    points = np.vstack([np.clip(np.concatenate(each) + offsets, lows, highs) for each in steady])
    entries = np.array([matrix(point).ravel() for point in points])
    if not np.isfinite(entries).all():
        raise CheckFailedError(
            "the model is not finite near its steady states; narrow `setpoints`, or give `premises`"
        )

    scaled = entries * (spans / spans[:-1, None]).ravel()
    triangle, order = qr(scaled - scaled.mean(axis=0), mode="r", pivoting=True)
    count = int(np.sum(np.abs(np.diag(triangle)) > _CONSTANT * np.linalg.norm(scaled)))
    if count > MOST_PREMISES:
        raise CheckFailedError(
            f"{count} entries of the model's A and B vary independently, and the limit is "
            f"{MOST_PREMISES} premises; design on a simpler `model`, or choose another law"
        )
    names, low, high = entry_names(model), entries.min(axis=0), entries.max(axis=0)
    room = np.maximum(0.05 * (high - low), 1e-3 * np.abs(high))  # so that rounding cuts nothing off
    return [
        {"name": names[k], "range": [low[k] - room[k], high[k] + room[k]]}
        for k in sorted(order[:count])
    ]


def _weights(
    specification: Specification, model: Plant, point: OperatingPoint, speed: float
) -> Table:
    """A linear-quadratic loop crosses over where the weighted response to the input's rate is 1."""
    A, B, C = linearize(model, *point)
    row = measurement_index(model, next(iter(specification.setpoints)))
    response = np.linalg.solve(1j * speed * np.eye(len(A)) - A, B[:, 0])
    scale = model.state_scale()
    sizes = scale * np.abs(response / scale).max()
    on_error = float(speed / abs(C[row] @ response)) ** 2
    on_integral = [on_error * (speed / 4) ** 2] * (specification.synthesis.get("integrators") == 2)
    return {
        "normalize": True,
        "weights": [*(_STATE_SHARE / len(A) / sizes**2).tolist(), on_error, *on_integral],
        "observer_weights": ((speed * scale / (np.abs(C[row]) @ scale)) ** 2).tolist(),
    }
