"""The clients that load a live rig. Each works until it is cancelled, and counts what it got."""

import asyncio
import contextlib
import itertools
from collections import Counter
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
from typing import Any

import httpx
from asyncua import Client, Node, ua

from controller_service.station.scada import catalog
from reactor_core.opcua import plant_tags
from reactor_core.system.logs import silence_asyncua
from tests.support.services import LiveRig

LOOP = "/api/v1/loops/reactor"
_TIMEOUT_WALL_S = 60
_PUBLISH_EVERY_MS = 100
_PLANT_TAGS = (plant_tags.TIME, plant_tags.measurement("cB"), plant_tags.applied("d"))
_SCADA_TAGS = tuple(
    f"reactor.{name}"
    for name in ("Measurements.cB", "Setpoints.cB", "Outputs.d", "ActualMode", "Timing.cycles")
)


class Clients:
    def __init__(self, rig: LiveRig) -> None:
        silence_asyncua()
        self.counts: Counter[str] = Counter()
        self._rig = rig
        self._servers = (
            (rig.plant_url, plant_tags.NAMESPACE, _PLANT_TAGS),
            (f"opc.tcp://127.0.0.1:{rig.scada_port}", catalog.NAMESPACE, _SCADA_TAGS),
        )

    def __str__(self) -> str:
        return ", ".join(f"{count} {what}" for what, count in sorted(self.counts.items()))

    async def flood(self) -> None:
        """Small requests, flat out. On a bare socket, so that the server is the slower side."""
        reader, writer = await asyncio.open_connection("127.0.0.1", self._rig.http_port)
        with contextlib.closing(writer):
            while True:
                writer.write(f"GET {LOOP} HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n".encode())
                head = (await reader.readuntil(b"\r\n\r\n")).lower()
                await reader.readexactly(int(head.partition(b"content-length:")[2].split()[0]))
                self.counts["requests" if head.startswith(b"http/1.1 200") else "refusals"] += 1

    async def query_history(self) -> None:
        async with self._http() as http:
            while True:
                (await http.get(f"{LOOP}/history")).raise_for_status()
                self.counts["history queries"] += 1
                await asyncio.sleep(0.5)

    async def subscribe(self) -> None:
        async with self._subscribed():
            await asyncio.Event().wait()

    async def come_and_go(self) -> None:
        """Every other visitor to the OPC UA servers vanishes without closing its sessions."""
        for vanishes in itertools.cycle((False, True)):
            async with self._subscribed() as sessions, self._http() as http:
                for route in (LOOP, f"{LOOP}/history", "/api/v1/events", "/metrics"):
                    (await http.get(route)).raise_for_status()
                async with http.stream("GET", f"{LOOP}/stream") as stream:
                    stream.raise_for_status()
                    await asyncio.sleep(4)
                for session in sessions if vanishes else ():
                    session.disconnect_socket()
            self.counts["visits"] += 1

    def datachange_notification(self, node: Node, value: object, data: object) -> None:
        self.counts["notifications"] += 1

    def status_change_notification(self, status: ua.StatusChangeNotification) -> None:
        """asyncua calls it when a session is lost."""

    def _http(self) -> httpx.AsyncClient:
        return httpx.AsyncClient(base_url=self._rig.url, timeout=_TIMEOUT_WALL_S, trust_env=False)

    @contextlib.asynccontextmanager
    async def _subscribed(self) -> AsyncIterator[list[Client]]:
        """To the emulator and to the controller."""
        sessions = []
        try:
            for url, namespace, tags in self._servers:
                client = Client(url, _TIMEOUT_WALL_S, watchdog_intervall=_TIMEOUT_WALL_S)
                await client.connect()
                sessions.append(client)
                index = await client.get_namespace_index(namespace)
                subscription = await client.create_subscription(_PUBLISH_EVERY_MS, self)
                for tag in tags:
                    await subscription.subscribe_data_change(client.get_node(f"ns={index};s={tag}"))
            yield sessions
        finally:
            for client in sessions:
                with contextlib.suppress(ConnectionError, ua.UaError):
                    await client.disconnect()


async def during(measure: Callable[[], Any], clients: Iterable[Coroutine[Any, Any, None]]) -> Any:
    """The result of `measure`, which runs on a thread while the clients work."""
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(client) for client in clients]
        result = await asyncio.to_thread(measure)
        for task in tasks:
            task.cancel()
    return result
