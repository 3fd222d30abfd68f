"""Many PID loops at 100 ms on one node-opcua PLC, against release 0.1.0 with 50.

The CPU time and the memory are those of the whole controller, with its history and alarms. A SCADA
client subscribes to the signals and the mode of 20 loops. The sizes are measured one after another,
since the PLCs need a core too. The cost of a read is the station's CPU time for it, beyond what the
station uses meanwhile for its loops.
"""

import asyncio
import json
import statistics
import tempfile
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import NamedTuple

import psutil
from asyncua import Client

from benchmarks.figures import Figure, Target, missed_samples, require
from benchmarks.release import Python, both_versions
from benchmarks.rigs import cpu_s, processes
from controller_service.station.scada.catalog import NAMESPACE
from reactor_core.system.logs import silence_asyncua
from tests.interop.plc import write_rig
from tests.interop.works import Works, running_works
from tests.support.services import LiveRig

SUBSCRIBED_LOOPS = 20
WATCHED = ("Measurements.flow", "Setpoints.flow", "Outputs.valve", "ActualMode")


class Cost(NamedTuple):
    loops: int
    cores: float
    megabytes: float
    cycles: int
    missed: int
    tag_read_s: float
    rest_read_s: float

    def __str__(self) -> str:
        return f"{self.cores:.1%} of a core and {self.megabytes:.0f} MB for {self.loops}"


class Listener:
    heard = 0

    def datachange_notification(self, *_: object) -> None:
        self.heard += 1


def measure(python: Python, count: int, wall_s: float, reads: int = 0) -> Cost:
    with (
        tempfile.TemporaryDirectory() as name,
        running_works(folder := Path(name), count) as works,
        LiveRig(
            folder,
            write_rig(folder, [*map(works.loop, works.lines)]),
            program=(*python, "-m", "reactorloop"),
        ) as rig,
    ):
        design = json.loads((file := rig.rig / "designs/pid.json").read_text())
        design.pop("gains_sha256", None)  # the release does not know it
        file.write_text(json.dumps(design))
        rig.start_controller()
        for line in works.lines:
            rig.wait_for_mode("auto", line)
        return asyncio.run(_watch(rig, works, wall_s, reads))


async def _watch(rig: LiveRig, works: Works, wall_s: float, reads: int) -> Cost:
    family, listener = processes(rig.controller), Listener()
    scada = f"opc.tcp://127.0.0.1:{rig.scada_port}"
    async with Client(scada, timeout=120, watchdog_intervall=120) as client:
        index = await client.get_namespace_index(NAMESPACE)
        ids = [f"ns={index};s={n}.{tag}" for n in works.lines[:SUBSCRIBED_LOOPS] for tag in WATCHED]
        tags = [*map(client.get_node, ids)]
        await (await client.create_subscription(100, listener)).subscribe_data_change(tags)
        await asyncio.sleep(wall_s / 4)
        before = _tally(rig, works)
        began, began_cpu_s = time.monotonic(), sum(map(cpu_s, family.values()))
        await asyncio.sleep(wall_s)
        cores = (sum(map(cpu_s, family.values())) - began_cpu_s) / (time.monotonic() - began)
        cycles, missed = (now - then for now, then in zip(_tally(rig, works), before, strict=True))
        require(listener.heard > 2 * len(tags), "the subscriber has heard of no changes")
        megabytes = sum(process.memory_info().rss for process in family.values()) / 1e6

        async def over_rest() -> None:
            rig.state(works.lines[0])

        station = family["controller"]
        read_s = [await _read_s(station, read, reads) for read in (tags[0].read_value, over_rest)]
    return Cost(len(works.lines), cores, megabytes, cycles, missed, *read_s)


def _tally(rig: LiveRig, works: Works) -> tuple[int, int]:
    states = [rig.state(line) for line in works.lines]
    require(all(state["actual_mode"] == "auto" for state in states), "a loop has left auto")
    cycles, missed = (sum(s["timing"][key] for s in states) for key in ("cycles", "missed"))
    return cycles, missed


async def _read_s(
    station: psutil.Process, read: Callable[[], Awaitable[object]], count: int
) -> float:
    """In rounds, each followed by an idle time of the same length."""
    costs = []
    for _ in range(5 if count else 0):
        began, first_s = time.monotonic(), cpu_s(station)
        for _ in range(count):
            await read()
        second_s = cpu_s(station)
        await asyncio.sleep(time.monotonic() - began)
        costs.append((2 * second_s - first_s - cpu_s(station)) / count)
    return statistics.median(costs or [0.0])


def run(quick: bool) -> list[Figure]:
    counts, wall_s, reads = ((1, 2, 3, 4), 1, 30) if quick else ((1, 50, 200, 500), 30, 1000)
    silence_asyncua()
    with both_versions() as (ours, release):
        old = measure(release, counts[1], wall_s)
        one, few, many, most = (
            measure(ours, count, wall_s, reads if count in counts[::2] else 0) for count in counts
        )

    def per_loop(what: str, field: str, of: Cost, to: Cost, bound: float) -> Figure:
        ratio = getattr(of, field) / of.loops / (getattr(to, field) / to.loops)
        return Figure(what, ratio, "×", Target("≤", bound), f"{of}; {to}")

    def read(what: str, of_s: float, to_s: float) -> Figure:
        absolute = f"{1e6 * of_s:.0f} µs; with one loop {1e6 * to_s:.0f} µs"
        return Figure(what, of_s / max(to_s, 1e-9), "×", Target("≤", 1.5), absolute)

    return [
        per_loop("CPU for a loop, to the release's", "cores", many, old, round(1 / 7, 4)),
        missed_samples(many.cycles, many.missed),
        per_loop(f"CPU for a loop of {most.loops}, to {few.loops}", "cores", most, few, 1),
        per_loop(f"memory for a loop of {most.loops}, to {few.loops}", "megabytes", most, few, 1),
        read(f"reading a tag among {many.loops} loops", many.tag_read_s, one.tag_read_s),
        read("reading one of them over REST", many.rest_read_s, one.rest_read_s),
    ]
