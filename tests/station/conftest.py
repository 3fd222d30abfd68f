import asyncio
import time
from contextlib import closing
from dataclasses import replace

import httpx
import pytest

from controller_service.config import HistoryConfig
from controller_service.runtime.messages import Report, Timing
from controller_service.station.history.historian import Historian
from controller_service.station.proxy import watch
from controller_service.station.service import ServedLoop, open_proxies
from controller_service.station.store import SettingsStore
from controller_service.station.web import build_app
from reactor_core.signals import Quality, Reading
from tests.support.loops import ClosedLoop, loop_setup


class Station:
    """A proxy with its databases and routes. The test plays the control process."""

    def __init__(self, folder, runner, setups, **limits):
        self.run = runner.run
        self.store = SettingsStore(folder)
        self.historian = Historian(folder, HistoryConfig(**limits))
        loops = [ServedLoop(setup, "") for setup in setups or [loop_setup()]]
        self.proxies = self.run(open_proxies(loops, self.store, self.historian))
        self.proxy = next(iter(self.proxies.values()))
        self.app = build_app(self.proxies, asyncio.Event(), self.historian)
        self._http = httpx.AsyncClient(
            transport=httpx.ASGITransport(self.app), base_url="http://127.0.0.1"
        )
        self._record = ClosedLoop().step()
        self._began = time.monotonic()

    def record(self, cB=1.0, quality=Quality.GOOD, **changes):
        return replace(self._record, **{"measurements": {"cB": Reading(cB, quality)}} | changes)

    def report(self, record, after_wall_s=None, cycles=0, missed=0):
        at = time.monotonic() if after_wall_s is None else self._began + after_wall_s
        timing = Timing(0.06, cycles, missed)
        self.proxy.receive(Report("reactor", record, 10.0, timing, time.time(), at))

    def request(self, method, path, expect=200, **options):
        response = self.run(self._http.request(method, path, **options))
        assert response.status_code == expect, response.text
        return response

    def get(self, route, expect=200, **params):
        return self.request("GET", f"/api/v1/{route}", expect, params=params)

    def put(self, route, expect=200, **body):
        return self.request("PUT", f"/api/v1/loops/{self.proxy.name}/{route}", expect, json=body)

    def wait_for_alarm(self, alarm_id, words):
        """Run the proxy's own watch until it raises this alarm, with these words."""

        async def raised():
            watching = asyncio.create_task(watch([self.proxy]))
            async with asyncio.timeout(30):
                states = self.proxy.alarms.states
                while not (states[alarm_id].active and words in states[alarm_id].detail):
                    await self.proxy.changed()
            watching.cancel()

        self.run(raised())

    def close(self):
        self.historian.close()
        self.store.close()


@pytest.fixture
def open_station(tmp_path):
    """Each call closes the last station and starts another on the same folder, after `between`."""
    opened = []

    def start(*setups, between=lambda: None, **limits):
        while opened:
            opened.pop().close()
        between()
        opened.append(Station(tmp_path, runner, setups, **limits))
        return opened[0]

    with closing(asyncio.Runner()) as runner:
        yield start
        while opened:
            opened.pop().close()


@pytest.fixture
def station(open_station):
    return open_station()
