"""Turns a lasting bias into a change of parameters, so that the model runs where the plant does.

A bias alone corrects the level of a forecast, but not its slope. Where the gain of a plant changes
fast with its state, a model in another state gives the law the wrong gain.

This is a Kalman filter of the parameters alone. The state's derivatives by them are carried along,
so that parameters with the same effect at rest are told apart by their transients.
"""

from collections.abc import Callable

import numpy as np

from controller_service.laws.mpc.equations import ScaledEquations
from controller_service.laws.mpc.model import Adapted, ModelEstimate
from reactor_core.numerics import Array

_SPREAD = 0.05
"""In spans: how far a parameter is expected to be off. That is its unit here."""
_MEMORY = 10
"""In response times. In this time, a parameter that nothing speaks for goes back."""
_STRAY_BIAS = 0.04
"""The bias that has other causes, as its σ over a response time."""
_STEP = 1e-5


class Adaptation:
    def __init__(self, equations: ScaledEquations, sample_share: float) -> None:
        """`sample_share` is the sample time over the response time."""
        plant, signals = equations.plant, equations.adapted
        self._nominal = np.array([float(getattr(plant, signal.name)) for signal in signals])
        self._low = np.array([signal.low for signal in signals])
        self._unit = _SPREAD * np.array([signal.span for signal in signals])
        self._high = np.array([signal.high for signal in signals]) - _STEP * self._unit
        self._kept = float(np.exp(-sample_share / _MEMORY))
        self._R = _STRAY_BIAS**2 / sample_share * np.eye(len(equations.scales.filtered))
        slopes = np.zeros((len(equations.nominal_z), len(signals)))
        self.start = Adapted(
            self._nominal.clip(self._low, self._high), slopes, np.eye(len(signals))
        )

    def predict(
        self, estimate: ModelEstimate, z: Array, advance: Callable[[Array, Array], Array]
    ) -> Adapted:
        """`z` is what `advance` makes of the estimate's own state and parameters."""
        values, slopes, P = estimate.adapted
        moved = [
            advance(estimate.z + _STEP * slope, values + _STEP * unit)
            for slope, unit in zip(slopes.T, np.diag(self._unit), strict=True)
        ]
        P = self._kept**2 * P + (1 - self._kept**2) * np.eye(len(P))
        return Adapted(values, (moved - z).T / _STEP, P)

    def correct(self, estimate: ModelEstimate, C: Array) -> ModelEstimate:
        """The state moves with the parameters and the biases give way, so `y` stays."""
        values, slopes, P = estimate.adapted
        G = C @ slopes
        gain = np.linalg.solve(G @ P @ G.T + self._R, G @ P).T
        back = (1 - self._kept) * (self._nominal - values) / self._unit
        wanted = values + self._unit * (back + gain @ (estimate.d - G @ back))
        new = wanted.clip(self._low, self._high)
        change, kept = (new - values) / self._unit, np.eye(len(P)) - gain @ G
        return estimate._replace(
            z=estimate.z + slopes @ change,
            d=estimate.d - G @ change,
            adapted=Adapted(new, slopes, kept @ P @ kept.T + gain @ self._R @ gain.T),
        )
