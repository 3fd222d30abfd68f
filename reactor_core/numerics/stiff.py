"""An integrator for a plant that is usually mild and sometimes stiff, as in a thermal runaway."""

from collections.abc import Callable

import numpy as np

from reactor_core.numerics import Array, Function, jacobian

_TOLERANCE = 1e-8
"""The error allowed in one substep, as a fraction of each state's scale."""
_ORDER = 5
_MOST_ATTEMPTS = 1000
_SAFETY, _MOST_SHRINK, _MOST_GROWTH = 0.8, 0.1, 5.0

_Method = Callable[[Function, Array, float, Array], tuple[Array, Array]]
"""From the slope, the state, the step and the scale to the next state and its estimated error."""


def stiff_step(
    rhs: Callable[[Array, Array], Array], x: Array, u: Array, dt: float, scale: Array
) -> Array:
    """Integrate over `dt` with the input held. `scale` is the size of a large change in `x`.

    One explicit step is tried first. If it is too coarse, implicit substeps of adaptive length
    take over. Their number is bounded: past the bound this raises `FloatingPointError`.
    """

    def slope(state: Array) -> Array:
        return rhs(state, u)

    end, error = _attempt(_runge_kutta, slope, x, dt, scale)
    if error <= 1:
        return end
    left = length = dt
    for _ in range(_MOST_ATTEMPTS):
        end, error = _attempt(_extrapolated_euler, slope, x, length, scale)
        if error <= 1:
            x, left = end, left - length
            if left <= 0:
                return x
        factor = _SAFETY * error ** (-1 / _ORDER) if error else _MOST_GROWTH
        length = min(left, length * min(max(factor, _MOST_SHRINK), _MOST_GROWTH))
    raise FloatingPointError(f"one step needs more than {_MOST_ATTEMPTS} substeps")


def _attempt(
    method: _Method, slope: Function, x: Array, dt: float, scale: Array
) -> tuple[Array, float]:
    """The next state and its error in tolerances, which is infinite if the step blew up."""
    try:
        with np.errstate(all="ignore"):
            end, error = method(slope, x, dt, scale)
            size = float(np.abs(error / scale).max()) / _TOLERANCE
    except (ArithmeticError, ValueError):  # too long a step can leave the model's domain
        return x, np.inf
    return end, size if size < np.inf else np.inf


def _runge_kutta(slope: Function, x: Array, dt: float, scale: Array) -> tuple[Array, Array]:
    """The classical step. With the slope at its end in place of `k4`, it is of third order."""
    k1 = slope(x)
    k2 = slope(x + dt / 2 * k1)
    k3 = slope(x + dt / 2 * k2)
    k4 = slope(x + dt * k3)
    end = x + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
    return end, dt / 6 * (k4 - slope(end))


def _extrapolated_euler(slope: Function, x: Array, dt: float, scale: Array) -> tuple[Array, Array]:
    """Deuflhard's method: 1, 2, … linearly implicit Euler steps, extrapolated to zero length."""
    J, first_slope, identity = jacobian(slope, x, scale), slope(x), np.eye(len(x))
    row: list[Array] = []
    for steps in range(1, _ORDER + 1):
        damping = np.linalg.inv(identity * steps / dt - J)
        end = x + damping @ first_slope
        for _ in range(steps - 1):
            end = end + damping @ slope(end)
        above, row = row, [end]
        for column, coarser in enumerate(above, 1):
            row.append(row[-1] + (row[-1] - coarser) * (steps - column) / column)
    return row[-1], row[-1] - row[-2]
