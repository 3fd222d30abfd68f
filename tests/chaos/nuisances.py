"""Clients that misbehave, on the stage's own servers."""

import asyncio
import contextlib
import socket

from asyncua import Client, ua

from tests.chaos.stage import LOOP

_UNREAD_REQUESTS = 100


class _Deaf:
    def datachange_notification(self, *_):
        pass

    def status_change_notification(self, _):
        pass


@contextlib.asynccontextmanager
async def opcua_client(url, reads):
    """Subscribes to every variable of ours, and leaves without a word."""
    client = Client(url, timeout=30, watchdog_intervall=3600)
    await client.connect()
    unanswered = []
    try:
        nodes = [node async for node in _variables(client.nodes.objects)]
        subscription = await client.create_subscription(10, _Deaf())
        await subscription.subscribe_data_change(nodes)
        if not reads:
            client.uaclient.protocol.transport.pause_reading()
            requests = (client.read_values(nodes) for _ in range(_UNREAD_REQUESTS))
            unanswered = list(map(asyncio.create_task, requests))
        yield
    finally:
        client.uaclient.protocol.transport.abort()
        for request in unanswered:
            request.cancel()
        await asyncio.gather(*unanswered, return_exceptions=True)
        client.disconnect_socket()
        with contextlib.suppress(OSError, ua.UaError):
            await client.disconnect()


async def _variables(folder):
    for child in await folder.get_children_descriptions():
        node = type(folder)(folder.session, child.NodeId)
        if child.NodeId.NamespaceIndex and child.NodeClass == ua.NodeClass.Variable:
            yield node
        elif child.TypeDefinition == ua.NodeId(ua.ObjectIds.FolderType):
            async for variable in _variables(node):
                yield variable


@contextlib.asynccontextmanager
async def http_client(port, route, reads):
    """Asks for an answer that is long or endless, and leaves in the middle of it."""
    end = socket.socket()
    end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
    end.connect(("127.0.0.1", port))
    reader, writer = await asyncio.open_connection(sock=end)
    try:
        writer.write(f"GET {LOOP}/{route} HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n".encode())
        if reads:
            await reader.readuntil(b"\r\n\r\n")
        else:
            writer.transport.pause_reading()
        yield
    finally:
        writer.transport.abort()
