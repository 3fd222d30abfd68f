"""From the operator's target to the set-point that a law sees: a ramp, then a filter."""

import math

from reactor_core.files import NonNegative, Number, Schema
from reactor_core.numerics.ramp import Ramp

LONGEST_RAMP_S = 10_000_000


class RampInProgress(Schema):
    """What is left of the way to a set-point's target."""

    reached: Number | None
    """None if it is to set out from the measurement."""
    remaining_s: NonNegative


def ramp_duration_s(distance: float, ramp_s: float, rate_per_s: float | None) -> float:
    """`ramp_s`, or longer if the rate limit says so."""
    return max(ramp_s, abs(distance) / (rate_per_s or math.inf))


class SetpointPath:
    def __init__(
        self,
        target: float,
        resumed: RampInProgress | None,
        rate_per_s: float | None = None,
        filter_s: float | None = None,
    ) -> None:
        self._rate_per_s = rate_per_s
        self._filter_s = filter_s or math.inf
        self._is_filtered = False
        if resumed is None:  # the plant may be anywhere, and the rate limit holds from there
            resumed = RampInProgress(reached=None if rate_per_s else target, remaining_s=0)
        self.place(target if resumed.reached is None else resumed.reached)
        self.retarget(target, resumed.remaining_s)
        self._awaits_measurement = resumed.reached is None

    @property
    def target(self) -> float:
        return self._ramp.target

    @property
    def remaining_s(self) -> float:
        return max(self._ramp.duration_s - (self._ramp_age_s or 0.0), 0.0)

    def place(self, value: float) -> None:
        """Be at rest here, at once."""
        self.ramped = self.filtered = value
        self._ramp = Ramp(0.0, 0.0, value, value)
        self._ramp_age_s: float | None = None
        self._awaits_measurement = False

    def retarget(self, target: float, ramp_s: float) -> None:
        """Set out at the next sample."""
        duration_s = ramp_duration_s(target - self.ramped, ramp_s, self._rate_per_s)
        self._ramp, self._ramp_age_s = Ramp(0.0, duration_s, self.ramped, target), None

    def advance(
        self, elapsed_s: float, is_filtered: bool, measured: float | None, is_led: bool = False
    ) -> None:
        """The ramp of a path that a program leads is left to `move`."""
        if self._awaits_measurement and measured is not None:
            ramp = self._ramp
            self.place(measured)
            self.retarget(ramp.target, ramp.duration_s)
        self._is_filtered = is_filtered
        if self.filtered == self.ramped == self._ramp.target and not self._ramp.duration_s:
            return
        if is_filtered:
            share = -math.expm1(-elapsed_s / self._filter_s)
            self.filtered += (self.ramped - self.filtered) * share
        self.move(0.0 if is_led or self._ramp_age_s is None else elapsed_s)

    def move(self, by_s: float) -> None:
        """Go on along the ramp."""
        self._ramp_age_s = (self._ramp_age_s or 0.0) + by_s
        self.ramped = self._ramp.at(self._ramp_age_s)
        if not self._is_filtered:
            self.filtered = self.ramped

    def in_progress(self) -> RampInProgress | None:
        """What a restart needs to go on from here; None once the target is reached."""
        if not self.remaining_s:
            return None
        reached = None if self._awaits_measurement else self.ramped
        return RampInProgress(reached=reached, remaining_s=self.remaining_s)
