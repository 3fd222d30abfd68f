"""A shipped rig, live: a witness in its reactor, a proxy in its link and a watch on its API."""

import asyncio
import contextlib
import json
import shutil
import time
import tomllib
from pathlib import Path
from typing import NamedTuple

import httpx
import psutil
import tomli_w
from asyncua import Client, ua

from controller_service.rig import load_loops
from controller_service.station.scada import catalog
from plant_emulator.config import load_plant
from reactor_core.opcua import plant_tags
from reactorloop.rigs import find_rig
from tests.chaos import parts
from tests.chaos.clock import SteppedClock
from tests.chaos.proxy import Proxy
from tests.support.services import LiveRig, free_port, is_running
from tests.support.waiting import TIMEOUT_WALL_S

LOOP = "/api/v1/loops/reactor"
SABOTAGED = "sabotaged"
_POLL_WALL_S = 0.05
_PARTS = """
from tests.chaos.parts import {mixin}
from {base.__module__} import {base.__name__} as Base

class Part({mixin}, Base): ...
"""


class Step(NamedTuple):
    """One integration step, as the witness logged it."""

    run: int
    at: float
    start_s: float
    inputs: list[float]
    true_values: list[float]


class Status(NamedTuple):
    """What one of the controller's interfaces said."""

    source: str
    asked_at: float
    answered_at: float
    says_good: bool


class GaveUpError(Exception):
    pass


async def until(condition, what, timeout_wall_s=TIMEOUT_WALL_S):
    deadline = time.monotonic() + timeout_wall_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise GaveUpError(f"gave up waiting for {what}")
        await asyncio.sleep(0.01)
    return result


