import asyncio
import threading
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import replace

import pytest

from controller_service.config import HistoryConfig
from controller_service.loop.commands import Command, initial_settings
from controller_service.loop.loop import Start
from controller_service.runtime.messages import Report, SettingsChanged, Timing
from controller_service.station.history.events import Actor
from controller_service.station.history.historian import Historian
from controller_service.station.history.queries import Period
from controller_service.station.proxy import LoopProxy
from controller_service.station.scada.server import serve_scada
from controller_service.station.store import SettingsStore
from reactor_core.system.network import LOOPBACK, Endpoint
from tests.emulator.peers import Background, Peer, free_port, wait_until
from tests.support.loops import ClosedLoop, loop_setup, with_config

RIGS = {"reactor": "vdv-isothermal", "tube": "tubular", "jacket": "vdv-jacketed"}
_NEVER_STALE_WALL_S = 3600


class Stage:
    """A proxy behind the server, with a real loop and plant that move only when the test says."""

    def __init__(self, name, store, historian, background):
        setup = with_config(loop_setup(RIGS[name]), name=name)
        self.proxy = LoopProxy(setup, initial_settings(setup), "", store, Start(), historian)
        self.closed_loop = ClosedLoop(setup, RIGS[name])
        self._historian, self._run = historian, background.run
        self.proxy.attach(lambda message: background.loop.call_soon(self._apply, message.command))

    def _apply(self, command):
        self.closed_loop.loop.command(command)
        self.proxy.receive(SettingsChanged(self.proxy.name, self.closed_loop.loop.settings()))

    def on_loop(self, action, *arguments):
        async def act():
            return action(*arguments)

        return self._run(act())

    def sample(self, utc=None, is_old=False, **changes):
        record = replace(self.closed_loop.step(), **changes)
        at = time.monotonic() + (-60 if is_old else _NEVER_STALE_WALL_S)
        report = Report(self.proxy.name, record, 10.0, Timing(0.06, 205, 3), utc or time.time(), at)
        self.on_loop(self.proxy.receive, report)
        return record

    def command(self, **parts):
        self._run(self.proxy.submit(Command(**parts)))

    def calm(self):
        self.sample()
        for alarm_id in self.proxy.alarms.standing():
            self.on_loop(self.proxy.alarms.acknowledge, alarm_id, Actor())

    def flush(self):
        self._run(self._historian.flush())

    def events(self, kind="command"):
        self.flush()
        return self._run(self._historian.queries.events(Period(), 10, kind=kind))


@pytest.fixture(scope="package")
def served(tmp_path_factory):
    folder, endpoint = tmp_path_factory.mktemp("scada"), Endpoint(LOOPBACK, free_port())
    with ExitStack() as resources:
        background = resources.enter_context(closing(Background()))
        store = resources.enter_context(closing(SettingsStore(folder)))
        historian = resources.enter_context(closing(Historian(folder, HistoryConfig())))
        bound = resources.enter_context(endpoint.listen("--scada-port"))
        stages = {name: Stage(name, store, historian, background) for name in RIGS}
        proxies = {name: stage.proxy for name, stage in stages.items()}
        ready, stop = threading.Event(), asyncio.Event()

        async def serve():
            server = serve_scada(proxies, historian.queries, endpoint, bound, None, ready.set)
            task = asyncio.create_task(server)
            task.add_done_callback(lambda _: stop.set())
            await stop.wait()
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task

        server = background.start(serve())
        wait_until(lambda: ready.is_set() or server.done())
        yield background, endpoint.port, stages
        background.loop.call_soon_threadsafe(stop.set)
        server.result(60)


@pytest.fixture
def stages(served):
    return served[2]


@pytest.fixture
def stage(stages):
    """The isothermal loop: in auto, at its first set-point and with no alarm standing."""
    stage = stages["reactor"]
    start = initial_settings(stage.proxy.setup)
    stage.command(mode="auto", design=start.design, setpoints=start.setpoints)
    stage.calm()
    return stage


@pytest.fixture
def peer(served):
    with Peer(*served[:2]) as peer:
        yield peer


@pytest.fixture
def other_peer(served):
    with Peer(*served[:2]) as peer:
        yield peer
