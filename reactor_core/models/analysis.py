"""Steady states and linearizations of any plant."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import NDArray

from reactor_core.errors import BadInputError, CheckFailedError, NoLinearizationError, located
from reactor_core.numerics import Array, Function, find_root, solve_affine
from reactor_core.plant import Plant
from reactor_core.signals import Values

_POINTS_PER_RANGE = 4


class OperatingPoint(NamedTuple):
    x: Array
    u: Array


class StateSpace(NamedTuple):
    """`dx/dt = A x + B u`, `y = C x`, in the plant's own time unit."""

    A: Array
    B: Array
    C: Array


def input_scale(plant: Plant) -> Array:
    return np.array([signal.span for signal in plant.inputs], dtype=np.float64)


def measurement_index(plant: Plant, name: str) -> int:
    return [signal.name for signal in plant.measurements].index(name)


def is_lumped(plant: Plant) -> bool:
    """Whether the state vector is the values of the signals in `states`, and nothing else."""
    x = plant.nominal_state() + plant.state_scale() / 1000
    return np.array_equal(list(plant.state_values(x).values()), x)


def _require_rest(plant: Plant) -> None:
    if not plant.has_steady_state:
        raise NoLinearizationError("the model says that it has no steady state")


def why_not_analysable(plant: Plant) -> str | None:
    """What keeps a loop around this plant from being linearized, if anything does."""
    if not plant.has_steady_state:
        return "the model has no steady state"
    try:
        plant.linearization(plant.nominal_state(), plant.nominal_input())
    except NoLinearizationError as reason:
        return str(reason)
    return None


def linearize(plant: Plant, x: Array, u: Array) -> StateSpace:
    """For methods that cannot allow for a dead time; the others ask `plant.linearization`."""
    linear = plant.linearization(x, u)
    require_no_dead_time(max(linear.delays_s, default=0.0))
    if linear.D.any():
        raise CheckFailedError(
            "an input of the model acts on a measurement at once, and this method cannot allow "
            'for that; give the path a further lag, or use law = "pid"'
        )
    if len(linear.A) != len(x):  # it has states of its own, and callers work in those of `x`
        linear = Plant.linearization(plant, x, u)
    return StateSpace(linear.A, linear.B @ np.eye(len(u))[list(linear.sources)], linear.C)


def require_no_dead_time(longest_s: float) -> None:
    if longest_s:
        raise CheckFailedError(
            f"the model has a dead time of {longest_s:g} s, and this method cannot allow for one; "
            'use law = "pid" or "fuzzy_pi", whose certificates do'
        )


def require_named_states(plant: Plant) -> None:
    """For methods that work on the state vector, entry by entry."""
    require_no_dead_time(max(dead_times_s(plant).values(), default=0.0))
    if not is_lumped(plant):
        raise BadInputError(
            "this law needs a lumped model, with a signal for every state; design on a Python "
            'class that has them, or use law = "pid"'
        )


def reaching(A: Array, C: Array) -> NDArray[np.bool_]:
    """For each row of C, the states that can act on it."""
    reached, links = C != 0, A != 0
    while ((further := reached | (reached @ links)) != reached).any():
        reached = further
    return np.asarray(reached)


def dead_times_s(plant: Plant) -> dict[tuple[str, str], float]:
    """The longest from each input to each measurement, where it is above zero."""
    if type(plant).linearization is Plant.linearization:  # it has none, so spare its equations
        return {}
    try:
        linear = plant.linearization(plant.nominal_state(), plant.nominal_input())
    except NoLinearizationError:
        return {}
    acts = reaching(linear.A, linear.C) @ (linear.B != 0) | (linear.D != 0)
    found: dict[tuple[str, str], float] = {}
    for j in np.argsort(linear.delays_s)[linear.delays_s.count(0) :]:
        for row in np.flatnonzero(acts[:, j]):
            route = plant.inputs[linear.sources[j]].name, plant.measurements[row].name
            found[route] = linear.delays_s[j]
    return found


def _root(plant: Plant, function: Function, guess: Array, scale: Array) -> Array:
    return (solve_affine if plant.is_linear else find_root)(function, guess, scale)


def steady_state(plant: Plant, u: Array, guess: Array | None = None) -> Array:
    """The equilibrium for a constant input, stable or not, on the branch of the guess."""
    _require_rest(plant)
    start = plant.nominal_state() if guess is None else guess
    with located(f"no steady state for the input {u.tolist()}"):
        return _root(plant, lambda x: plant.rhs(x, u), start, plant.state_scale())


def setpoint_grid(
    ranges: Mapping[str, tuple[float, float]], per_range: int = _POINTS_PER_RANGE
) -> list[dict[str, float]]:
    """Evenly spaced set-points over a design's region, its corners included."""
    axes = [np.linspace(low, high, per_range).tolist() for low, high in ranges.values()]
    return [dict(zip(ranges, point, strict=True)) for point in itertools.product(*axes)]


def operating_point(
    plant: Plant, setpoints: Values, guess: OperatingPoint | None = None, along: Array | None = None
) -> OperatingPoint:
    """The equilibrium at which as many measurements as there are inputs have these values.

    Or as many as `along` has columns: the inputs then leave the guess only in those directions.
    """
    _require_rest(plant)
    if along is None and len(setpoints) != len(plant.inputs):
        raise CheckFailedError(
            f"{len(setpoints)} set-points do not fix the {len(plant.inputs)} inputs of the model"
        )
    x0, u0 = guess or (plant.nominal_state(), plant.nominal_input())
    rows = [measurement_index(plant, name) for name in setpoints]
    targets = np.array(list(setpoints.values()))
    across = np.zeros((0, len(u0))) if along is None else scipy.linalg.null_space(along.T).T

    def residual(unknowns: Array) -> Array:
        x, u = unknowns[: len(x0)], unknowns[len(x0) :]
        errors = plant.outputs(x)[rows] - targets
        return np.concatenate([plant.rhs(x, u), errors, across @ (u - u0)])

    scale = np.concatenate([plant.state_scale(), input_scale(plant)])
    with located(f"no steady state at {dict(setpoints)}"):
        solution = _root(plant, residual, np.concatenate([x0, u0]), scale)
    return OperatingPoint(solution[: len(x0)], solution[len(x0) :])
