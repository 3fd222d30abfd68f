"""The median lateness of waking, against a bare loop that sleeps to absolute deadlines.

Both run at 10 ms and at normal priority, at the same time. A round is as long as the window of
the controller's own percentiles.
"""

import statistics
import time

from benchmarks.figures import Figure, Target
from benchmarks.rigs import rig_at
from controller_service.station.timing import WINDOW_SAMPLES
from reactor_core.pacer import Pacer

PERIOD_WALL_S = 0.01


def bare_lateness_wall_s(samples: int) -> float:
    pacer, lateness = Pacer(PERIOD_WALL_S, time.monotonic()), []
    for _ in range(samples):
        pacer.advance(time.monotonic())
        deadline = pacer.deadline
        time.sleep(max(deadline - time.monotonic(), 0))
        lateness.append(time.monotonic() - deadline)
    return statistics.median(lateness)


def run(quick: bool) -> list[Figure]:
    rounds, samples = (1, 50) if quick else (3, WINDOW_SAMPLES)
    ours, bare = [], []
    with rig_at(PERIOD_WALL_S) as rig:
        rig.up()
        rig.wait_for_samples(2)
        for _ in range(rounds):
            bare.append(bare_lateness_wall_s(samples))
            ours.append(rig.state()["timing"]["lateness_p50_wall_s"])
    ratio = statistics.median(a / b for a, b in zip(ours, bare, strict=True))
    absolute = (
        f"{1e6 * statistics.median(ours):.0f} µs, bare {1e6 * statistics.median(bare):.0f} µs"
    )
    return [Figure("median lateness", ratio, "×", Target("≤", 2), absolute)]
