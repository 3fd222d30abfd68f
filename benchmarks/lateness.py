"""The median lateness of waking, against a bare loop that sleeps to absolute deadlines.

Both run at 10 ms and at normal priority, at the same time. A round is as long as the window of
the controller's own percentiles.
"""

import statistics

from benchmarks.bare_loop import run_bare
from benchmarks.figures import Figure, Target
from benchmarks.rigs import rig_at
from controller_service.station.timing import WINDOW_SAMPLES

PERIOD_WALL_S = 0.01


def run(quick: bool) -> list[Figure]:
    rounds, samples = (1, 50) if quick else (3, WINDOW_SAMPLES)
    ours, bare = [], []
    with rig_at(PERIOD_WALL_S) as rig:
        rig.up()
        rig.wait_for_samples(2)
        for _ in range(rounds):
            bare.append(statistics.median(run_bare(PERIOD_WALL_S, samples).lateness_wall_s))
            ours.append(rig.state()["timing"]["lateness_p50_wall_s"])
    ratio = statistics.median(a / b for a, b in zip(ours, bare, strict=True))
    absolute = (
        f"{1e6 * statistics.median(ours):.0f} µs, bare {1e6 * statistics.median(bare):.0f} µs"
    )
    return [Figure("median lateness", ratio, "×", Target("≤", 2), absolute)]
