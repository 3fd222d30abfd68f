"""When each loop scans its plant, which scans are samples, and waking punctually for them."""

import asyncio
import gc
import math
import selectors
import time

from controller_service.loop.record import Scan
from reactor_core.system.pacing import Pacer

SCAN_EVERY_WALL_S = 0.25
"""Between the samples of a slow loop we still scan, to notice a trip, a bad sensor or an outage."""
_PAUSED_SCAN_WALL_S = (0.001, 0.05)
_STEP_TOLERANCE = 1e-6

_LAST_STRETCH_WALL_S = 0.0005
"""The way from the event loop's timer to a task is long, so a plain sleep covers the end."""
_ONE_SLEEP_WALL_S = 0.01
"""Waking twice costs more than a command loses by waiting this long for the next cycle."""
_COLLECT_AT_OBJECTS = 2_000
_OVERDUE_AT_OBJECTS = 100_000
"""Loops that leave no gap get a pause after all, rather than memory without bound."""
_LEAST_GAP_WALL_S = 0.002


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


def punctual_event_loop() -> asyncio.AbstractEventLoop:
    """`select` takes its time-out in microseconds, where `epoll` rounds up to a millisecond."""
    return asyncio.SelectorEventLoop(selectors.SelectSelector())


def take_over_garbage_collection() -> None:
    """From here on only a `Timer` collects, and only among the objects that come later."""
    gc.disable()
    gc.collect()
    gc.freeze()


class Timer:
    """Shared by all plants. It blocks the thread only while no other plant needs it."""

    def __init__(self) -> None:
        self._deadlines: dict[str, float] = {}
        """Of the connected plants. One that is in its cycle has its deadline in the past."""
        self._collection_cpu_s = 0.0

    async def sleep_until(self, plant: str, deadline: float) -> None:
        self._deadlines[plant] = deadline
        self._collect_garbage()
        if (remaining := deadline - time.monotonic()) > _ONE_SLEEP_WALL_S:
            await asyncio.sleep(remaining - _LAST_STRETCH_WALL_S)
        while (remaining := deadline - time.monotonic()) > 0:
            if deadline <= min(self._deadlines.values()):
                time.sleep(remaining)  # noqa: ASYNC251
            else:
                await asyncio.sleep(remaining)

    async def stand_by(self, plant: str, wall_s: float) -> None:
        """For a plant that is lost: the others need not make way for it."""
        self._deadlines.pop(plant, None)
        self._collect_garbage()
        await asyncio.sleep(wall_s)

    def _collect_garbage(self) -> None:
        if (new_objects := gc.get_count()[0]) < _COLLECT_AT_OBJECTS:
            return
        gap_wall_s = min(self._deadlines.values(), default=math.inf) - time.monotonic()
        fits = gap_wall_s > _LEAST_GAP_WALL_S + self._collection_cpu_s
        if fits or new_objects > _OVERDUE_AT_OBJECTS:
            began = time.thread_time()
            gc.collect()
            self._collection_cpu_s = time.thread_time() - began
