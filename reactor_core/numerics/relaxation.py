"""Steady states of long models whose Jacobian is banded, such as a tube cut into cells."""

import numpy as np
import scipy

from reactor_core.errors import CheckFailedError
from reactor_core.numerics import Array, Function

_DIFFERENCE_STEP = 1e-7
_TOLERANCE = 1e-12
_MOST_STEPS = 500
_STEP_SIZE = 0.03
"""The change that each step aims at, in units of `scale`."""


def relax(rhs: Function, start: Array, scale: Array, bandwidth: int) -> Array:
    """The equilibrium that `dx/dt = rhs(x)` tends to, by pseudo-transient continuation.

    Implicit Euler steps grow as the state comes to rest, until they are Newton's.
    Entry i of `rhs` may depend only on the entries within `bandwidth` of i.
    """
    x, dt = start, 1.0
    for _ in range(_MOST_STEPS):
        rate = rhs(x)
        if np.max(np.abs(rate / scale)) < _TOLERANCE:
            return x
        bands = -_banded_jacobian(rhs, x, rate, _DIFFERENCE_STEP * scale, bandwidth)
        bands[bandwidth] += 1 / dt
        step = scipy.linalg.solve_banded((bandwidth, bandwidth), bands, rate)
        size = float(np.max(np.abs(step / scale)))
        if size < 2 * _STEP_SIZE:
            x = x + step
        dt *= _STEP_SIZE / max(size, _STEP_SIZE / 2)
    raise CheckFailedError("the model does not come to rest")


def _banded_jacobian(rhs: Function, x: Array, rate: Array, steps: Array, bandwidth: int) -> Array:
    """In the layout of `solve_banded`. Columns that share no row are perturbed together."""
    width = 2 * bandwidth + 1
    bands = np.empty((width, len(x)))
    for first in range(width):
        columns = np.arange(first, len(x), width)
        moved = x.copy()
        moved[columns] += steps[columns]
        change = np.pad(rhs(moved) - rate, bandwidth)
        bands[:, columns] = change[columns + np.arange(width)[:, None]] / steps[columns]
    return bands
