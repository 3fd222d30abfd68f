"""The standard's own services beyond tags: history, and the methods of conditions."""

from collections.abc import Mapping

from asyncua import ua
from asyncua.server.internal_server import InternalServer

from reactor_core.access import Role
from reactor_core.opcua.events import Event
from reactor_core.opcua.handler import Client, Status
from reactor_core.opcua.monitoring import MonitoredItems


class StandardServices:
    """Offers none of them. A server that does derives from this."""

    methods: Mapping[ua.NodeId, Role] = {}
    """The standard methods that `call` carries out, each with the role that it requires."""

    def __init__(self, server: InternalServer) -> None:
        self._subscriptions = server.subscription_service.subscriptions

    async def read_history(self, params: ua.HistoryReadParameters) -> list[ua.HistoryReadResult]:
        status = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadHistoryOperationUnsupported))
        return [ua.HistoryReadResult(status) for _ in params.NodesToRead]

    async def call(
        self, client: Client, request: ua.CallMethodRequest, own: Mapping[int, MonitoredItems]
    ) -> Status:
        """`own` has the caller's subscriptions, by id."""
        return ua.StatusCodes.BadMethodInvalid

    async def emit(self, event: Event) -> None:
        for subscription in list(self._subscriptions.values()):
            if isinstance(items := subscription.monitored_item_srv, MonitoredItems):
                await items.report_event(event, items.event_items)
