"""How punctual a loop is. The control process only reads its clock; the statistics are here."""

import math
from array import array

import numpy as np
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
    """The latest values, in eight bytes each. Only a reader pays for their order."""

    def __init__(self) -> None:
        self._values = array("d")
        self._added = 0

    def add(self, value: float | None) -> None:
        if value is not None:
            if self._added < WINDOW_SAMPLES:
                self._values.append(value)
            else:
                self._values[self._added % WINDOW_SAMPLES] = value
            self._added += 1

    def percentiles(self) -> list[float | None]:
        """The 50th, 99th and 100th, by nearest rank, so each is a value that was measured."""
        by_size = np.sort(self._values)
        ranks = (math.ceil(percent * len(by_size) / 100) for percent in (50, 99, 100))
        return [float(by_size[rank - 1]) if rank else None for rank in ranks]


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
        last, lateness, cycle = self._last, self._lateness.percentiles(), self._cycle.percentiles()
        return LoopTiming(
            period_wall_s=last.period_wall_s,
            cycles=last.cycles,
            missed=last.missed,
            lateness_p50_wall_s=lateness[0],
            lateness_p99_wall_s=lateness[1],
            lateness_max_wall_s=lateness[2],
            cycle_p50_wall_s=cycle[0],
            cycle_p99_wall_s=cycle[1],
            cycle_max_wall_s=cycle[2],
        )
