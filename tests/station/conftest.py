import asyncio
import time
from contextlib import closing
from dataclasses import replace

import httpx
import pytest

from controller_service.config import HistoryConfig
from controller_service.loop.commands import initial_settings
from controller_service.loop.cycle import Start
from controller_service.messages import Report, Timing
from controller_service.station.desk import Desk
from controller_service.station.history.historian import Historian
from controller_service.station.rest.app import build_app
from controller_service.station.store import SettingsStore
from reactor_core.signals import Quality, Reading
from tests.support.loops import ClosedLoop, loop_setup


class Station:
    """A desk with its databases and routes. The test plays the control process."""

    def __init__(self, folder, runner, **limits):
        self.run = runner.run
        setup = loop_setup()
        self.store = SettingsStore(folder)
        self.historian = Historian(folder, HistoryConfig(**limits))
        self.desk = Desk(setup, initial_settings(setup), "", self.store, Start(), self.historian)
        self.app = build_app({"reactor": self.desk}, asyncio.Event(), self.historian)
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
        self.desk.receive(Report("reactor", record, 10.0, timing, time.time(), at))

    def request(self, method, path, expect=200, **options):
        response = self.run(self._http.request(method, path, **options))
        assert response.status_code == expect, response.text
        return response

    def get(self, route, expect=200, **params):
        return self.request("GET", f"/api/v1/{route}", expect, params=params)

    def close(self):
        self.historian.close()
        self.store.close()


@pytest.fixture
def open_station(tmp_path):
    """Each call closes the last station and starts another on the same folder."""
    opened = []

    def start(**limits):
        while opened:
            opened.pop().close()
        opened.append(Station(tmp_path, runner, **limits))
        return opened[0]

    with closing(asyncio.Runner()) as runner:
        yield start
        while opened:
            opened.pop().close()


@pytest.fixture
def station(open_station):
    return open_station()
