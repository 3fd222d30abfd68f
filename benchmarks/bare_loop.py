"""A loop that does nothing but sleep to absolute deadlines: the best that this machine allows."""

import time
from typing import NamedTuple

from reactor_core.system.pacing import Pacer


class BareRun(NamedTuple):
    lateness_wall_s: list[float]
    missed: int


def run_bare(period_wall_s: float, samples: int) -> BareRun:
    """For `samples` deadlines, those that it misses included."""
    pacer, lateness, missed = Pacer(period_wall_s, time.monotonic()), [], 0
    while len(lateness) + missed < samples:
        missed += pacer.advance(time.monotonic())
        time.sleep(max(pacer.deadline - time.monotonic(), 0))
        lateness.append(time.monotonic() - pacer.deadline)
    return BareRun(lateness, missed)
