"""Who may write the inputs, and what happens when they stop."""

import math
from collections.abc import Hashable
from enum import Enum

from plant_emulator.process.memory import WatchdogMemory
from reactor_core.errors import ReactorLoopError
from reactor_core.signals import TIME_TOLERANCE_S


class Refusal(Enum):
    OTHER_WRITER = "another client holds the inputs"
    STALE = "the heartbeat is too old"
    AHEAD = "the heartbeat is ahead of the plant"


class WriteRefusedError(ReactorLoopError):
    def __init__(self, refusal: Refusal) -> None:
        super().__init__(refusal.value)
        self.refusal = refusal


class Watchdog:
    """Armed by a heartbeat; it trips when the next one is `timeout_s` late. All in plant time."""

    def __init__(self, timeout_s: float) -> None:
        self.timeout_s = timeout_s
        self.tripped = False
        self.heartbeat_s: float | None = None
        """The last heartbeat accepted."""
        self._fed_at_s = math.inf
        self._owner: Hashable | None = None
        self._expired_until_s = -TIME_TOLERANCE_S
        self._retimed_at_s = -math.inf
        self._oldest_when_retimed_s = -math.inf

    @property
    def deadline_s(self) -> float:
        """When it will trip; infinity while it is not armed."""
        return self._fed_at_s + self.timeout_s

    @property
    def owner(self) -> Hashable | None:
        """Who holds the inputs, if anyone does."""
        return self._owner

    def admit(self, writer: Hashable, heartbeat_s: float | None, now_s: float) -> None:
        """Accept a write and note its heartbeat, or raise and change nothing."""
        if self._owner is not None and writer != self._owner:
            raise WriteRefusedError(Refusal.OTHER_WRITER)
        if heartbeat_s is None:
            if self._owner is None:
                self._fed_at_s = math.inf
            return
        if not heartbeat_s <= now_s + TIME_TOLERANCE_S:
            raise WriteRefusedError(Refusal.AHEAD)
        # A request that timed out at the client can still arrive, after its successors.
        overtaken = self.heartbeat_s is not None and heartbeat_s < self.heartbeat_s
        expired = heartbeat_s <= self._expired_until_s
        if overtaken or expired or heartbeat_s < self._oldest_fresh_s(now_s):
            raise WriteRefusedError(Refusal.STALE)
        self._owner, self._fed_at_s, self.heartbeat_s = writer, now_s, heartbeat_s

    def release(self, writer: Hashable) -> None:
        """A client has gone. Others may write, and the clock keeps running."""
        if writer == self._owner:
            self._owner = None

    def excuse(self, duration_s: float) -> None:
        """Do not count this much time against the writer."""
        self._fed_at_s += duration_s

    def expire(self, time_s: float) -> None:
        """Refuse from now on any answer to a sample taken at or before this time."""
        self._expired_until_s = time_s

    def retime(self, timeout_s: float, now_s: float) -> None:
        """Change the time-out. The share of it that is left stays, and fresh samples stay fresh."""
        if timeout_s == self.timeout_s:
            return
        self._oldest_when_retimed_s, self._retimed_at_s = self._oldest_fresh_s(now_s), now_s
        self._fed_at_s = now_s - (now_s - self._fed_at_s) * timeout_s / self.timeout_s
        self.timeout_s = timeout_s

    def check(self, now_s: float) -> bool:
        """Trip if the deadline has come, and say whether it did just now."""
        if now_s < self.deadline_s - TIME_TOLERANCE_S:
            return False
        self.tripped, self._owner, self._fed_at_s = True, None, math.inf
        return True

    def save(self) -> WatchdogMemory:
        fed_at_s = self._fed_at_s if math.isfinite(self._fed_at_s) else None
        return WatchdogMemory(timeout_s=self.timeout_s, fed_at_s=fed_at_s, tripped=self.tripped)

    def restore(self, memory: WatchdogMemory, now_s: float) -> None:
        """Of a new one. Its clock goes on, but nobody owns it, and no earlier sample counts."""
        self.timeout_s, self.tripped = memory.timeout_s, memory.tripped
        self._fed_at_s = math.inf if memory.fed_at_s is None else memory.fed_at_s
        self.expire(math.nextafter(now_s, -math.inf))

    def _oldest_fresh_s(self, now_s: float) -> float:
        oldest_s = now_s - self.timeout_s / 2
        return self._oldest_when_retimed_s if oldest_s <= self._retimed_at_s else oldest_s
