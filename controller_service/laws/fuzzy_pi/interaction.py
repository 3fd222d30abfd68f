"""Step tests, Bristol's relative gain array, the pairing and the static decoupler."""

from collections.abc import Mapping, Sequence
from itertools import permutations

import numpy as np

from controller_service.design import DesignHeader
from controller_service.laws.fuzzy_pi.gains import Interaction
from reactor_core.errors import BadInputError, CheckFailedError, located, require_known
from reactor_core.models.analysis import OperatingPoint, dead_times_s, measurement_index
from reactor_core.numerics import Array
from reactor_core.plant import Plant
from reactor_core.signals import Values, by_name

_LONGEST_TEST_STEPS = 50_000
_AT_REST = 1e-13
"""The most that a settled state moves in a step, as a fraction of its scale."""
_NO_RESPONSE = 1e-9
"""A smaller response, as a fraction of the measurement's span, is what settling left over."""
_WORST_CONDITION = 1e6


def settle(model: Plant, start: OperatingPoint, sample_time_s: float) -> OperatingPoint:
    """Hold the input until the model comes to rest."""
    x, u = start
    tolerance = _AT_REST * model.state_scale()
    step_s = max(sample_time_s, model.max_step_s)  # fast sampling must not shorten the test
    run = model.simulation(x, u)
    with np.errstate(all="ignore"):
        if longest_s := max(dead_times_s(model).values(), default=0.0):
            run.advance(u, longest_s)  # until then it only looks at rest
        for _ in range(_LONGEST_TEST_STEPS):
            last = run.x
            run.advance(u, step_s)
            x = run.x
            if not np.isfinite(x).all():
                break
            if (np.abs(x - last) <= tolerance).all():
                return OperatingPoint(x, u)
    raise CheckFailedError(
        f"the model does not settle within {_LONGEST_TEST_STEPS * step_s:g} s at the input "
        f"{u.tolist()}; step tests need a plant that is stable on its own"
    )


def step_tests(model: Plant, rest: OperatingPoint, steps: Values, design: DesignHeader) -> Array:
    """The gain matrix, from one settled step of each input in turn."""
    inputs = by_name(model.inputs)
    require_known("input", steps, inputs)
    rows = [measurement_index(model, name) for name in design.setpoints]
    spans = np.array([model.measurements[row].span for row in rows])
    columns = []
    for column, (name, signal) in enumerate(inputs.items()):
        if not steps.get(name):
            raise BadInputError(f"{name} needs a step other than 0")
        u = rest.u.copy()
        u[column] += steps[name]
        signal.check(u[column])
        stepped = settle(model, OperatingPoint(rest.x, u), design.sample_time_s)
        response = (model.outputs(stepped.x) - model.outputs(rest.x))[rows]
        columns.append(np.where(np.abs(response) > _NO_RESPONSE * spans, response, 0) / steps[name])
    return np.column_stack(columns)


def require_regular(matrix: Array, name: str) -> None:
    """Rows and columns are scaled first, so that the signals' units do not matter."""
    scaled = matrix
    for axis in (1, 0):
        largest = np.abs(scaled).max(axis=axis, keepdims=True)
        scaled = scaled / np.where(largest > 0, largest, 1)
    if not np.linalg.cond(scaled) < _WORST_CONDITION:
        raise CheckFailedError(
            f"the {name} {matrix.tolist()} is singular: "
            "the outputs cannot move the measurements independently"
        )


def analyse(
    gain_matrix: Array, design: DesignHeader, pairing: Mapping[str, str] | None = None
) -> Interaction:
    require_regular(gain_matrix, "gain matrix")
    measurements, outputs = list(design.setpoints), list(design.outputs)
    inverse = np.linalg.inv(gain_matrix)
    relative = gain_matrix * inverse.T
    loops = np.arange(len(measurements))
    with located("pairing"):
        orders = _candidate_orders(measurements, outputs, pairing)
        # A loop on a negative relative gain changes sign when the other loops open.
        sound = [order for order in orders if (relative[loops, order] > 0).all()]
        if not sound:
            raise CheckFailedError(
                f"every pair needs a positive relative gain; they are {relative.round(4).tolist()}"
            )
    best = min(sound, key=lambda order: float(np.abs(relative[loops, order] - 1).sum()))
    return Interaction(
        gain_matrix=gain_matrix.tolist(),
        relative_gains=relative.tolist(),
        pairing={name: outputs[index] for name, index in zip(measurements, best, strict=True)},
        ideal_decoupler=(inverse / inverse[best, loops]).tolist(),
    )


def _candidate_orders(
    measurements: Sequence[str], outputs: Sequence[str], pairing: Mapping[str, str] | None
) -> list[list[int]]:
    """Each gives the index of every loop's output."""
    if pairing is None:
        return [list(order) for order in permutations(range(len(outputs)))]
    if set(pairing) != set(measurements) or set(pairing.values()) != set(outputs):
        raise BadInputError(
            f"must give each of {', '.join(measurements)} its own one of {', '.join(outputs)}"
        )
    return [[outputs.index(pairing[name]) for name in measurements]]
