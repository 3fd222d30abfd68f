"""From the operator's target to the set-point that a law sees: a ramp, then a filter."""

import math

from controller_service.loop.commands import RampInProgress
from reactor_core.numerics.ramp import Ramp


class SetpointPath:
    def __init__(
        self,
        target: float,
        resumed: RampInProgress | None,
        rate_per_s: float | None = None,
        filter_s: float | None = None,
    ) -> None:
        self._rate_per_s = rate_per_s or math.inf
        self._filter_s = filter_s or math.inf
        if resumed is None:  # the plant may be anywhere, and the rate limit holds from there
            resumed = RampInProgress(reached=None if rate_per_s else target, remaining_s=0)
        self.place(target if resumed.reached is None else resumed.reached)
        self.retarget(target, resumed.remaining_s)
        self._awaits_measurement = resumed.reached is None

    def place(self, value: float) -> None:
        """Be at rest here, at once."""
        self.ramped = self.filtered = value
        self._ramp = Ramp(0.0, 0.0, value, value)
        self._ramp_age_s: float | None = None
        self._awaits_measurement = False

    def retarget(self, target: float, ramp_s: float) -> None:
        """Set out at the next sample, and take `ramp_s`, or longer if the rate limit says so."""
        duration_s = max(ramp_s, abs(target - self.ramped) / self._rate_per_s)
        self._ramp, self._ramp_age_s = Ramp(0.0, duration_s, self.ramped, target), None

    def advance(self, elapsed_s: float, is_filtered: bool, measured: float | None) -> None:
        if self._awaits_measurement and measured is not None:
            ramp = self._ramp
            self.place(measured)
            self.retarget(ramp.target, ramp.duration_s)
        previous = self.ramped
        self._ramp_age_s = 0.0 if self._ramp_age_s is None else self._ramp_age_s + elapsed_s
        self.ramped = self._ramp.at(self._ramp_age_s)
        if is_filtered:
            self.filtered += (previous - self.filtered) * -math.expm1(-elapsed_s / self._filter_s)
        else:
            self.filtered = self.ramped

    def in_progress(self) -> RampInProgress | None:
        """What a restart needs to go on from here; None once the target is reached."""
        if (remaining_s := self._ramp.duration_s - (self._ramp_age_s or 0.0)) <= 0:
            return None
        reached = None if self._awaits_measurement else self.ramped
        return RampInProgress(reached=reached, remaining_s=remaining_s)
