"""A client's session: its Reads, Writes and Calls pass through here on the way to the handler."""

import logging
import secrets
from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.server.internal_server import InternalServer
from typing_extensions import override

from reactor_core.access import User
from reactor_core.errors import BadInputError
from reactor_core.opcua.catalog import Method, Status, Value, Variable
from reactor_core.opcua.corrections import corrects
from reactor_core.opcua.server.browsing import BrowsePages
from reactor_core.opcua.server.guard import (
    ItemRefusedError,
    argument_values,
    lacking_role,
    written_value,
)
from reactor_core.opcua.server.handler import CallRefusedError, Client, Handler, WriteRequest
from reactor_core.opcua.server.nodes import access_level, our_id, status_code
from reactor_core.opcua.server.reading import judge_options, part_of, require_valid, stamped
from reactor_core.opcua.server.subscriptions import SubscribingSession
from reactor_core.opcua.server.values import TagValues

MAX_ITEMS_PER_REQUEST = 10_000
MAX_HISTORY_NODES = 100
_LONGEST_APPLICATION_NAME = 80

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Service:
    """What all the sessions of one server share."""

    tags: Mapping[str, Variable]
    methods: Mapping[str, Method]
    values: TagValues
    handler: Handler


@corrects("_start_timeout_watchdog", "auth_token")
class GuardedSession(SubscribingSession):
    def __init__(self, server: InternalServer, peer: Any, service: Service) -> None:
        super().__init__(server, peer, service.tags)
        self._service = service
        self._peer = peer
        self._client: Client | None = None
        self._certificate: bytes | None = None
        self._pages = BrowsePages()
        self.connection: object = None
        """The one that it was last activated on."""
        self._application = ""
        # asyncua counts its tokens up from 1000, and a token is what resumes a session.
        server.unregister_external_session(self)
        self.auth_token = ua.ByteStringNodeId(ua.ByteString(secrets.token_bytes(32)))
        server.register_external_session(self)

    @property
    def client(self) -> Client:
        if self._client is None:
            raise ServiceError(ua.StatusCodes.BadSessionNotActivated)
        return self._client

    def log_in(self, user: User, certificate: bytes | None) -> None:
        """A session stays with its first user and application, on whichever connection."""
        if self._client is None:
            self._client = Client(self._peer[0], self._peer[1], user, self._application)
            self._certificate = certificate
        elif certificate != self._certificate:
            raise ServiceError(ua.StatusCodes.BadSecurityChecksFailed)
        elif user != self._client.user:
            raise ServiceError(ua.StatusCodes.BadIdentityChangeNotSupported)

    @override
    async def create_session(
        self, params: ua.CreateSessionParameters, sockname: tuple[str, int] | None = None
    ) -> ua.CreateSessionResult:
        result = await super().create_session(params, sockname)
        name = (params.ClientDescription.ApplicationName.Text or "")[:_LONGEST_APPLICATION_NAME]
        self._application = "".join(filter(str.isprintable, name))  # it goes into logs
        self._start_timeout_watchdog()  # asyncua would wait for an activation that may never come
        return result

    @override
    async def close_session(self, delete_subs: bool = True) -> None:
        self.report_gone()
        await super().close_session(delete_subs)

    def report_gone(self) -> None:
        if self.is_activated():
            self._service.handler.disconnected(self.client)

    @override
    async def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        _limit(params.NodesToRead)
        require_valid(params.TimestampsToReturn)
        if not params.MaxAge >= 0:
            raise ServiceError(ua.StatusCodes.BadMaxAgeInvalid)
        await self._prepare(params.NodesToRead)
        values = self.iserver.attribute_service.read(params)
        return [
            _coded(status)
            if (status := judge_options(item))
            else stamped(
                part_of(self._as_seen(item, value), item.IndexRange), params.TimestampsToReturn
            )
            for item, value in zip(params.NodesToRead, values, strict=True)
        ]

    async def _prepare(self, items: Iterable[ua.ReadValueId]) -> None:
        service = self._service
        tag_ids = [tag for item in items if (tag := our_id(item.NodeId) or "") in service.tags]
        for tag_id in tag_ids:
            service.values.open(tag_id)
        await service.handler.before_read(tag_ids)

    def _as_seen(self, item: ua.ReadValueId, value: ua.DataValue) -> ua.DataValue:
        service, role = self._service, self.client.user.role
        if item.AttributeId == ua.AttributeIds.UserAccessLevel:
            if tag := service.tags.get(our_id(item.NodeId) or ""):
                return ua.DataValue(ua.Variant(access_level(tag, role), ua.VariantType.Byte))
        elif item.AttributeId == ua.AttributeIds.UserExecutable and value.Value != ua.Variant():
            method = service.methods.get(our_id(item.NodeId) or "")
            needed = method.caller if method else service.handler.standard_methods.get(item.NodeId)
            return ua.DataValue(ua.Variant(needed is not None and role.includes(needed)))
        return value

    @override
    async def create_monitored_items(
        self, params: ua.CreateMonitoredItemsParameters
    ) -> list[ua.MonitoredItemCreateResult]:
        await self._prepare(item.ItemToMonitor for item in params.ItemsToCreate or ())
        return await super().create_monitored_items(params)

    @override
    async def history_read(self, params: ua.HistoryReadParameters) -> list[ua.HistoryReadResult]:
        _limit(params.NodesToRead, MAX_HISTORY_NODES)
        require_valid(stamps := params.TimestampsToReturn)
        if stamps == ua.TimestampsToReturn.Neither:
            raise ServiceError(ua.StatusCodes.BadTimestampsToReturnInvalid)
        results = await self._service.handler.read_history(params)
        for index, item in enumerate(params.NodesToRead):
            if item.NodeId not in self.aspace:
                results[index] = ua.HistoryReadResult(status_code(ua.StatusCodes.BadNodeIdUnknown))
            elif status := judge_options(item):
                results[index] = ua.HistoryReadResult(status_code(status))
            elif isinstance(data := results[index].HistoryData, ua.HistoryData):
                parts = (part_of(value, item.IndexRange) for value in data.DataValues)
                data.DataValues = [stamped(value, stamps) for value in parts]
        return results

    @override
    async def browse(self, params: ua.BrowseParameters) -> list[ua.BrowseResult]:
        _limit(params.NodesToBrowse)
        if not params.View.ViewId.is_null():
            raise ServiceError(ua.StatusCodes.BadViewIdUnknown)
        return [
            self._pages.first(whole, asked.ResultMask, params.RequestedMaxReferencesPerNode)
            for asked, whole in zip(params.NodesToBrowse, await super().browse(params), strict=True)
        ]

    @override
    async def browse_next(self, parameters: ua.BrowseNextParameters) -> list[ua.BrowseResult]:
        _limit(points := parameters.ContinuationPoints)
        return [self._pages.next(point, parameters.ReleaseContinuationPoints) for point in points]

    @override
    async def write(self, params: ua.WriteParameters) -> list[ua.StatusCode]:
        """No item is ever handed to asyncua, so nothing but a writable tag can change."""
        _limit(items := params.NodesToWrite)
        if self._service.handler.writes_items_in_turn:
            return [status for item in items for status in await self._write([item])]
        return await self._write(items)

    async def _write(self, items: list[ua.WriteValue]) -> list[ua.StatusCode]:
        values: dict[str, Value] = {}
        refused: dict[str, Status] = {}
        reasons: dict[str, str] = {}
        offered: dict[str, object] = {}
        verdicts: list[str | Status] = []
        for item in items:
            tag_id = our_id(item.NodeId) or ""
            try:
                values[tag_id] = written_value(self._target(tag_id, item), item, self.client.user)
                verdicts.append(tag_id)
            except ItemRefusedError as refusal:
                verdicts.append(refusal.status)
                if tag_id in self._service.tags:
                    refused[tag_id], reasons[tag_id] = refusal.status, str(refusal)
                    offered[tag_id] = item.Value.Value and item.Value.Value.Value
        is_intact = all(isinstance(verdict, str) for verdict in verdicts)
        request = WriteRequest(self.client, values, is_intact, refused, reasons, offered)
        declined = await self._service.handler.write(request)
        accepted = {tag_id: value for tag_id, value in values.items() if tag_id not in declined}
        await self._service.values.update(accepted, restamp=accepted)
        good = ua.StatusCodes.Good
        return [status_code(declined.get(v, good) if isinstance(v, str) else v) for v in verdicts]

    def _target(self, tag_id: str, item: ua.WriteValue) -> Variable:
        if item.AttributeId == ua.AttributeIds.Value and tag_id in self._service.tags:
            return self._service.tags[tag_id]
        node = self.aspace.get(item.NodeId)
        if node is None:
            raise ItemRefusedError(ua.StatusCodes.BadNodeIdUnknown)
        if item.AttributeId not in node.attributes:
            raise ItemRefusedError(ua.StatusCodes.BadAttributeIdInvalid, "it has no such attribute")
        raise ItemRefusedError(ua.StatusCodes.BadNotWritable, "only a value can be written")

    @override
    async def call(self, params: list[ua.CallMethodRequest]) -> list[ua.CallMethodResult]:
        _limit(params)
        return [await self._call(request) for request in params]

    async def _call(self, request: ua.CallMethodRequest) -> ua.CallMethodResult:
        method = self._service.methods.get(our_id(request.MethodId) or "")
        if request.ObjectId not in self.aspace:
            return _called(ua.StatusCodes.BadNodeIdUnknown)
        if request.MethodId in self._service.handler.standard_methods:
            handler = self._service.handler
            own = {number: each.items for number, each in self.own().items()}
            return _called(await handler.call_standard(self.client, request, own))
        if method is None or our_id(request.ObjectId) not in method.owners:
            return _called(ua.StatusCodes.BadMethodInvalid)
        try:
            if reason := lacking_role(self.client.user, method.caller):
                raise CallRefusedError(ua.StatusCodes.BadUserAccessDenied, reason)
            arguments = argument_values(method, request.InputArguments or [])
            result = await self._service.handler.call(self.client, method.id, arguments)
        except (CallRefusedError, BadInputError) as error:
            _log.warning("Refused %s from %s: %s", method.id, self.client, error)
            if isinstance(error, CallRefusedError):
                return _called(error.status)
            return _called(ua.StatusCodes.BadInvalidArgument)
        return _called(ua.StatusCodes.Good, result)


def _limit(items: Sized | None, most: int = MAX_ITEMS_PER_REQUEST) -> None:
    if not items:
        raise ServiceError(ua.StatusCodes.BadNothingToDo)
    if len(items) > most:
        raise ServiceError(ua.StatusCodes.BadTooManyOperations)


def _called(status: Status, result: Value | None = None) -> ua.CallMethodResult:
    results = [] if result is None else [ua.Variant(result)]
    return ua.CallMethodResult(status_code(status), OutputArguments=results)


def _coded(status: Status) -> ua.DataValue:
    return ua.DataValue(StatusCode=status_code(status))
