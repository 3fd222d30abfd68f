"""Integration, differentiation and root finding on plain numpy functions."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from reactor_core.errors import CheckFailedError

Array = NDArray[np.float64]
Floats = Sequence[float]
Function = Callable[[Array], Array]

_DIFFERENCE_STEP = 1e-6
_NEWTON_TOLERANCE = 1e-11
_NEWTON_ITERATIONS = 60
_LONGEST_NEWTON_STEP = 0.1
_NO_ROOT = "Newton's method found no solution near its starting point"
_SINGULAR = 1e-13
_AFFINE_RESIDUAL = 1e-9


def rk4_step(rhs: Callable[[Array, Array], Array], x: Array, u: Array, dt: float) -> Array:
    """One classical Runge-Kutta step with the input held."""
    k1 = rhs(x, u)
    k2 = rhs(x + dt / 2 * k1, u)
    k3 = rhs(x + dt / 2 * k2, u)
    k4 = rhs(x + dt * k3, u)
    return x + dt / 6 * (k1 + 2 * (k2 + k3) + k4)


def rk4_on_floats(
    rates: Callable[[Floats, Floats], Floats], x: Floats, u: Floats, dt: float
) -> list[float]:
    """The same step to the last bit. With few states, numpy's cost for each call would dominate."""
    half, sixth, each = dt / 2, dt / 6, range(len(x))
    k1 = rates(x, u)
    k2 = rates([x[i] + half * k1[i] for i in each], u)
    k3 = rates([x[i] + half * k2[i] for i in each], u)
    k4 = rates([x[i] + dt * k3[i] for i in each], u)
    return [x[i] + sixth * (k1[i] + 2 * (k2[i] + k3[i]) + k4[i]) for i in each]


def count_steps(duration: float, longest_step: float) -> int:
    """How many equal steps cover a duration. Rounding error in the duration adds none."""
    return max(1, math.ceil(duration / longest_step - 1e-6))


def rounded(value: float, digits: int) -> float:
    """To significant digits, which also keeps a machine's last bits out of a file."""
    return float(f"{value:.{digits}g}")


def jacobian(function: Function, at: Array, scale: Array) -> Array:
    """Central differences, each step a fixed fraction of that variable's `scale`."""
    steps = _DIFFERENCE_STEP * scale
    differences = [function(at + step) - function(at - step) for step in np.diag(steps)]
    return np.column_stack(differences) / (2 * steps)


def newton(
    equations: Callable[[Array], tuple[Array, Array]],
    guess: Array,
    scale: Array,
    tolerance: float = _NEWTON_TOLERANCE,
    iterations: int = _NEWTON_ITERATIONS,
) -> Array:
    """The root of equations that give their residual and its Jacobian.

    Steps are kept short against `scale`, so that it stays on the branch of the guess. An unknown
    whose scale is infinite moves freely.
    """
    x = guess
    with np.errstate(all="ignore"):
        for _ in range(iterations):
            try:
                residual, slopes = equations(x)
                step = np.linalg.solve(slopes, -residual)
            except (ArithmeticError, ValueError) as error:  # singular, or outside the domain
                raise CheckFailedError(f"{_NO_ROOT} ({error})") from error
            size = float(np.max(np.abs(step / scale)))
            if size < tolerance:
                return np.asarray(x + step, dtype=np.float64)
            x = x + step * min(1.0, _LONGEST_NEWTON_STEP / size)
    raise CheckFailedError(_NO_ROOT)


def find_root(function: Function, guess: Array, scale: Array) -> Array:
    """Newton's method, with the Jacobian by differences."""
    return newton(lambda x: (function(x), jacobian(function, x, scale)), guess, scale)


def solve_affine(function: Function, guess: Array, scale: Array) -> Array:
    """The root of an affine function that is nearest to the guess, however far that is."""
    value = function(guess)
    slopes = np.column_stack([function(guess + step) - value for step in np.diag(scale)])
    sizes = np.abs(slopes).max(axis=1)
    sizes[sizes == 0] = 1.0
    step = np.linalg.lstsq(slopes / sizes[:, None], -value / sizes, rcond=_SINGULAR)[0]
    root: Array = guess + scale * step
    if not np.abs(function(root) / sizes).max() < _AFFINE_RESIDUAL:
        raise CheckFailedError(
            "the model's equations have none: an integrator is out of balance, or the inputs "
            "cannot move the measurements independently"
        )
    return root
