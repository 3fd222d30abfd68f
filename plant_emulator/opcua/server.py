"""A live process behind a guarded OPC UA server."""

import socket
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager

from plant_emulator.opcua.catalog import plant_catalog
from plant_emulator.opcua.methods import METHODS
from plant_emulator.opcua.tags import PlantTags, Writes
from plant_emulator.service import LiveProcess
from reactor_core.access import Credentials
from reactor_core.errors import ReactorLoopError
from reactor_core.opcua import plant_tags as ids
from reactor_core.opcua.catalog import Status, Value
from reactor_core.opcua.server.handler import Client, Handler, WriteRequest
from reactor_core.opcua.server.security import Authenticator
from reactor_core.opcua.server.serving import guarded_server
from reactor_core.opcua.server.values import TagValues
from reactor_core.system.network import Endpoint


@asynccontextmanager
async def opcua_face(
    live: LiveProcess, endpoint: Endpoint, bound: socket.socket, credentials: Credentials | None
) -> AsyncIterator[TagValues]:
    """Serve for the length of the block. Whoever ticks calls `notify` on what it yields."""
    async with guarded_server(
        plant_catalog(live.process.plant),
        endpoint,
        bound,
        lambda values, _: _Emulator(live, values),
        authenticator=Authenticator(credentials, credentials.plant) if credentials else None,
    ) as emulator:
        await emulator.values.update({ids.LAST_REFUSAL: ""})
        await live.show_present()
        yield emulator.values


class _Emulator(Handler):
    def __init__(self, live: LiveProcess, values: TagValues) -> None:
        self._live = live
        self.values = values
        self._writes = Writes(live)
        live.viewers.append(PlantTags(live, values).refresh)

    async def before_read(self, tag_ids: Sequence[str]) -> None:
        await self._live.show_present()

    async def write(self, request: WriteRequest) -> Mapping[str, Status]:
        async with self._live.change():
            return self._writes.apply(request)

    async def call(
        self, client: Client, method_id: str, arguments: Sequence[Value]
    ) -> Value | None:
        try:
            async with self._live.change(client):
                return await METHODS[method_id](self._live, *arguments)
        except ReactorLoopError as error:
            # A status code cannot say why. Escaped, since the reason may quote a broken text.
            reason = f"{method_id}: {error}".encode(errors="backslashreplace").decode()
            await self.values.update({ids.LAST_REFUSAL: reason})
            raise

    def disconnected(self, client: Client) -> None:
        self._live.process.watchdog.release(client)