class Stage:
    """Every time that ends in `at` is on the monotonic clock, which all processes share."""

    def __init__(self, folder, rig, has_watchdog):
        shipped = find_rig(rig)
        self.plant_setup, (self.loop_setup,) = load_plant(shipped), load_loops(shipped)
        self.live = LiveRig(folder, shutil.copytree(shipped, folder / rig))
        self.clock = SteppedClock(folder)
        self.proxy = Proxy(self.live.plant_port)
        self.http = httpx.AsyncClient(base_url=self.live.url, timeout=30, trust_env=False)
        self.scada_url = f"opc.tcp://127.0.0.1:{self.live.scada_port}"
        self.statuses, self.steps = [], []
        self.state, self.state_asked_at = None, 0.0
        self._proxy_port = free_port()
        self._ever_started = set()
        self._steps_read = 0
        self._environment = {
            "PYTHONPATH": f"{Path(__file__).parents[2]}:{folder}",
            **self.clock.environment,
        }
        self._write_parts(has_watchdog)
        self.sabotage("")
        (folder / parts.STEPS_FILE).touch()

    def _write_parts(self, has_watchdog):
        folder, rig, loop = self.live.folder, self.live.rig, self.loop_setup
        plant, law = self.plant_setup.plant, loop.designs[loop.config.design].law
        for mixin, part in (("Witness", plant), ("Saboteur", law)):
            (folder / f"with_{mixin}.py").write_text(_PARTS.format(mixin=mixin, base=type(part)))
        config = tomllib.loads((rig / "plant.toml").read_text()) | {"model": "with_Witness:Part"}
        config |= {} if has_watchdog else {"watchdog_s": 1e9}
        (rig / "plant.toml").write_text(tomli_w.dumps(config))
        design = json.loads((rig / f"designs/{loop.config.design}.json").read_text())
        design["law"] = "with_Saboteur:Part"
        (rig / f"designs/{SABOTAGED}.json").write_text(json.dumps(design))

    @contextlib.asynccontextmanager
    async def running(self):
        server = await asyncio.start_server(self.proxy.serve, "127.0.0.1", self._proxy_port)
        watches = [asyncio.create_task(watch()) for watch in (self._watch_rest, self._watch_opcua)]
        try:
            with self.live:
                await asyncio.gather(self.start_plant(), self.start_station())
                await until(lambda: self.state["actual_mode"] == "auto", "the loop to start")
                yield self
                for watch in filter(asyncio.Task.done, watches):
                    watch.result()
        finally:
            for watch in watches:
                watch.cancel()
            await asyncio.wait(watches)
            await self.http.aclose()
            self.proxy.cut()
            server.close()

    async def start_plant(self):
        """Returns when the reactor runs."""
        self.live.plant = self.live.start("plant", env=self._environment)
        run = self.live.plant.process.pid
        await until(lambda: self.read_steps() and self.steps[-1].run == run, "the emulator")

    async def start_station(self):
        """Returns when it answers."""
        began_at, url = time.monotonic(), f"opc.tcp://127.0.0.1:{self._proxy_port}"
        self.live.controller = self.live.start(
            "controller", f"--plant-url={url}", env=self._environment
        )
        await until(lambda: self.state_asked_at > began_at, "the station")

    def processes(self):
        """By name. It also remembers them, so that `orphans` can look for them later."""
        plant, station = (
            psutil.Process(s.process.pid) for s in (self.live.plant, self.live.controller)
        )
        children = list(filter(is_running, station.children(recursive=True)))
        self._ever_started |= {plant, station, *children}
        return {"emulator": plant, "station": station, "control": next(reversed(children), None)}

    def orphans(self):
        wanted = set(self.processes().values())
        self._ever_started = {p for p in self._ever_started if p.is_running() and is_running(p)}
        return self._ever_started - wanted

    def sabotage(self, words):
        draft = self.live.folder / "draft"
        draft.write_text(words)
        draft.replace(self.live.folder / parts.SABOTAGE_FILE)

    def read_steps(self):
        with (self.live.folder / parts.STEPS_FILE).open("rb") as file:
            file.seek(self._steps_read)
            for line in (line for line in file if line.endswith(b"\n")):
                self.steps.append(Step(*json.loads(line)))
                self._steps_read += len(line)
        return self.steps

    async def first_sample_s(self, mode, after):
        """By the history: the plant time of the first sample in this mode after a state."""
        deadline = time.monotonic() + TIMEOUT_WALL_S
        while time.monotonic() < deadline:
            answer = await self.http.get(f"{LOOP}/history", params={"from": after["utc"]})
            for row in answer.raise_for_status().json()["rows"]:
                is_later = row["run"] == after["run"] and row["time_s"] > after["time_s"]
                if is_later and row["actual_mode"] == mode:
                    return row["time_s"]
            await asyncio.sleep(_POLL_WALL_S)
        raise GaveUpError(f"gave up waiting for a sample in {mode} in the history")

    @contextlib.asynccontextmanager
    async def plant_nodes(self):
        """Straight to the emulator, past the proxy. It gives a function that finds a tag."""
        async with Client(self.live.plant_url, timeout=30, watchdog_intervall=30) as client:
            index = await client.get_namespace_index(plant_tags.NAMESPACE)
            yield lambda name: client.get_node(f"ns={index};s={name}")

    def _note(self, source, asked_at, says_good):
        self.statuses.append(Status(source, asked_at, time.monotonic(), says_good))

    async def _watch_rest(self):
        while True:
            with contextlib.suppress(httpx.TransportError):
                asked_at = time.monotonic()
                state = (await self.http.get(LOOP)).raise_for_status().json()
                self.state, self.state_asked_at = state, asked_at
                qualities = [each["quality"] for each in state["measurements"].values()]
                says_good = "good" in qualities or state["actual_mode"] != "offline"
                self._note("the loop's state", asked_at, says_good)
                asked_at = time.monotonic()
                is_ready = (await self.http.get("/readyz")).is_success
                self._note("/readyz", asked_at, is_ready)
            await asyncio.sleep(_POLL_WALL_S)

    async def _watch_opcua(self):
        tag = f"reactor.Measurements.{next(iter(self.loop_setup.measurements))}"
        while True:
            with contextlib.suppress(OSError, ua.UaError):
                async with Client(self.scada_url, timeout=30, watchdog_intervall=3600) as client:
                    index = await client.get_namespace_index(catalog.NAMESPACE)
                    node = client.get_node(f"ns={index};s={tag}")
                    while True:
                        asked_at = time.monotonic()
                        code = (await node.read_data_value(raise_on_bad_status=False)).StatusCode
                        self._note(tag, asked_at, code.is_good())
                        await asyncio.sleep(2 * _POLL_WALL_S)
            await asyncio.sleep(5 * _POLL_WALL_S)
