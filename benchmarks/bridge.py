"""The delay that the bridge adds at 20 ms, from a sample of the plant to the input that answers.

The PLC is node-opcua's server with a scan of 1 ms, and its output is the time of the sample that it
has. The emulator's own timestamps say when that output arrived, so the bridge's word is not taken.
"""

import asyncio
import tempfile
from pathlib import Path
from random import Random

import numpy as np

from benchmarks.figures import Figure, Target, require
from reactor_core.opcua import plant_tags as ids
from reactor_core.system.logs import silence_asyncua
from reactorloop.emulator.remote import connect
from tests.interop.bridged import bridged
from tests.support.services import LiveRig

PERIOD_WALL_S = 0.02
ECHO_MODULUS_S = 3
WARM_UP_WALL_S = 2


async def delays_and_ages_s(url: str, count: int) -> list[tuple[float, float]]:
    """Of the input at random moments: how late it came, and how old its sample is by now."""
    found, random = [], Random(1)
    async with connect(url) as remote:
        await asyncio.sleep(WARM_UP_WALL_S)
        for _ in range(count):
            await asyncio.sleep(random.uniform(1, 4) * PERIOD_WALL_S)
            now, command = (await remote.read([ids.TIME, ids.command("d")])).values()
            age_s = (now.Value.Value - command.Value.Value) % ECHO_MODULUS_S
            held_s = (now.SourceTimestamp - command.SourceTimestamp).total_seconds()
            require(held_s < 1, "the bridge has stopped writing")
            found.append((age_s - held_s, age_s))
    return found


def run(quick: bool) -> list[Figure]:
    silence_asyncua()
    with tempfile.TemporaryDirectory() as folder, LiveRig(Path(folder), speed=1) as rig:
        rig.start_plant()
        with bridged("echo.js", rig) as bridge:
            found = asyncio.run(delays_and_ages_s(rig.plant_url, 20 if quick else 600))
        own_report = bridge.log.splitlines()[-1].partition(": ")[2]
    delays_s, ages_s = np.transpose(found)

    def figure(measure: str, wall_s: float, target: Target | None, note: str = "") -> Figure:
        absolute = f"{1000 * wall_s:.1f} ms{note}"
        return Figure(measure, wall_s / PERIOD_WALL_S, "periods", target, absolute)

    return [
        figure("median delay", np.median(delays_s), Target("<", 1), f"; it says: {own_report}"),
        figure("p99 delay", np.percentile(delays_s, 99), Target("<", 1)),
        figure("mean age of the input, with its hold", np.mean(ages_s), None),
    ]
