"""The control process's CPU time for a cycle, against a bare asyncua client on the same tags.

Both run at 10 ms at the same time, each against an emulator of its own. The bare client sleeps
with `asyncio.sleep`, sends one pre-built Read and one Write, and does nothing else.
"""

import asyncio
import gc
import statistics
import time

from asyncua import Client, ua

from benchmarks.figures import Figure, Target
from benchmarks.rigs import Tally, cpu_s, processes, rig_at
from controller_service.config import emulator_tags
from reactor_core.link.tags import Tag
from reactor_core.system.logs import silence_asyncua
from reactor_core.system.pacing import Pacer

PERIOD_WALL_S = 0.01


async def bare_cycle_cpu_s(url: str, wall_s: float) -> float:
    tags = emulator_tags(["cB"], ["d"])
    read = [*tags.status.values(), tags.measurements["cB"], tags.applied["d"], tags.outputs["d"]]
    async with Client(url, timeout=30, watchdog_intervall=3600) as client:
        index = await client.get_namespace_index(tags.namespace)

        def value_of(tag: Tag | None) -> dict[str, object]:
            assert tag is not None
            node_id = ua.NodeId.from_string(f"ns={index};{tag.node}")
            return {"NodeId": node_id, "AttributeId": ua.AttributeIds.Value}

        reading = ua.ReadParameters(NodesToRead=[ua.ReadValueId(**value_of(n)) for n in read])
        command, heartbeat = (
            ua.WriteValue(**value_of(tag), Value=ua.DataValue(ua.Variant(0.57), StatusCode=None))
            for tag in (tags.outputs["d"], tags.heartbeat)
        )
        writing = ua.WriteParameters([command, heartbeat])
        pacer, cycles = Pacer(PERIOD_WALL_S, time.monotonic()), 0
        ends, began_cpu_s = time.monotonic() + wall_s, time.process_time()
        while time.monotonic() < ends:
            plant_time, *_ = await client.uaclient.read(reading)
            heartbeat.Value = ua.DataValue(plant_time.Value, StatusCode=None)
            await client.uaclient.write(writing)
            cycles += 1
            pacer.advance(time.monotonic())
            await asyncio.sleep(pacer.deadline - time.monotonic())
        return (time.process_time() - began_cpu_s) / cycles


def run(quick: bool) -> list[Figure]:
    rounds, wall_s = (1, 1.0) if quick else (5, 6.0)
    ours, bare = [], []
    silence_asyncua()
    with rig_at(PERIOD_WALL_S) as rig, rig_at(PERIOD_WALL_S) as other:
        plant = other.start("plant")
        control = processes(rig.up())["control"]
        plant.wait_for_port(other.plant_port)
        other.read_plant("Status.Speed")
        gc.freeze()
        for _ in range(rounds):
            tally, began_cpu_s = Tally(rig), cpu_s(control)
            bare.append(asyncio.run(bare_cycle_cpu_s(other.plant_url, wall_s)))
            ours.append((cpu_s(control) - began_cpu_s) / tally.read()[0])
    ratio = statistics.median(a / b for a, b in zip(ours, bare, strict=True))
    absolute = (
        f"{1e6 * statistics.median(ours):.0f} µs, bare {1e6 * statistics.median(bare):.0f} µs"
    )
    return [Figure("CPU for a cycle", ratio, "×", Target("≤", 1.1), absolute)]
