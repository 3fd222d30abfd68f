"""A client's session: its Reads, Writes and Calls pass through here on the way to the handler."""

import logging
from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession

from reactor_core.errors import BadInputError
from reactor_core.opcua.guard import ItemRefusedError, argument_values, written_value
from reactor_core.opcua.handler import CallRefusedError, Client, Handler, Status, WriteRequest
from reactor_core.opcua.monitoring import MonitoredItems
from reactor_core.opcua.nodes import our_id
from reactor_core.opcua.tags import Method, Tag, Value
from reactor_core.opcua.values import TagValues

MAX_ITEMS_PER_REQUEST = 10_000
PUBLISHING_INTERVAL_MS = (10.0, 30_000.0)

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Service:
    """What all the sessions of one server share."""

    tags: Mapping[str, Tag]
    methods: Mapping[str, Method]
    values: TagValues
    handler: Handler


class GuardedSession(InternalSession):
    def __init__(self, server: InternalServer, peer: Any, user: User, service: Service) -> None:
        super().__init__(server, server.aspace, server.subscription_service, peer, user, True)
        self.client = Client(f"{peer[0]}:{peer[1]}")
        self._service = service

    async def create_session(
        self, params: ua.CreateSessionParameters, sockname: tuple[str, int] | None = None
    ) -> ua.CreateSessionResult:
        result = await super().create_session(params, sockname)
        self._start_timeout_watchdog()  # asyncua would wait for an activation that may never come
        return result

    async def close_session(self, delete_subs: bool = True) -> None:
        self.report_gone()
        await super().close_session(delete_subs)

    def report_gone(self) -> None:
        if self.is_activated():
            self._service.handler.disconnected(self.client)

    async def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        _limit(params.NodesToRead)
        await self._service.handler.before_read()
        values = self.iserver.attribute_service.read(params)
        return [
            _coded(ua.StatusCodes.BadIndexRangeNoData) if item.IndexRange else value
            for item, value in zip(params.NodesToRead, values, strict=True)
        ]

    async def write(self, params: ua.WriteParameters) -> list[ua.StatusCode]:
        """No item is ever handed to asyncua, so nothing but a writable tag can change."""
        _limit(params.NodesToWrite)
        values: dict[str, Value] = {}
        refused: dict[str, Status] = {}
        verdicts: list[str | Status] = []
        for item in params.NodesToWrite:
            tag_id = our_id(item.NodeId) or ""
            try:
                values[tag_id] = written_value(self._target(tag_id, item), item)
                verdicts.append(tag_id)
            except ItemRefusedError as refusal:
                verdicts.append(refusal.status)
                if tag_id in self._service.tags:
                    refused[tag_id] = refusal.status
        is_intact = all(isinstance(verdict, str) for verdict in verdicts)
        request = WriteRequest(self.client, values, is_intact, refused)
        declined = await self._service.handler.write(request)
        accepted = {tag_id: value for tag_id, value in values.items() if tag_id not in declined}
        await self._service.values.update(accepted, restamp=accepted)
        good = ua.StatusCodes.Good
        return [_status(declined.get(v, good) if isinstance(v, str) else v) for v in verdicts]

    def _target(self, tag_id: str, item: ua.WriteValue) -> Tag:
        if item.AttributeId == ua.AttributeIds.Value and tag_id in self._service.tags:
            return self._service.tags[tag_id]
        node = self.aspace.get(item.NodeId)
        if node is None:
            raise ItemRefusedError(ua.StatusCodes.BadNodeIdUnknown)
        if item.AttributeId not in node.attributes:
            raise ItemRefusedError(ua.StatusCodes.BadAttributeIdInvalid)
        raise ItemRefusedError(ua.StatusCodes.BadNotWritable)

    async def call(self, params: list[ua.CallMethodRequest]) -> list[ua.CallMethodResult]:
        _limit(params)
        return [ua.CallMethodResult(_status(await self._call(request))) for request in params]

    async def _call(self, request: ua.CallMethodRequest) -> Status:
        method = self._service.methods.get(our_id(request.MethodId) or "")
        if request.ObjectId not in self.aspace:
            return ua.StatusCodes.BadNodeIdUnknown
        if method is None:
            return ua.StatusCodes.BadMethodInvalid
        try:
            arguments = argument_values(method, request.InputArguments or [])
            await self._service.handler.call(self.client, method.id, arguments)
        except (CallRefusedError, BadInputError) as error:
            _log.warning("Refused %s from %s: %s", method.id, self.client.address, error)
            if isinstance(error, CallRefusedError):
                return error.status
            return ua.StatusCodes.BadInvalidArgument
        return ua.StatusCodes.Good

    async def create_subscription(
        self,
        params: ua.CreateSubscriptionParameters,
        callback: Callable[..., Any],
        request_callback: Callable[..., Any] | None = None,
    ) -> ua.CreateSubscriptionResult:
        shortest, longest = PUBLISHING_INTERVAL_MS
        interval = min(max(shortest, params.RequestedPublishingInterval), longest)  # NaN: shortest
        params.RequestedPublishingInterval = ua.Duration(interval)
        result = await super().create_subscription(params, callback, request_callback)
        subscription = self.subscription_service.subscriptions[result.SubscriptionId]
        subscription.monitored_item_srv = MonitoredItems(subscription, self._service.tags)
        return result


def _limit(items: Sized | None) -> None:
    if not items:
        raise ServiceError(ua.StatusCodes.BadNothingToDo)
    if len(items) > MAX_ITEMS_PER_REQUEST:
        raise ServiceError(ua.StatusCodes.BadTooManyOperations)


def _status(status: Status) -> ua.StatusCode:
    return ua.StatusCode(ua.UInt32(status))


def _coded(status: Status) -> ua.DataValue:
    return ua.DataValue(StatusCode=_status(status))
