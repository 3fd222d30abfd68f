"""Joins the proxies to a guarded OPC UA server."""

import asyncio
import reprlib
import socket
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial

from asyncua import ua

from controller_service.station.alarms import Transition
from controller_service.station.history.queries import HistoryQueries
from controller_service.station.proxy import LoopProxy
from controller_service.station.scada import alarms
from controller_service.station.scada.catalog import TICK_WALL_S, controller_catalog, split_id
from controller_service.station.scada.history import HistoryReader
from controller_service.station.scada.loop_tags import LoopTags
from reactor_core.access import Credentials
from reactor_core.opcua.catalog import Catalog, Status, Value
from reactor_core.opcua.server.events import Emit, UaEvent
from reactor_core.opcua.server.handler import CallRefusedError, Client, Handler, WriteRequest
from reactor_core.opcua.server.monitoring import MonitoredItems
from reactor_core.opcua.server.security import Authenticator
from reactor_core.opcua.server.serving import guarded_server
from reactor_core.opcua.server.values import TagValues
from reactor_core.system.network import Endpoint


async def serve_scada(
    proxies: Mapping[str, LoopProxy],
    queries: HistoryQueries,
    endpoint: Endpoint,
    bound: socket.socket,
    credentials: Credentials | None,
    on_ready: Callable[[], None],
) -> None:
    """Serve until cancelled."""
    catalog = controller_catalog(proxy.setup for proxy in proxies.values())
    authenticator = Authenticator(credentials, credentials.controller) if credentials else None
    open_station = partial(_Station, proxies, queries, catalog)
    async with guarded_server(
        catalog, endpoint, bound, open_station, authenticator=authenticator
    ) as station:
        on_ready()
        await station.run()


class _Station(Handler):
    standard_methods = alarms.METHODS
    writes_items_in_turn = True

    def __init__(
        self,
        proxies: Mapping[str, LoopProxy],
        queries: HistoryQueries,
        catalog: Catalog,
        values: TagValues,
        emit: Emit,
    ) -> None:
        self._loops = {name: LoopTags(proxy, values) for name, proxy in proxies.items()}
        self._wanted: set[str] = set()
        """The tags that may be monitored. Only those are kept up to date."""
        self._history = HistoryReader(queries, {tag.id for tag in catalog.tags if tag.has_history})
        self._values = values
        self._emit = emit
        self._unsent: deque[UaEvent] = deque()

    async def run(self) -> None:
        with ExitStack() as subscriptions:
            for name, tags in self._loops.items():
                listener = partial(self._alarm_changed, name)
                subscriptions.callback(tags.proxy.alarms.transitions.subscribe(listener))
            while True:
                self._wanted = set(filter(self._values.is_monitored, self._wanted))
                await self._refresh(self._wanted)
                await self._values.notify()
                await self._send_events()
                await asyncio.sleep(TICK_WALL_S)

    async def before_read(self, tag_ids: Sequence[str]) -> None:
        self._wanted.update(tag_ids)
        await self._refresh(tag_ids)

    async def _refresh(self, tag_ids: Iterable[str]) -> None:
        by_loop: dict[LoopTags, list[str]] = {}
        for tag_id in tag_ids:
            by_loop.setdefault(self._loop_of(tag_id), []).append(tag_id)
        for tags, own in by_loop.items():
            await tags.refresh(own)

    async def write(self, request: WriteRequest) -> Mapping[str, Status]:
        for tag_id, reason in request.reasons.items():
            verb = f"write {reprlib.repr(request.offered[tag_id])} to"
            await self._loop_of(tag_id).refuse(request.client, verb, tag_id, reason)
        statuses = {
            tag_id: await self._loop_of(tag_id).write(request.client, tag_id, value)
            for tag_id, value in request.values.items()
        }
        return {tag: status for tag, status in statuses.items() if status != ua.StatusCodes.Good}

    async def call(self, client: Client, method_id: str, arguments: Sequence[Value]) -> None:
        raise CallRefusedError(ua.StatusCodes.BadMethodInvalid, "the catalog has no methods")

    def disconnected(self, client: Client) -> None:
        """A client holds nothing here."""

    async def read_history(self, params: ua.HistoryReadParameters) -> list[ua.HistoryReadResult]:
        return await self._history.read(params)

    async def call_standard(
        self, client: Client, request: ua.CallMethodRequest, own: Mapping[int, MonitoredItems]
    ) -> Status:
        if request.MethodId == alarms.ACKNOWLEDGE:
            return await alarms.acknowledge(self._loops, client, request)
        await self._send_events()  # or older states would follow the refreshed ones
        return alarms.refresh(self._loops, request, own)

    def _loop_of(self, tag_id: str) -> LoopTags:
        return self._loops[split_id(tag_id)[0]]

    def _alarm_changed(self, loop: str, transition: Transition) -> None:
        self._unsent.append(alarms.condition_event(loop, transition.definition, transition.state))

    async def _send_events(self) -> None:
        while self._unsent:
            await self._emit(self._unsent.popleft())
