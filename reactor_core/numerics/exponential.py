"""The exponentials of many small matrices at once.

scipy takes a stack one matrix at a time, which for 100 of size 3 × 3 takes five times as long.
"""

import math

import numpy as np

from reactor_core.numerics import Array

_SMALL_NORM = 0.125
_TERMS = 9
"""At that norm, the next term of the series is below the rounding error."""


def expm1(matrices: Array) -> Array:
    """`exp(M) − I`, by scaling and squaring. Without the I, slow modes keep all their digits."""
    norm = float(np.abs(matrices).sum(axis=-1).max())
    squarings = max(0, math.frexp(norm / _SMALL_NORM)[1])
    scaled = matrices / 2.0**squarings
    result = scaled / _TERMS
    for power in range(_TERMS - 1, 0, -1):
        result = (scaled + scaled @ result) / power
    for _ in range(squarings):
        result = 2 * result + result @ result
    return result
