"""How punctual a loop is. The control process only reads its clock; the statistics are here."""

import math
from bisect import bisect_left, insort
from collections import deque

from pydantic import BaseModel, Field

from controller_service.runtime.messages import Timing

WINDOW_SAMPLES = 1000


class LoopTiming(BaseModel):
    """What REST, OPC UA and the metrics show. A percentile is null before the first deadline."""

    period_wall_s: float | None = Field(description="Null while the plant is paused or away.")
    cycles: int = Field(description="Samples taken since the control process started.")
    missed: int = Field(description="Samples skipped because their deadline had passed.")
    lateness_p50_wall_s: float | None = Field(
        description=f"From the deadline to waking, over the last {WINDOW_SAMPLES} samples."
    )
    lateness_p99_wall_s: float | None
    lateness_max_wall_s: float | None
    cycle_p50_wall_s: float | None = Field(
        description="From waking to the plant's answer to the write, over the same samples."
    )
    cycle_p99_wall_s: float | None
    cycle_max_wall_s: float | None


class _Window:
    """The latest values, kept in order so that any number of readers costs nothing."""

    def __init__(self) -> None:
        self._by_age: deque[float] = deque()
        self._by_size: list[float] = []

    def add(self, value: float | None) -> None:
        if value is not None:
            if len(self._by_age) == WINDOW_SAMPLES:
                del self._by_size[bisect_left(self._by_size, self._by_age.popleft())]
            self._by_age.append(value)
            insort(self._by_size, value)

    def percentile(self, percent: int) -> float | None:
        """By nearest rank, so it is always a value that was measured."""
        values = self._by_size
        return values[math.ceil(percent * len(values) / 100) - 1] if values else None


class TimingStatistics:
    def __init__(self) -> None:
        self._last = Timing()
        self._lateness, self._cycle = _Window(), _Window()

    def add(self, timing: Timing) -> None:
        if timing.cycles < self._last.cycles:  # a new control process
            self._lateness, self._cycle = _Window(), _Window()
        self._last = timing
        self._lateness.add(timing.lateness_wall_s)
        self._cycle.add(timing.cycle_wall_s)

    def summary(self) -> LoopTiming:
        last = self._last
        return LoopTiming(
            period_wall_s=last.period_wall_s,
            cycles=last.cycles,
            missed=last.missed,
            lateness_p50_wall_s=self._lateness.percentile(50),
            lateness_p99_wall_s=self._lateness.percentile(99),
            lateness_max_wall_s=self._lateness.percentile(100),
            cycle_p50_wall_s=self._cycle.percentile(50),
            cycle_p99_wall_s=self._cycle.percentile(99),
            cycle_max_wall_s=self._cycle.percentile(100),
        )
