"""From the operator's target to the set-point that a law sees: a ramp, then a filter."""

import math

from reactor_core.ramp import Ramp


class SetpointPath:
    def __init__(self, target: float, rate_per_s: float | None, filter_s: float | None) -> None:
        self.ramped = self.filtered = target
        self._rate_per_s = rate_per_s or math.inf
        self._filter_s = filter_s or math.inf
        self._ramp = Ramp(0.0, 0.0, target, target)
        self._ramp_age_s: float | None = None
        self._awaits_measurement = rate_per_s is not None

    def retarget(self, target: float, ramp_s: float) -> None:
        """Set out at the next sample, and take `ramp_s`, or longer if the rate limit says so."""
        duration_s = max(ramp_s, abs(target - self.ramped) / self._rate_per_s)
        self._ramp, self._ramp_age_s = Ramp(0.0, duration_s, self.ramped, target), None

    def advance(self, elapsed_s: float, is_filtered: bool, measured: float | None) -> None:
        if self._awaits_measurement and measured is not None:
            # Only targets are stored, so a restart in mid-ramp would otherwise beat the rate limit.
            self._awaits_measurement = False
            self.ramped = self.filtered = measured
            self.retarget(self._ramp.target, self._ramp.duration_s)
        previous = self.ramped
        self._ramp_age_s = 0.0 if self._ramp_age_s is None else self._ramp_age_s + elapsed_s
        self.ramped = self._ramp.at(self._ramp_age_s)
        if is_filtered:
            self.filtered += (previous - self.filtered) * -math.expm1(-elapsed_s / self._filter_s)
        else:
            self.filtered = self.ramped
