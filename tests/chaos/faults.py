"""The kinds of fault. Each starts its fault, lets it last, and returns at the moment it ends."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from datetime import datetime
from functools import partial
from typing import NamedTuple

import psutil

from tests.chaos import nuisances
from tests.chaos.stage import until
from tests.support.services import is_running


async def kill_emulator(stage, random, wall_s):
    stage.processes()["emulator"].kill()
    await asyncio.sleep(wall_s / 2)
    await stage.start_plant()


async def kill_station(stage, random, wall_s):
    stage.processes()["station"].kill()
    await asyncio.sleep(wall_s / 2)
    await stage.start_station()


async def kill_control(stage, random, wall_s):
    """The station is to replace it, so the time to come back includes the start of a process."""
    control = stage.processes()["control"]
    control.kill()
    await until(lambda: not is_running(control), "the control process to die")


async def freeze(name, stage, random, wall_s):
    """Some freezes are long enough for the station to replace its control process."""
    process = stage.processes()[name]
    process.suspend()
    ends_at = time.monotonic() + wall_s * random.choice([1, 1, 2])
    try:
        await until(lambda: time.monotonic() > ends_at or not is_running(process), "the thaw")
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.resume()


async def disturb_link(disturb, stage, random, wall_s):
    disturb(stage.proxy, random)
    await asyncio.sleep(wall_s)
    stage.proxy.restore()


def _delay(proxy, random):
    proxy.delay_wall_s = random.uniform(0.02, 0.7)


def _hold(directions, proxy, random):
    proxy.hold(random.choice(directions))


async def step_clock(stage, random, wall_s):
    stage.clock.step(random.choice([-1, 1]) * random.choice([30, 3600, 400 * 86400]))

    def shows_the_new_time():
        utc = stage.state["utc"] and datetime.fromisoformat(stage.state["utc"]).timestamp()
        return utc and abs(time.time() + stage.clock.offset_s - utc) < 5

    await until(shows_the_new_time, "samples stamped with the new time")
    await asyncio.sleep(wall_s)


async def fill_disk(stage, random, wall_s):
    def is_alarmed():
        return any(a["id"] == "storage_failure" and a["active"] for a in stage.state["alarms"])

    station = stage.processes()["station"]
    limits = station.rlimit(psutil.RLIMIT_FSIZE)
    station.rlimit(psutil.RLIMIT_FSIZE, (0, limits[1]))
    try:
        await until(is_alarmed, "the storage alarm", timeout_wall_s=2)
        await asyncio.sleep(wall_s)
    finally:
        station.rlimit(psutil.RLIMIT_FSIZE, limits)
    await until(lambda: not is_alarmed(), "the storage alarm to clear")


async def slow_law(stage, random, wall_s):
    timing = stage.state["timing"]
    stage.sabotage(f"slow {timing['period_wall_s'] + random.uniform(0.1, 0.3)}")
    await until(lambda: stage.state["timing"]["missed"] > timing["missed"], "a missed sample")
    await asyncio.sleep(wall_s)
    stage.sabotage("")


async def break_law(how, stage, random, wall_s):
    stage.sabotage(how)
    await until(lambda: stage.state["actual_mode"] == "failsafe", "failsafe")
    await asyncio.sleep(wall_s / 4)
    stage.sabotage("")


async def pester(reads, stage, random, wall_s):
    async with contextlib.AsyncExitStack() as clients:
        for url in (stage.live.plant_url, stage.scada_url) * 2:
            await clients.enter_async_context(nuisances.opcua_client(url, reads))
        for route in ("stream", "history?format=csv") * 4:
            client = nuisances.http_client(stage.live.http_port, route, reads)
            await clients.enter_async_context(client)
        await asyncio.sleep(wall_s)


class Kind(NamedTuple):
    inject: Callable
    is_harmless: bool = False
    """Control must go on through it."""
    needs_saboteur: bool = False
    latches: bool = False
    """The loop must end in failsafe."""


_broken = partial(Kind, needs_saboteur=True, latches=True)

KINDS = {
    "kill-emulator": Kind(kill_emulator),
    "kill-station": Kind(kill_station),
    "kill-control": Kind(kill_control),
    "freeze-emulator": Kind(partial(freeze, "emulator")),
    "freeze-station": Kind(partial(freeze, "station"), is_harmless=True),
    "freeze-control": Kind(partial(freeze, "control")),
    "delay-traffic": Kind(partial(disturb_link, _delay)),
    "hold-traffic": Kind(partial(disturb_link, partial(_hold, ["requests", "answers"]))),
    "hold-write": Kind(partial(disturb_link, partial(_hold, ["writes"]))),
    "cut-traffic": Kind(partial(disturb_link, lambda proxy, _: proxy.cut())),
    "step-clock": Kind(step_clock, is_harmless=True),
    "fill-disk": Kind(fill_disk, is_harmless=True),
    "slow-law": Kind(slow_law, is_harmless=True, needs_saboteur=True),
    "hanging-law": _broken(partial(break_law, "hang")),
    "blocking-law": _broken(partial(break_law, "block")),
    "raising-law": _broken(partial(break_law, "raise")),
    "nan-law": _broken(partial(break_law, "nan")),
    "vanishing-clients": Kind(partial(pester, True), is_harmless=True),
    "deaf-clients": Kind(partial(pester, False), is_harmless=True),
}
