"""Carries a state and its derivatives by the plan through linearized intervals.

On interval k, `dz/dt = f[k] + A[k] (z − points[k]) + B[k] Δv[k]`. Both functions return the `z` of
a `PlanForecast`.
"""

import math

import numpy as np

from reactor_core.numerics import Array
from reactor_core.numerics.exponential import expm1

_GAMMA = 1 - math.sqrt(0.5)
"""Of Alexander's L-stable implicit Runge-Kutta method of second order."""
_SUBSTEPS = 2


def exponential_rows(top: Array) -> Array:
    """The top rows of `exp([[top], [0]])`, for a whole stack at once."""
    count, rows, size = top.shape
    square = np.zeros((count, size, size))
    square[:, :rows] = top
    return np.asarray(expm1(square)[:, :rows] + np.eye(rows, size))


def propagate_dense(
    start: Array, points: Array, f: Array, A: Array, B: Array, lengths_s: Array
) -> Array:
    count, n, m = B.shape
    rows = exponential_rows(np.concatenate([A, B, f[..., None]], 2) * lengths_s[:, None, None])
    Phi, each = rows[..., :n], np.arange(count)
    z = np.zeros((count + 1, n, 1 + count * m))
    z[0, :, 0] = start
    z[1:, :, 0] = points + rows[..., -1] - (Phi @ points[..., None])[..., 0]
    z[each[:, None] + 1, :, 1 + m * each[:, None] + np.arange(m)] = rows[..., n:-1].mT
    for matrix, before, after in zip(Phi, z[:-1], z[1:], strict=True):
        after += matrix.dot(before)
    return z


def propagate_banded(
    start: Array, points: Array, f: Array, bands: Array, B: Array, lengths_s: Array
) -> Array:
    """`bands` holds each A in the layout of `scipy.linalg.solve_banded`."""
    from scipy.linalg.lapack import dgbtrf, dgbtrs

    (count, n, m), width = B.shape, bands.shape[1] // 2
    z = np.zeros((count + 1, n, 1 + count * m))
    z[0, :, 0] = start
    for k, step_s in enumerate(lengths_s * _GAMMA / _SUBSTEPS):
        matrix = np.zeros((3 * width + 1, n), order="F")
        matrix[width:] = -step_s * bands[k]
        matrix[2 * width] += 1
        factors, pivots, _ = dgbtrf(matrix, width, width, overwrite_ab=True)
        moved = 1 + (k + 1) * m  # later outputs have no effect yet
        s = z[k, :, :moved].copy(order="F")
        s[:, 0] -= points[k]
        push = np.zeros_like(s)
        push[:, 0], push[:, -m:] = step_s * f[k], step_s * B[k]
        for _ in range(_SUBSTEPS):
            stage = dgbtrs(factors, width, width, s + push, pivots)[0]
            ahead = s + push + (1 / _GAMMA - 1) * (stage - s)
            s = dgbtrs(factors, width, width, ahead, pivots)[0]
        s[:, 0] += points[k]
        z[k + 1, :, :moved] = s
    return z
