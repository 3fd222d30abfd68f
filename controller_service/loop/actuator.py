"""One output of a loop: its command, and whether the plant follows it.

A read-back is never exact. Copied into the command again and again, its error would add up and
drive the output to a limit. So it replaces the command only when the plant has left that command.
"""

import math

from reactor_core.signals import TIME_TOLERANCE_S, Signal

_NOISE_LIMITS = 0.2
"""A read-back has moved once it has changed by this share of the limit."""
_ROUNDING_SPANS = 1e-4
"""What a PLC's REAL or INT makes of our command is still our command."""


class Actuator:
    def __init__(
        self, signal: Signal, limit: float, deadband: float, delay_s: float, is_following: bool
    ) -> None:
        """The last four are those of the alarm `not_following`."""
        self.command = math.nan
        """Not a number until the loop has first joined the plant."""
        self.read_back: float | None = None
        self.is_following = is_following
        self.is_plants_own = False
        """The plant applies this command, and did not get it from us."""
        self.has_departed = False
        """In tracking: the plant has shown that it ignores what is in the output's tag."""
        self._signal = signal
        self._limit, self._deadband, self._delay_s = limit, deadband, delay_s
        self._noise = _NOISE_LIMITS * limit
        self._held: float | None = None
        self._previous: float | None = None
        self._trusted: float | None = None
        """The read-back when the plant last had our command."""
        self._trusted_gap = 0.0
        self._closest: float | None = None
        """While the read-back is off the command: where it was when it last closed in."""
        self._apart_s = 0.0

    def read(self, read_back: float | None, held: float | None) -> None:
        """`held` is what the output's own tag holds. None stands for unreadable."""
        self._previous, self.read_back, self._held = self.read_back, read_back, held

    def holds(self, value: float, slack: float = 0.0) -> bool:
        """Whether the output's tag has this value already."""
        held = self.command if self._held is None else self._held
        return abs(held - value) <= slack + _ROUNDING_SPANS * self._signal.span

    def is_between(self, low: float, high: float) -> bool:
        """Whether the command is, but for rounding."""
        rounding = _ROUNDING_SPANS * self._signal.span
        return low - rounding <= self.command <= high + rounding

    def move(self, value: float) -> None:
        """The last check of every command, whatever its source."""
        if math.isfinite(value) and value != self.command:
            self.command, self.is_plants_own = self._signal.clip(value), False

    def rejoin(self, was_overridden: bool) -> None:
        """Find the command to go on from after a break."""
        if self._held is not None and not self.holds(self.command):
            self.command, self.is_plants_own, self._trusted = self._held, True, None
        self.yield_to_plant(at_any_move=was_overridden and self._trusted is not None)

    @property
    def is_known(self) -> bool:
        return not math.isnan(self.command)

    def yield_to_plant(self, at_any_move: bool = False) -> bool:
        """Adopt the read-back if it has moved away from the command, and say whether it has."""
        if (read_back := self.read_back) is None:
            return False
        limit = min(self._trusted_gap + self._noise, self._limit) if at_any_move else self._limit
        is_off = not abs(read_back - self.command) <= limit
        if has_left := is_off and self._has_moved_away(read_back):
            self.command, self.is_plants_own = read_back, False
        if has_left or self._trusted is None or self._progress(self._trusted, read_back) > 0:
            self._trusted = read_back
        return has_left

    def track(self) -> None:
        """The plant says that it has taken the output for itself."""
        if (read_back := self.read_back) is None:
            return
        if self._held is not None and abs(read_back - self._held) > self._limit:
            previous = read_back if self._previous is None else self._previous
            self.has_departed |= abs(read_back - self._held) >= abs(previous - self._held)
        if self.has_departed or self._has_moved_away(read_back):
            self.command = self._trusted = read_back
        self.is_following, self._closest = True, None

    def trust(self) -> None:
        """The plant has our command, and says that it uses it."""
        self.has_departed = False
        if self.read_back is not None:
            self._trusted, self._trusted_gap = self.read_back, abs(self.read_back - self.command)

    def judge_following(self, elapsed_s: float) -> None:
        """Against the command that the plant has had since the last scan."""
        if (read_back := self.read_back) is None:
            return
        limit = self._limit - (0.0 if self.is_following else self._deadband)
        if abs(read_back - self.command) <= limit:
            self.is_following, self._closest = True, None
        elif self._closest is None:
            self._closest, self._apart_s = read_back, 0.0
        elif (progress := self._progress(self._closest, read_back)) > self._noise:
            self.is_following, self._closest, self._apart_s = True, read_back, 0.0
        else:
            self._closest = read_back if progress < -self._limit else self._closest
            self._apart_s += elapsed_s
            self.is_following &= self._apart_s < self._delay_s - TIME_TOLERANCE_S

    def near_read_back(self, value: float) -> float:
        """A command that is not followed must not wind up, or it acts in full on the return."""
        if self.read_back is None:
            return value
        return min(max(value, self.read_back - 2 * self._limit), self.read_back + 2 * self._limit)

    def _progress(self, before: float, now: float) -> float:
        """By how much the read-back has come closer to the command."""
        return abs(before - self.command) - abs(now - self.command)

    def _has_moved_away(self, read_back: float) -> bool:
        return self._trusted is None or self._progress(self._trusted, read_back) < -self._noise
