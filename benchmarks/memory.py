"""Each process's memory after 30 minutes at 10 ms with clients coming and going, and after 5."""

import asyncio
import time

from benchmarks.clients import Clients, during
from benchmarks.figures import Figure, Target, require
from benchmarks.rigs import Tally, priority_of, processes, rig_at


def run(quick: bool) -> list[Figure]:
    early_wall_s, late_wall_s = (1, 6) if quick else (5 * 60, 30 * 60)
    with rig_at(0.01) as rig:
        parts = processes(rig.up("--realtime-priority=1"))
        clients, tally, began = Clients(rig), Tally(rig), time.monotonic()

        def resident_mb(at_wall_s: float) -> dict[str, float]:
            time.sleep(max(began + at_wall_s - time.monotonic(), 0))
            return {name: part.memory_info().rss / 1e6 for name, part in parts.items()}

        def soak() -> list[dict[str, float]]:
            return [resident_mb(early_wall_s), resident_mb(late_wall_s)]

        early, late = asyncio.run(during(soak, [clients.come_and_go()]))
        cycles, missed = tally.read()
        require(quick or clients.counts["visits"], "no client came and went")
        work = f"{cycles} samples ({missed} missed) at {priority_of(parts['control'])}, {clients}"
    growth = [
        Figure(
            f"growth of `{name}`",
            late[name] / early[name],
            "×",
            Target("≤", 1.05),
            f"{early[name]:.1f} MB, then {late[name]:.1f} MB",
        )
        for name in parts
    ]
    return [*growth, Figure("largest process", max(late.values()), "MB", Target("<", 200), work)]
