"""The kinds of model that are fitted, and their responses as columns of a linear regression.

A path's `shape` is what enters nonlinearly: its delay, the logarithm of its time constant τ, and
that of its damping ζ, as far as the structure has them.
"""

import cmath
import math
from collections.abc import Callable
from enum import StrEnum

import numpy as np

from controller_service.identification.experiment import HeldInput, Inexact
from reactor_core.numerics import Array

_LEAST_DISCRIMINANT = 1e-8


class StartKind(StrEnum):
    REST = "rest"
    """The process was steady."""
    FREE = "free"
    """It was still settling from something earlier."""
    DRIFT = "drift"
    """It drifts at a constant rate."""


class Structure(StrEnum):
    P1 = "P1"
    """`K / (τ s + 1)`"""
    P2 = "P2"
    """`K / (τ² s² + 2 ζ τ s + 1)`"""
    P2Z = "P2Z"
    """`K (Tz s + 1) / (τ² s² + 2 ζ τ s + 1)`"""
    I0 = "I0"
    """`K / s`"""
    I1 = "I1"
    """`K / (s (τ s + 1))`"""

    @property
    def integrating(self) -> bool:
        return self in (Structure.I0, Structure.I1)

    @property
    def lags(self) -> int:
        return int(self[1])

    @property
    def starts(self) -> tuple[StartKind, ...]:
        """Those that differ. An integrator at rest may drift anyway, as its balance is unknown."""
        if not self.integrating:
            return tuple(StartKind)
        return (StartKind.REST, StartKind.FREE) if self.lags else (StartKind.REST,)

    def forced(self, held: HeldInput, time_s: Array, shape: Array) -> list[Array]:
        """The column of K, and that of K Tz."""
        delayed_s = time_s - shape[0]
        if self is Structure.I0:
            return [held.integral(delayed_s)]
        lags = self._combined(lambda rate: held.lagged(delayed_s, rate), shape)
        if self is Structure.I1:
            return [held.integral(delayed_s) - math.exp(shape[1]) * lags[0]]
        return lags if self is Structure.P2Z else lags[:1]

    def free(self, since_s: Array, shape: Array) -> list[Array]:
        """A column for the state that each lag began in."""
        return self._combined(lambda rate: np.exp(-rate * since_s), shape) if self.lags else []

    def time_constant_s(self, shape: Array) -> float:
        """The sum of the lags."""
        return self.lags * math.exp(shape[1:].sum())

    def denominator(self, shape: Array) -> tuple[float, ...]:
        """Powers of s, highest first."""
        square = [math.exp(2 * shape[1])] if self.lags == 2 else []
        linear = [self.time_constant_s(shape)] if self.lags else []
        return (*square, *linear, 1.0, *([0.0] if self.integrating else []))

    def _combined(self, of_rate: Callable[[complex], Inexact], shape: Array) -> list[Array]:
        """From the responses of single lags, that of them all; of two, also its derivative."""
        rate = math.exp(-shape[1])
        if self.lags == 1:
            return [of_rate(rate).real]
        damping = math.exp(shape[2])
        discriminant = damping**2 - 1
        if abs(discriminant) < _LEAST_DISCRIMINANT:
            discriminant = _LEAST_DISCRIMINANT
        root = math.sqrt(discriminant) if discriminant > 0 else cmath.sqrt(discriminant)
        slow, fast = rate * (damping - root), rate * (damping + root)
        first = of_rate(slow)
        second = of_rate(fast) if discriminant > 0 else first.conj()
        return [
            ((fast * first - slow * second) / (fast - slow)).real,
            (fast * slow * (second - first) / (fast - slow)).real,
        ]
