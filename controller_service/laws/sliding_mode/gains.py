"""What a sliding-mode design stores. Rates are per time unit of the model."""

import math
from typing import Literal, Self

from pydantic import model_validator

from reactor_core.files import NonNegative, Number, Positive, Schema


class ServiceTuning(Schema):
    min_input_gain: Positive
    """amin, a floor on the magnitude of `∇h·g`."""
    bias_rate: Positive
    """ω, the integral action."""
    setpoint_filter_s: Positive
    reference_model_s: Positive
    """The lag behind the filtered set-point that the integral action expects of the measurement."""
    gain_leak: NonNegative
    max_gain: Positive
    dead_zone: NonNegative


class PublishedTuning(Schema):
    blend_rate: NonNegative
    """λs, at which the substitute output fades into the real one."""


class Tuning(Schema):
    """What the designer chooses, as opposed to what synthesis finds."""

    pivot: str
    boundary_layer: Positive
    """β, in the unit of the controlled measurement."""
    drift_bound: Positive
    """fmax."""
    gain_bound: Positive
    """bmin."""
    initial_gain: NonNegative
    """k0."""
    adaptation_rate: NonNegative
    """γ."""
    max_sample_time_s: Positive | None = None
    """Keeps a margin to the sample time at which the loop becomes unstable."""
    service: ServiceTuning | None = None
    published: PublishedTuning | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.service is None) == (self.published is None):
            raise ValueError("needs one of the tables `service` and `published`")
        if self.service and self.service.max_gain < self.initial_gain:
            raise ValueError(f"service.max_gain: must be at least k0 = {self.initial_gain:g}")
        return self

    @property
    def layer_gain(self) -> float:
        """The slope of the reaching law on the sliding surface, before any adaptation."""
        return self.initial_gain + self.drift_bound / (self.gain_bound * self.boundary_layer)

    def reaching_rate(self, distance: float, gain: float) -> float:
        """v: how fast the substitute output is to move at this distance δ from the surface."""
        switching = (self.drift_bound + abs(distance)) / self.gain_bound
        return -gain * distance - saturate(distance / self.boundary_layer) * switching

    def distance_for(self, rate: float) -> float:
        """The δ at which the unadapted law asks for this rate, or else the layer's edge."""
        slope, curvature = self.layer_gain, 1 / (self.gain_bound * self.boundary_layer)
        size = 2 * abs(rate) / (slope + math.sqrt(slope**2 + 4 * curvature * abs(rate)))
        return -math.copysign(min(size, self.boundary_layer), rate)


class ObserverGains(Schema):
    boundary_layer: Positive
    warm_up_s: NonNegative
    """After a cold start, the outputs are held until it has had measurements for this long."""
    gains: dict[str, Number]
    """One for each state."""


class SlidingModeGains(Tuning):
    weights: dict[str, Number]
    """Of the output map: one for each state but the pivot."""
    reference_input: Number
    input_sign: Literal[-1, 1]
    """Of `∇h·g` at the reference point."""
    observer: ObserverGains | None = None
    """Without one, every state is measured."""


def saturate(value: float) -> float:
    """Clip to ±1. NaN stays NaN."""
    return -1.0 if value < -1 else 1.0 if value > 1 else value
