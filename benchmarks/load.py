"""A 10 ms loop at real-time priority, under an HTTP flood, history queries and five subscribers.

Idle and loaded rounds alternate, each as long as the window of the percentiles. The flood has 16
connections. Each subscriber connects anew in every round, to the emulator and to the controller.
"""

import asyncio
import statistics
import time

from benchmarks.clients import Clients, during
from benchmarks.figures import Figure, Target, missed_samples, require, stolen_cpu_s
from benchmarks.rigs import Tally, priority_of, processes, rig_at
from controller_service.station.timing import WINDOW_SAMPLES

PERIOD_WALL_S = 0.01


def run(quick: bool) -> list[Figure]:
    rounds, wall_s = (1, 1.0) if quick else (5, WINDOW_SAMPLES * PERIOD_WALL_S)
    idle, loaded, idle_tallies, tallies, by_round = [], [], [], [], []
    with rig_at(PERIOD_WALL_S) as rig:
        parts = processes(rig.up("--realtime-priority=10"))
        clients = Clients(rig)

        def p99_wall_s() -> float:
            time.sleep(wall_s)
            return rig.state()["timing"]["cycle_p99_wall_s"]

        for _ in range(rounds):
            time.sleep(wall_s / 10)  # for the station to finish with what went before
            tally = Tally(rig)
            idle.append(p99_wall_s())
            idle_tallies.append(tally.read())
            tally, stolen_s = Tally(rig), stolen_cpu_s()
            work = [clients.flood] * 16 + [clients.query_history] + [clients.subscribe] * 5
            loaded.append(asyncio.run(during(p99_wall_s, (start() for start in work))))
            tallies.append(tally.read())
            by_round.append(f"{tallies[-1][1]} ({stolen_cpu_s() - stolen_s:.2f} s)")
        priority = " and ".join({priority_of(parts[name]) for name in ("control", "plant")})
    kinds = ("requests", "history queries", "notifications")
    require(quick or all(clients.counts[kind] for kind in kinds), f"the load was only {clients}")
    missed, missed_idle = (
        missed_samples(*map(sum, zip(*each, strict=True))) for each in (tallies, idle_tallies)
    )
    idle_s, loaded_s = statistics.median(idle), statistics.median(loaded)
    absolute = f"{1e3 * loaded_s:.2f} ms, idle {1e3 * idle_s:.2f} ms; {clients}"
    detail = f"at {priority}; by round, with the CPU time that the host took: {', '.join(by_round)}"
    return [
        missed._replace(absolute=f"{missed.absolute}, {detail}"),
        missed_idle._replace(measure="missed samples with no load", target=None),
        Figure("p99 cycle time", loaded_s / idle_s, "×", Target("≤", 1.5), absolute),
    ]
