"""The two forms of the law. Both ask `h` to move at the reaching rate, and solve for the input."""

import math
from typing import NamedTuple

from controller_service.law import LawError
from controller_service.laws.sliding_mode.gains import (
    PublishedTuning,
    ServiceTuning,
    SlidingModeGains,
)
from controller_service.laws.sliding_mode.output_map import OutputMap, Surface
from controller_service.laws.sliding_mode.scope import Scope
from reactor_core.errors import BadInputError
from reactor_core.numerics import Array


class Feedback(NamedTuple):
    x: Array
    """Estimated, or measured."""
    measurement: float
    setpoint: float
    last_output: float
    interval_s: float


class PublishedState(NamedTuple):
    age: float
    """Since the start, in the model's unit of time."""
    gain: float


class PublishedForm:
    """Chen and Peng's: `h` fades into `y`, and with it the unstable zero comes back."""

    def __init__(self, gains: SlidingModeGains, own: PublishedTuning, scope: Scope) -> None:
        self._gains, self._own = gains, own
        self._map = OutputMap(scope, gains.pivot, gains.weights)
        self._time_unit_s = scope.model.time_unit_s

    def start(self, now: Feedback) -> PublishedState:
        return PublishedState(0.0, self._gains.initial_gain)

    def step(self, state: PublishedState, now: Feedback) -> tuple[PublishedState, float]:
        gains, dt = self._gains, now.interval_s / self._time_unit_s
        h, a, b = self._map.surface(now.x, math.exp(-self._own.blend_rate * state.age))
        if a == 0:
            raise LawError("the input has no effect on the substitute output")
        distance = h - now.setpoint
        wanted = gains.reference_input + (gains.reaching_rate(distance, state.gain) - b) / a
        gain = state.gain + dt * gains.adaptation_rate * distance**2
        return PublishedState(state.age + dt, gain), wanted


class ServiceState(NamedTuple):
    bias: float
    """z, added to `h`: the integral action."""
    filtered: float
    """rf, the set-point that `h` follows."""
    expected: float
    """rm, what the measurement should read meanwhile."""
    gain: float


class ServiceForm:
    """Keeps `h` for good, and removes its offset with an integrated bias."""

    def __init__(
        self, gains: SlidingModeGains, own: ServiceTuning, scope: Scope, sample_time_s: float
    ) -> None:
        self._gains, self._own, self._limits = gains, own, scope.limits
        self._map = OutputMap(scope, gains.pivot, gains.weights)
        self._time_unit_s = scope.model.time_unit_s
        dt = sample_time_s / self._time_unit_s
        if own.gain_leak * dt > 1:  # k would overshoot k0, and from 2 on swing ever wider
            raise BadInputError(
                f"service.gain_leak: must be at most {1 / dt:g} at this sample time, "
                f"not {own.gain_leak:g}"
            )

    def start(self, now: Feedback) -> ServiceState:
        """Choose the bias at which the law asks for the last output."""
        gains, y = self._gains, now.measurement
        h, a, b = self._surface(now.x)
        distance = gains.distance_for(b + a * (now.last_output - gains.reference_input))
        return ServiceState(distance + y - h, y, y, gains.initial_gain)

    def step(self, state: ServiceState, now: Feedback) -> tuple[ServiceState, float]:
        gains, own, dt = self._gains, self._own, now.interval_s / self._time_unit_s
        h, a, b = self._surface(now.x)
        distance = h + state.bias - state.filtered
        wanted = gains.reference_input + (gains.reaching_rate(distance, state.gain) - b) / a
        is_limited = not self._limits[0] <= wanted <= self._limits[1]

        error = now.measurement - state.expected - (distance if is_limited else 0.0)
        adapts = not is_limited and abs(distance) > own.dead_zone
        growth = gains.adaptation_rate * distance**2 if adapts else 0.0
        filter_step = -math.expm1(-now.interval_s / own.setpoint_filter_s)
        model_step = -math.expm1(-now.interval_s / own.reference_model_s)
        leak = min(own.gain_leak, 1 / dt) * (state.gain - gains.initial_gain)
        following = ServiceState(
            bias=state.bias + dt * own.bias_rate * error,
            filtered=state.filtered + filter_step * (now.setpoint - state.filtered),
            expected=state.expected + model_step * (state.filtered - state.expected),
            gain=min(state.gain + dt * (growth - leak), own.max_gain),
        )
        return following, wanted

    def _surface(self, x: Array) -> Surface:
        """Far from rest `∇h·g` passes through zero, so it has a floor."""
        h, a, b = self._map.surface(x)
        sign = self._gains.input_sign
        return Surface(h, sign * max(sign * a, self._own.min_input_gain), b)
