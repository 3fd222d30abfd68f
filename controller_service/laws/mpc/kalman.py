"""The Kalman filter of the model's state and of one random-walk disturbance per measurement."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from controller_service.law import Observer
from controller_service.laws.mpc.linear import LinearModel
from controller_service.laws.mpc.model import ModelEstimate, PredictionModel
from controller_service.laws.mpc.scales import pick
from controller_service.toolbox.sampled import hold_equivalent
from reactor_core.numerics import Array
from reactor_core.plant import Plant
from reactor_core.signals import Values

_NOISE = 0.01
"""σ of each entry of `y`. Only its ratio to the other variances counts."""
_FIRST_DISTURBANCE = 10
"""At the start, a disturbance may be worth this many σ after a response time."""
_WIDEST_DOUBT = 1e8
"""In first variances. Unchecked, an unstable model's would overflow while a sensor is down."""


class FilterState(NamedTuple):
    estimate: ModelEstimate
    covariance: Array | None
    """Of (z, d). Without loads the gain is constant, and none is kept."""
    behind_s: float = 0.0
    """Time not yet covered. The filter keeps its own sample time, whichever design is active."""


@dataclass
class KalmanFilter(Observer[FilterState]):
    plant: Plant
    settings_sha256: str
    """Of all else that `model` is built from, but for the horizon, which no filter uses."""
    model: PredictionModel = field(compare=False)
    filter_s: float
    response_time_s: float
    lookback_samples: int = 0

    def __post_init__(self) -> None:
        model = self.model
        self._dt_s = model.grid.sample_time_s
        self._has_loads = bool(model.disturbances.load.any())
        self._bias_gain = float(-np.expm1(-self._dt_s / self.filter_s))
        if self._has_loads:
            states = np.zeros(len(model.system.A))
            wander = self._dt_s / (self.filter_s * self._effects(self.filter_s))
            first = _FIRST_DISTURBANCE / self._effects(self.response_time_s)
            self._Q = np.diag(np.append(states, wander**2))
            self._first_P = np.diag(np.append(states + model.state_variance, first**2))
            self._largest_variance = _WIDEST_DOUBT * self._first_P.max()
            self._R = _NOISE**2 * np.eye(len(wander))

    def start(self, measurements: Values, outputs: Values, guess: Values | None) -> FilterState:
        model, scales = self.model, self.model.scales
        y, sensed = scales.y(measurements), pick(measurements, scales.sensed)
        estimate = model.begin(y, sensed, scales.v(outputs), guess or {})
        if self._has_loads:
            return FilterState(*self._correct(estimate, self._first_P, y))
        return FilterState(estimate._replace(d=estimate.d + y - model.read(estimate)[0]), None)

    def step(
        self, state: FilterState, measurements: Values | None, outputs: Values, elapsed_s: float
    ) -> FilterState:
        estimate, P, behind_s = state
        scales, behind_s = self.model.scales, behind_s + elapsed_s
        samples = round(behind_s / self._dt_s)
        for _ in range(samples):
            estimate, P = self._predict(estimate, P, scales.v(outputs))
        if measurements is not None:
            estimate = estimate._replace(sensed=pick(measurements, scales.sensed))
            if samples:
                estimate, P = self._correct(estimate, P, scales.y(measurements))
        if not np.isfinite(estimate.z.sum() + estimate.d.sum()):
            raise FloatingPointError("the estimate is not finite")
        return FilterState(estimate, P, behind_s - samples * self._dt_s)

    def estimates(self, state: FilterState) -> Values:
        return self.model.state_values(state.estimate)

    def handover(self, state: FilterState) -> ModelEstimate:
        return state.estimate

    def stationary_gain(self, local: LinearModel) -> Array:
        """The gain on (z, d) that the filter settles to at a steady state."""
        C = np.hstack([local.system.C, local.disturbances.bias])
        if not self._has_loads:
            return self._bias_gain * np.eye(C.shape[1])[:, -len(C) :]
        Phi = with_held_disturbances(local.Phi)
        P = scipy.linalg.solve_discrete_are(Phi.T, C.T, Phi @ self._Q @ Phi.T, self._R)
        return np.asarray(np.linalg.solve(C @ P @ C.T + self._R, C @ P).T)

    def _effects(self, after_s: float) -> Array:
        """The size of `y` over σ, this long after a unit step in each disturbance."""
        (A, _, C, *_), (load, bias) = self.model.system, self.model.disturbances
        response = C @ hold_equivalent(A, load, after_s)[1] + bias
        return np.asarray(np.linalg.norm(response, axis=0) / _NOISE)

    def _predict(
        self, estimate: ModelEstimate, P: Array | None, v: Array
    ) -> tuple[ModelEstimate, Array | None]:
        latest = np.concatenate([v, estimate.sensed])[None]
        estimate = estimate._replace(history=np.concatenate([latest, estimate.history[:-1]]))
        estimate, slopes = self.model.advance(estimate)
        if P is not None and slopes is not None:
            Phi = with_held_disturbances(slopes)
            P = Phi @ (P + self._Q) @ Phi.T
            if (largest := P.diagonal().max() / self._largest_variance) > 1:
                P /= largest
        return estimate, P

    def _correct(
        self, estimate: ModelEstimate, P: Array | None, y: Array
    ) -> tuple[ModelEstimate, Array | None]:
        z, d, *_ = estimate
        expected, C = self.model.read(estimate)
        if P is None:
            estimate = estimate._replace(d=d + self._bias_gain * (y - expected))
            return self.model.adapt(estimate), None
        C = np.hstack([C, self.model.disturbances.bias])
        gain = np.linalg.solve(C @ P @ C.T + self._R, C @ P).T
        change, kept = gain @ (y - expected), np.eye(len(P)) - gain @ C
        corrected = estimate._replace(
            z=self.model.clip(z + change[: len(z)]), d=d + change[len(z) :]
        )
        return corrected, kept @ P @ kept.T + gain @ self._R @ gain.T  # Joseph's form


def with_held_disturbances(slopes: Array) -> Array:
    """The transition of (z, d), from its rows for z."""
    Phi = np.eye(slopes.shape[1])
    Phi[: len(slopes)] = slopes
    return Phi
