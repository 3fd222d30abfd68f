"""When a loop scans its plant, and which scans are samples. Clock readings are passed in."""

from controller_service.loop.record import Scan
from reactor_core.pacer import Pacer

SCAN_EVERY_WALL_S = 0.25
"""Between the samples of a slow loop we still scan, to notice a trip, a bad sensor or an outage."""
_PAUSED_SCAN_WALL_S = (0.001, 0.05)
_STEP_TOLERANCE = 1e-6


class Schedule:
    """Paced by our monotonic clock while the plant runs, and by the plant's steps while paused."""

    def __init__(self) -> None:
        self._pacer: Pacer | None = None
        self._last: Scan | None = None
        self._last_at = 0.0
        self._sample_time_s = 0.0

    @property
    def period_wall_s(self) -> float | None:
        return self._pacer.period if self._pacer else None

    def is_due(self, woke: float, scan: Scan) -> bool:
        last = self._last
        if last is None or scan.run_id != last.run_id or scan.time_s < last.time_s:
            self._pacer = None
            return True
        to_go_s = max(last.time_s + self._sample_time_s - scan.time_s, 0.0)
        if (pacer := self._pace(woke, scan, to_go_s)) is None:
            return to_go_s < _STEP_TOLERANCE * self._sample_time_s
        return woke >= pacer.deadline and scan.time_s > last.time_s

    def lateness_wall_s(self, woke: float) -> float | None:
        """Of a scan that is due. The first sample and those of a paused plant have no deadline."""
        return woke - self._pacer.deadline if self._pacer else None

    def sampled(self, woke: float, scan: Scan, sample_time_s: float, now: float) -> int:
        """Note a sample that ended `now`, and return how many deadlines have passed unused."""
        self._last, self._last_at, self._sample_time_s = scan, woke, sample_time_s
        pacer = self._pace(woke, scan, to_go_s=0.0)
        return pacer.advance(now) if pacer else 0

    def next_scan(self, now: float) -> float:
        if self._pacer and (deadline := self._pacer.deadline) > now:
            # No extra scan close to a deadline, where it could make the sample late.
            is_far = deadline > now + 1.5 * SCAN_EVERY_WALL_S
            return now + SCAN_EVERY_WALL_S if is_far else deadline
        # We wait for the plant. Steps come in bursts, so scan often at first, then less and less.
        waited = now - self._last_at if self._last else 0.0
        return now + min(max(waited / 4, _PAUSED_SCAN_WALL_S[0]), _PAUSED_SCAN_WALL_S[1])

    def _pace(self, woke: float, scan: Scan, to_go_s: float) -> Pacer | None:
        """The pacer for this speed. A new one has its first deadline in `to_go_s` of plant time."""
        if scan.speed == 0:
            self._pacer = None
        elif self.period_wall_s != (period := self._sample_time_s / scan.speed):
            self._pacer = Pacer(period, woke + to_go_s / scan.speed)
        return self._pacer
