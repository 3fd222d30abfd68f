"""Deadlines at a steady rate."""


class Pacer:
    """Deadline `k` is `origin + k * period`, so lateness never accumulates."""

    def __init__(self, period: float, origin: float) -> None:
        self._period = period
        self._origin = origin
        self._index = 0

    @property
    def period(self) -> float:
        return self._period

    @property
    def deadline(self) -> float:
        return self._origin + self._index * self._period

    def advance(self, now: float) -> int:
        """Move to the next deadline that is still ahead, and return how many were skipped."""
        following = self._index + 1
        self._index = max(following, int((now - self._origin) / self._period) + 1)
        return self._index - following
