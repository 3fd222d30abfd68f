"""The noise in a residual: white, plus a part that forgets exponentially.

Slow noise looks like a response, and a fit that takes it for white is sure of the wrong answer.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg.lapack import dpttrf, dtbtrs

from reactor_core.numerics import Array

_LOG_RATIO = (-7.0, 14.0)
_RIDGE = 1e-13
_SIGMA_PER_MEDIAN = 1.4826


class NoiseModel(NamedTuple):
    log_time_s: float
    """Of the correlated part."""
    log_ratio: float
    """Its variance over that of the white part."""


def white_deviation(values: Array) -> float:
    """Of the noise from row to row, from the median difference, which a response hardly moves."""
    return float(_SIGMA_PER_MEDIAN * np.median(np.abs(np.diff(values))) / math.sqrt(2))


class Whitener:
    """Turns such noise into white noise, at times that need not be evenly spaced."""

    def __init__(self, time_s: Array, noise: NoiseModel) -> None:
        ratio = math.exp(noise.log_ratio)
        self._memory = f = np.exp(-np.diff(time_s) / math.exp(noise.log_time_s))
        # r[k] − f r[k−1] has a tridiagonal covariance, L D Lᵀ.
        diagonal, below, _ = dpttrf(np.append(1 + ratio, 1 + f**2 + ratio * (1 - f**2)), -f)
        self._bands = np.stack([np.ones(len(time_s)), np.append(below, 0)], axis=1).T
        self._scale = diagonal**-0.5
        self.log_determinant = float(np.log(diagonal).sum())

    def __call__(self, series: Array) -> Array:
        """Each row of `series` is whitened."""
        differences = series.copy()
        differences[:, 1:] -= self._memory * series[:, :-1]
        solved, _ = dtbtrs(self._bands, differences.T, uplo="L", diag="U", overwrite_b=True)
        return np.asarray(solved.T * self._scale)


class Regression:
    """Least squares of the last row of `series` on the others."""

    def __init__(self, series: Array) -> None:
        products = series @ series.T
        self._norms = np.sqrt(np.diag(products)[:-1]) + np.finfo(float).tiny ** 0.25
        # The ridge leaves what the data do not decide with a huge variance, not with an error.
        self._gram = products[:-1, :-1] / np.outer(self._norms, self._norms)
        self._gram += _RIDGE * np.eye(len(self._norms))
        scaled = np.linalg.solve(self._gram, products[:-1, -1] / self._norms)
        self.coefficients: Array = scaled / self._norms
        self.residual: Array = series[-1] - self.coefficients @ series[:-1]
        self.squares = float(self.residual @ self.residual)

    def inverse(self) -> Array:
        """`(JᵀJ)⁻¹`"""
        return np.asarray(np.linalg.inv(self._gram) / np.outer(self._norms, self._norms))

    def log_determinant(self) -> float:
        """Of `JᵀJ`."""
        return float(np.linalg.slogdet(self._gram)[1] + 2 * np.log(self._norms).sum())


def estimate_noise(
    time_s: Array, jacobian: Array, residual: Array, floor: float, guess: NoiseModel | None = None
) -> NoiseModel:
    """By restricted maximum likelihood, which allows for the noise that the fit has absorbed.

    `jacobian` has a row for each parameter. `floor` is added to the sum of squares.
    """
    series = np.vstack([jacobian, residual])
    freedom = len(residual) - len(jacobian)

    def cost(noise: Array) -> float:
        whiten = Whitener(time_s, NoiseModel(*noise))
        regression = Regression(whiten(series))
        misfit = freedom * math.log(regression.squares + floor)
        return misfit + whiten.log_determinant + regression.log_determinant()

    log_time_s = (math.log(np.median(np.diff(time_s)) / 2), math.log(np.ptp(time_s)))
    bounds = np.array([log_time_s, _LOG_RATIO])
    if guess is None:
        grid = itertools.product(*(np.linspace(low, high, 6)[1:-1] for low, high in bounds))
        start = min(map(np.array, grid), key=cost)
    else:
        start = np.array(guess)
    inward = np.diag(np.where(start < bounds.mean(axis=1), 1.0, -1.0))
    simplex = np.vstack([start, start + inward])
    found = scipy.optimize.minimize(
        cost,
        start,
        method="Nelder-Mead",
        bounds=bounds.tolist(),
        options={"initial_simplex": simplex, "xatol": 0.3, "fatol": 0.1, "maxfev": 60},
    )
    return NoiseModel(*found.x.tolist())
