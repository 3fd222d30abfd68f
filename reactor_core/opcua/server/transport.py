"""Connections: served from a socket that is already bound, with bounded buffers."""

import asyncio
import socket
from typing import cast

from asyncua.common.connection import TransportLimits
from asyncua.server.binary_server_asyncio import BinaryServer, OPCUAProtocol
from asyncua.server.internal_server import InternalServer
from typing_extensions import override

from reactor_core.opcua.corrections import corrects
from reactor_core.opcua.server.security import Authenticator, GuardedProcessor
from reactor_core.opcua.server.session import GuardedSession

MAX_MESSAGE_BYTES = 4 * 2**20
_CHUNK_BYTES = 65_535


@corrects("_server", "_policies", "_close_task_loop")
class Listener(BinaryServer):
    def __init__(
        self, server: InternalServer, bound: socket.socket, authenticator: Authenticator | None
    ) -> None:
        chunks = MAX_MESSAGE_BYTES // _CHUNK_BYTES + 1
        limits = TransportLimits(_CHUNK_BYTES, _CHUNK_BYTES, chunks, MAX_MESSAGE_BYTES)
        host, port = bound.getsockname()[:2]
        super().__init__(server, host, port, limits)
        self._socket = bound
        self._authenticator = authenticator

    @override
    async def start(self) -> None:
        loop = asyncio.get_running_loop()
        self._server = await loop.create_server(self._make_protocol, sock=self._socket)
        self.cleanup_task = asyncio.create_task(self._close_task_loop())

    @override
    async def stop(self) -> None:
        if self._server:
            self._server.close()
        for transport in self.iserver.asyncio_transports:
            transport.abort()  # `close` would wait for a client that does not read
        await asyncio.sleep(0)  # lets each connection see its end
        await super().stop()

    @override
    def _make_protocol(self) -> OPCUAProtocol:
        connection = _Connection(
            self.iserver, self._policies, self.clients, self.closing_tasks, self.limits
        )
        connection.authenticator = self._authenticator
        return connection


@corrects("_buffer", "processor")
class _Connection(OPCUAProtocol):
    authenticator: Authenticator | None

    @override
    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        # asyncio leaves Nagle's algorithm on for a socket that it did not make itself.
        transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        cast(asyncio.Transport, transport).set_write_buffer_limits(high=2 * MAX_MESSAGE_BYTES)
        super().connection_made(transport)
        if self.processor:  # there is none past the limit on connections
            self.processor = GuardedProcessor(
                self.iserver, transport, self.limits, self.authenticator
            )
            self.processor.set_policies(self.policies)  # type: ignore[no-untyped-call]

    @override
    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        if len(self._buffer) > MAX_MESSAGE_BYTES:
            self._drop()

    @override
    def pause_writing(self) -> None:
        """The client asks and does not read the answers."""
        self._drop()

    @override
    def connection_lost(self, ex: BaseException | None) -> None:
        super().connection_lost(ex)
        session = self.processor and self.processor.session
        if isinstance(session, GuardedSession) and session.connection is self.processor:
            session.report_gone()  # one with subscriptions outlives its connection

    def _drop(self) -> None:
        if self.transport:
            self.transport.abort()
