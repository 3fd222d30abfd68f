"""Alarms as the conditions of OPC UA (Part 9): their events, Acknowledge and ConditionRefresh."""

import hashlib
import secrets
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, get_args

from asyncua import ua

from controller_service.config import Priority
from controller_service.loop.alarms import AlarmDefinition
from controller_service.station.alarms import AlarmState, StateName
from controller_service.station.scada import catalog as ids
from controller_service.station.scada.loop_tags import LoopTags, actor_of
from reactor_core.access import Role
from reactor_core.opcua.catalog import Status
from reactor_core.opcua.server.events import CONDITION_ID, UaEvent
from reactor_core.opcua.server.guard import lacking_role
from reactor_core.opcua.server.handler import CallRefusedError, Client
from reactor_core.opcua.server.monitoring import MonitoredItems
from reactor_core.opcua.server.nodes import node_id, our_id, standard_id

_IDS, _TYPES = ua.ObjectIds, ua.VariantType

ACKNOWLEDGE = standard_id(_IDS.AcknowledgeableConditionType_Acknowledge)
REFRESH = standard_id(_IDS.ConditionType_ConditionRefresh)
REFRESH_ITEM = standard_id(_IDS.ConditionType_ConditionRefresh2)
METHODS = {ACKNOWLEDGE: Role.OPERATOR, REFRESH: Role.VIEWER, REFRESH_ITEM: Role.VIEWER}

_SEVERITY: Mapping[Priority, int] = {"low": 300, "medium": 500, "high": 700, "critical": 900}
_ALARM_TYPES = (
    _IDS.AlarmConditionType,
    _IDS.AcknowledgeableConditionType,
    _IDS.ConditionType,
    _IDS.BaseEventType,
)
_EVENT_ID_BYTES = 16


def condition_event(loop: str, alarm: AlarmDefinition, state: AlarmState) -> UaEvent:
    is_process = alarm.kind != "system"
    kind = "ProcessConditionClassType" if is_process else "SystemConditionClassType"
    message = f"{alarm.message} ({state.detail})" if state.detail else alarm.message
    changed = datetime.fromtimestamp(state.changed_utc or 0, UTC)
    fields = {
        **_base_fields(_ALARM_TYPES[0], _event_id(loop, alarm.id, state, state.name), changed),
        "SourceNode": node_id(loop),
        "SourceName": loop,
        "Message": ua.LocalizedText(message),
        "Severity": ua.Variant(_SEVERITY[alarm.priority], _TYPES.UInt16),
        CONDITION_ID: node_id(ids.tag_id(loop, ids.CONDITIONS, alarm.id)),
        "ConditionName": alarm.id,
        "ConditionClassId": standard_id(getattr(_IDS, kind)),
        "ConditionClassName": ua.LocalizedText(kind),
        "BranchId": ua.NodeId(),
        "Retain": state.name != "normal",
        "Quality": ua.StatusCode(),
        "LastSeverity": ua.Variant(_SEVERITY[alarm.priority], _TYPES.UInt16),
        "Comment": ua.LocalizedText(""),
        "ClientUserId": state.acknowledged_by or "",
        "InputNode": ua.NodeId(),
        "SuppressedOrShelved": False,
        **_two_state("EnabledState", True, "Disabled", "Enabled"),
        **_two_state("ActiveState", state.active, "Inactive", "Active"),
        **_two_state("AckedState", state.acknowledged, "Unacknowledged", "Acknowledged"),
    }
    return _event(fields, _ALARM_TYPES)


async def acknowledge(
    loops: Mapping[str, LoopTags], client: Client, request: ua.CallMethodRequest
) -> Status:
    node = our_id(request.ObjectId) or ""
    loop, group, alarm_id = ids.split_id(node)
    tags = loops.get(loop)
    if tags is None or group != ids.CONDITIONS or alarm_id not in tags.proxy.alarms.states:
        return ua.StatusCodes.BadNodeIdInvalid
    try:
        if reason := lacking_role(client.user, METHODS[ACKNOWLEDGE]):
            raise CallRefusedError(ua.StatusCodes.BadUserAccessDenied, reason)
        event_id, comment = _arguments(request, _TYPES.ByteString, _TYPES.LocalizedText)
        _require_awaiting(loop, alarm_id, tags.proxy.alarms.states[alarm_id], event_id)
    except CallRefusedError as refusal:
        await tags.refuse(client, "acknowledge", node, str(refusal))
        return refusal.status
    await tags.proxy.acknowledge(alarm_id, actor_of(client), comment.Text or "")
    return ua.StatusCodes.Good


