"""A 10 ms loop at real-time priority, under an HTTP flood, history queries and five subscribers.

Idle and loaded rounds alternate, each as long as the window of the percentiles. The flood has 16
connections. Each subscriber connects anew in every round, to the emulator and to the controller.
A bare loop at the same priority runs beside the loaded rounds, to show what the machine costs.
"""

import asyncio
import multiprocessing
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from benchmarks.bare_loop import run_bare
from benchmarks.clients import Clients, during
from benchmarks.figures import Figure, Target, missed_samples, require, stolen_cpu_s
from benchmarks.rigs import Tally, priority_of, processes, rig_at
from controller_service.station.timing import WINDOW_SAMPLES
from reactor_core.system.scheduling import set_priority

PERIOD_WALL_S = 0.01
PRIORITY = 10


def missed_in(tallies: list[tuple[int, int]]) -> Figure:
    return missed_samples(*map(sum, zip(*tallies, strict=True)))


def run(quick: bool) -> list[Figure]:
    rounds, samples = (1, 100) if quick else (5, WINDOW_SAMPLES)
    wall_s = samples * PERIOD_WALL_S
    idle, loaded, idle_tallies, tallies, bare_tallies, by_round = [], [], [], [], [], []
    spawn = multiprocessing.get_context("spawn")
    with rig_at(PERIOD_WALL_S) as rig, ProcessPoolExecutor(1, spawn) as beside:
        if sys.platform == "linux":  # if refused, so are the services, and the figure says so
            beside.submit(set_priority, PRIORITY).result()
        parts = processes(rig.up(f"--realtime-priority={PRIORITY}"))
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
            bare = beside.submit(run_bare, PERIOD_WALL_S, samples)
            work = [clients.flood] * 16 + [clients.query_history] + [clients.subscribe] * 5
            loaded.append(asyncio.run(during(p99_wall_s, (start() for start in work))))
            tallies.append(tally.read())
            by_round.append(f"{tallies[-1][1]} ({stolen_cpu_s() - stolen_s:.2f} s)")
            bare_tallies.append((len(bare.result().lateness_wall_s), bare.result().missed))
        priority = " and ".join({priority_of(parts[name]) for name in ("control", "plant")})
    kinds = ("requests", "history queries", "notifications")
    require(quick or all(clients.counts[kind] for kind in kinds), f"the load was only {clients}")
    missed = missed_in(tallies)
    idle_s, loaded_s = statistics.median(idle), statistics.median(loaded)
    absolute = f"{1e3 * loaded_s:.2f} ms, idle {1e3 * idle_s:.2f} ms; {clients}"
    detail = f"at {priority}; by round, with the CPU time that the host took: {', '.join(by_round)}"
    return [
        missed._replace(absolute=f"{missed.absolute}, {detail}"),
        missed_in(idle_tallies)._replace(measure="missed samples with no load", target=None),
        missed_in(bare_tallies)._replace(measure="missed by a bare loop beside it", target=None),
        Figure("p99 cycle time", loaded_s / idle_s, "×", Target("≤", 1.5), absolute),
    ]
