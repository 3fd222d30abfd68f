"""Checks of the matrices in a design file: their shape, and what a Lyapunov matrix proves."""

from collections.abc import Sequence, Sized

import numpy as np

from reactor_core.errors import BadInputError, CheckFailedError
from reactor_core.files import Matrix
from reactor_core.numerics import Array


def as_array(key: str, matrix: Matrix, rows: int, columns: int) -> Array:
    require_shape(key, matrix, rows, columns)
    return np.array(matrix, dtype=np.float64)


def require_shape(key: str, matrix: Sequence[Sized], rows: int, columns: int) -> None:
    lengths = [len(row) for row in matrix]
    if lengths != [columns] * rows:
        found = " or ".join(str(length) for length in sorted(set(lengths))) or "0"
        raise BadInputError(
            f"{key}: needs {rows} rows of {columns} numbers, not {len(matrix)} of {found}"
        )


def positive_definite(name: str, matrix: Matrix, size: int) -> Array:
    """The matrix of this name in a certificate's evidence."""
    P = as_array(f"evidence.{name}", matrix, size, size)
    if not (np.array_equal(P, P.T) and np.linalg.eigvalsh(P)[0] > 0):
        raise CheckFailedError(f"{name} is not symmetric and positive definite")
    return P


def decay_rate(name: str, lyapunov: Matrix, systems: Array, gains: str) -> float:
    """The largest α with `Gᵀ P + P G + 2 α P ⪯ 0` for every G. It must be positive."""
    # In the coordinates R x, with P = Rᵀ R, the Lyapunov function is the squared norm.
    R = np.linalg.cholesky(positive_definite(name, lyapunov, systems.shape[-1])).T
    G = R @ systems @ np.linalg.inv(R)
    rate = -float(np.linalg.eigvalsh((G + G.mT) / 2).max())
    if not rate > 0:
        raise CheckFailedError(
            f"the Lyapunov matrix {name} does not certify {gains}: "
            f"its decay rate is {rate:.4g}, and must be above 0"
        )
    return rate
