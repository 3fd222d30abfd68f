"""A loop's tags on a real server, read and written by a test."""

import contextlib

from controller_service.loop.commands import initial_settings
from controller_service.loop.loop import Loop
from controller_service.loop.scanner import Scanner
from controller_service.runtime.driver import Driver
from reactor_core.errors import LinkError
from reactor_core.link.opcua import open_link
from reactor_core.opcua.client import Connector


class MappedPlant:
    def __init__(self, link, tags):
        self._link, self._tags, self._scanner = link, tags, Scanner(tags)

    async def scan(self, now=0.0):
        return self._scanner.scan(now, await self._link.read(self._scanner.addresses))

    async def write(self, **outputs):
        tags = [(self._tags.outputs[name], value) for name, value in outputs.items()]
        assert not await self._link.write({self._tags.address(t): t.to_raw(v) for t, v in tags})


@contextlib.asynccontextmanager
async def scanning(url, setup, login=None):
    driver = Driver(Loop(setup, initial_settings(setup)), 0.0)
    async with open_link(Connector(url, "test", 30, login)) as link:
        if problems := await link.inspect(driver.reads, driver.writes):
            raise LinkError("; ".join(problems.values()))
        yield MappedPlant(link, setup.tags)