def refresh(
    loops: Mapping[str, LoopTags], request: ua.CallMethodRequest, own: Mapping[int, MonitoredItems]
) -> Status:
    """Tell one subscription, or one item of it, of every alarm that is not normal."""
    if request.ObjectId != standard_id(_IDS.ConditionType):
        return ua.StatusCodes.BadMethodInvalid
    count = 2 if request.MethodId == REFRESH_ITEM else 1
    try:
        subscription_id, *chosen = _arguments(request, *[_TYPES.UInt32] * count)
    except CallRefusedError as refusal:
        return refusal.status
    if (items := own.get(subscription_id)) is None:
        return ua.StatusCodes.BadSubscriptionIdInvalid
    if not set(chosen) <= set(items.event_items):
        return ua.StatusCodes.BadMonitoredItemIdInvalid
    standing = [
        condition_event(loop, tags.proxy.alarms.definitions[each], tags.proxy.alarms.states[each])
        for loop, tags in loops.items()
        for each in tags.proxy.alarms.standing()
    ]
    start, end = map(_refresh_marker, (_IDS.RefreshStartEventType, _IDS.RefreshEndEventType))
    for event in (start, *standing, end):
        items.report_event(event, chosen or items.event_items)
    return ua.StatusCodes.Good


def _require_awaiting(loop: str, alarm_id: str, state: AlarmState, event_id: bytes) -> None:
    """An operator acknowledges the occurrence that was shown, never a later one unseen."""
    if event_id not in [_event_id(loop, alarm_id, state, name) for name in get_args(StateName)]:
        reason = "the EventId is not one of this alarm's latest occurrence"
        raise CallRefusedError(ua.StatusCodes.BadEventIdUnknown, reason)
    if state.acknowledged:
        reason = "it is acknowledged already"
        raise CallRefusedError(ua.StatusCodes.BadConditionBranchAlreadyAcked, reason)


def _event_id(loop: str, alarm_id: str, state: AlarmState, name: StateName) -> bytes:
    """An occurrence enters each state once at most. Derived ids need no list, and survive us."""
    text = repr((loop, alarm_id, state.count, state.raised_utc, name))
    return hashlib.sha256(text.encode()).digest()[:_EVENT_ID_BYTES]


def _arguments(request: ua.CallMethodRequest, *types: ua.VariantType) -> list[Any]:
    given = request.InputArguments or []
    reason = f"it takes {', '.join(each.name for each in types)}"
    if len(given) < len(types):
        raise CallRefusedError(ua.StatusCodes.BadArgumentsMissing, reason)
    if len(given) > len(types):
        raise CallRefusedError(ua.StatusCodes.BadTooManyArguments, reason)
    if any(v.is_array or v.VariantType != wanted for v, wanted in zip(given, types, strict=True)):
        raise CallRefusedError(ua.StatusCodes.BadInvalidArgument, reason)
    return [variant.Value for variant in given]


def _refresh_marker(kind: int) -> UaEvent:
    fields = {
        **_base_fields(kind, secrets.token_bytes(_EVENT_ID_BYTES), datetime.now(UTC)),
        "SourceNode": standard_id(_IDS.Server),
        "SourceName": "Server",
        "Message": ua.LocalizedText("ConditionRefresh"),
        "Severity": ua.Variant(1, _TYPES.UInt16),
    }
    return _event(fields, (kind, _IDS.SystemEventType, _IDS.BaseEventType), is_for_all=True)


def _base_fields(kind: int, event_id: bytes, moment: datetime) -> dict[str, Any]:
    times = dict.fromkeys(("Time", "ReceiveTime"), moment)
    return {"EventId": event_id, "EventType": standard_id(kind), **times}


def _two_state(name: str, is_set: bool, off: str, on: str) -> dict[str, Any]:
    return {name: ua.LocalizedText(on if is_set else off), f"{name}/Id": is_set}


def _event(fields: Mapping[str, Any], types: Sequence[int], is_for_all: bool = False) -> UaEvent:
    variants = {k: v if isinstance(v, ua.Variant) else ua.Variant(v) for k, v in fields.items()}
    return UaEvent(variants, [standard_id(kind) for kind in types], is_for_all)
