"""Steady states and linearizations of any plant."""

from typing import NamedTuple

import numpy as np

from reactor_core.errors import CheckFailedError, located
from reactor_core.numerics import Array, find_root
from reactor_core.plant import Plant
from reactor_core.signals import Values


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


def linearize(plant: Plant, x: Array, u: Array) -> StateSpace:
    """For methods that cannot allow for a dead time; the others ask `plant.linearization`."""
    linear = plant.linearization(x, u)
    if any(linear.delays_s):
        raise CheckFailedError(
            f"the model has a dead time of {max(linear.delays_s):g} s, and this method cannot "
            'allow for one; use law = "pid", whose certificate does'
        )
    if linear.D.any():
        raise CheckFailedError(
            "an input of the model acts on a measurement at once, and this method cannot allow "
            'for that; give the path a further lag, or use law = "pid"'
        )
    return StateSpace(linear.A, linear.B @ np.eye(len(u))[list(linear.sources)], linear.C)


def steady_state(plant: Plant, u: Array, guess: Array | None = None) -> Array:
    """The equilibrium for a constant input, stable or not, on the branch of the guess."""
    start = plant.nominal_state() if guess is None else guess
    with located(f"no steady state for the input {u.tolist()}"):
        return find_root(lambda x: plant.rhs(x, u), start, plant.state_scale())


def operating_point(
    plant: Plant, setpoints: Values, guess: OperatingPoint | None = None
) -> OperatingPoint:
    """The equilibrium at which as many measurements as there are inputs have these values."""
    if len(setpoints) != len(plant.inputs):
        raise CheckFailedError(
            f"{len(setpoints)} set-points do not fix the {len(plant.inputs)} inputs of the model"
        )
    x0, u0 = guess or (plant.nominal_state(), plant.nominal_input())
    rows = [measurement_index(plant, name) for name in setpoints]
    targets = np.array(list(setpoints.values()))

    def residual(unknowns: Array) -> Array:
        x, u = unknowns[: len(x0)], unknowns[len(x0) :]
        return np.concatenate([plant.rhs(x, u), plant.outputs(x)[rows] - targets])

    scale = np.concatenate([plant.state_scale(), input_scale(plant)])
    with located(f"no steady state at {dict(setpoints)}"):
        solution = find_root(residual, np.concatenate([x0, u0]), scale)
    return OperatingPoint(solution[: len(x0)], solution[len(x0) :])
