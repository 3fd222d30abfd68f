"""The argument principle on the unit circle, for loops whose delay makes eigenvalues too dear."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from reactor_core.errors import CheckFailedError
from reactor_core.numerics import Array

Complex = NDArray[np.complex128]

_LARGEST_CHANGE = 0.7
"""Of the function's logarithm, between neighbouring angles."""
_REFINEMENTS = 40
_MOST_ADDED = 200_000


def count_zeros_outside(log_of: Callable[[Array], Complex], angles: Array) -> tuple[int, Array]:
    """How many more zeros than poles a real, proper function of z has outside the circle.

    `log_of` gives its logarithm, on any branch, at angles from 0 to π. These are refined wherever
    the function changes fast, as it does beside a zero, and are returned with the count.
    """
    values, most = log_of(angles), 4 * len(angles) + _MOST_ADDED
    for _ in range(_REFINEMENTS):
        changes = np.diff(values)
        turns = (changes.imag + np.pi) % (2 * np.pi) - np.pi
        is_fast = ~(np.hypot(changes.real, turns) < _LARGEST_CHANGE)
        if not is_fast.any():
            return round(-float(turns.sum()) / np.pi), angles
        if len(angles) > most:
            break
        # Their neighbours too: across a double zero the value can come back to where it was.
        (cells,) = np.nonzero(np.convolve(is_fast, np.ones(3), "same"))
        middles = (angles[cells] + angles[cells + 1]) / 2
        angles = np.insert(angles, cells + 1, middles)
        values = np.insert(values, cells + 1, log_of(middles))
    raise CheckFailedError("the loop is too near the edge of stability to tell on which side")
