"""Monitored items as OPC 10000-4 has them: sampled, filtered, queued and reported.

asyncua's own ignore the sampling interval, the mode Sampling and percent deadbands. They compare a
value with the previous sample, not the last one reported, so a slow ramp is never reported.
"""

import asyncio
import itertools
import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from asyncua import ua
from asyncua.server.address_space import AddressSpace
from asyncua.ua.uaprotocol_auto import DataChangeFilter  # as decoded; `ua` has a subclass of it

from reactor_core.opcua.catalog import DataType, Status, Variable
from reactor_core.opcua.server.events import UaEvent, judge_event_filter
from reactor_core.opcua.server.nodes import our_id, standard_id, status_code
from reactor_core.opcua.server.reading import judge_options, part_of, require_valid, stamped

MAX_ITEMS_PER_SUBSCRIPTION = 1000
MAX_QUEUED_VALUES = 1000
_LONGEST_SAMPLING_MS = 3_600_000.0
_OVERFLOW_BITS = 0x0480
_SERVER = standard_id(ua.ObjectIds.Server)
_GOOD, _MODE = ua.StatusCodes.Good, ua.MonitoringMode

Notification = ua.MonitoredItemNotification | ua.EventFieldList


class _Item:
    """One watched value, or the events of one notifier."""

    def __init__(
        self, space: AddressSpace, target: ua.ReadValueId, tag: Variable | None, most_events: int
    ) -> None:
        self.target, self.tag, self._most_events = target, tag, most_events
        self.is_for_events = target.AttributeId == ua.AttributeIds.EventNotifier
        self.mode, self.stamps = _MODE.Disabled, ua.TimestampsToReturn.Both
        self.settings = ua.MonitoringParameters()
        self.queue: deque[Any] = deque()
        """Values, or the fields of events."""
        self.callback: int | None = None
        self._space = space
        self._last: ua.DataValue | None = None
        self._sampled_at = -math.inf
        self._next_sample: asyncio.TimerHandle | None = None

    def attribute(self, attribute: int) -> ua.DataValue:
        return self._space.read_attribute_value(self.target.NodeId, ua.AttributeIds(attribute))

    def revise(self, asked: ua.MonitoringParameters, publishing_ms: float) -> None:
        """A queue of one, which clients ask for by habit, would lose most of a burst of events."""
        fastest = self.attribute(ua.AttributeIds.MinimumSamplingInterval).Value
        interval_ms = asked.SamplingInterval if asked.SamplingInterval >= 0 else publishing_ms
        interval_ms = max(interval_ms, (fastest and fastest.Value) or 0.0)
        size = min(max(asked.QueueSize, 1), MAX_QUEUED_VALUES)
        if self.is_for_events:
            interval_ms, size = 0.0, self._most_events
        asked.SamplingInterval = ua.Duration(min(interval_ms, _LONGEST_SAMPLING_MS))
        asked.QueueSize, self.settings = ua.UInt32(size), asked
        self._trim()
        if self._next_sample:
            self._stop_waiting()
            self._sample_when_due()

    def set_mode(self, mode: ua.MonitoringMode) -> None:
        was_disabled, self.mode = self.mode == _MODE.Disabled, mode
        if mode == _MODE.Disabled:
            self._stop_waiting()
            self.queue.clear()
        elif was_disabled and not self.is_for_events:
            self._last = None  # a tool waits for the value, even if that is the same
            self._sample()

    async def changed(self, *_: object) -> None:
        if self.mode != _MODE.Disabled and self._next_sample is None:
            self._sample_when_due()

    def enqueue(self, content: object) -> None:
        self.queue.append(content)
        self._trim()

    def next_notification(self) -> Notification:
        handle, content = self.settings.ClientHandle, self.queue.popleft()
        if self.is_for_events:
            return ua.EventFieldList(handle, content)
        return ua.MonitoredItemNotification(handle, stamped(content, self.stamps))

    def _stop_waiting(self) -> None:
        if self._next_sample:
            self._next_sample.cancel()
        self._next_sample = None

    def _sample_when_due(self) -> None:
        loop = asyncio.get_running_loop()
        if (due_at := self._sampled_at + self.settings.SamplingInterval / 1000) <= loop.time():
            self._sample()
        else:
            self._next_sample = loop.call_at(due_at, self._sample)

    def _sample(self) -> None:
        self._sampled_at, self._next_sample = asyncio.get_running_loop().time(), None
        value = part_of(self.attribute(self.target.AttributeId), self.target.IndexRange)
        if self._is_news(value):
            self._last = value
            self.enqueue(value)

    def _trim(self) -> None:
        """The value that follows a gap says so, unless the client wanted only the latest."""
        queue, size = self.queue, self.settings.QueueSize
        dropped, marked = (0, 0) if self.settings.DiscardOldest or size == 1 else (-2, -1)
        while len(queue) > size:
            del queue[dropped]
            if size > 1 and not self.is_for_events:
                status = status_code(queue[marked].StatusCode.value | _OVERFLOW_BITS)
                queue[marked] = stamped(queue[marked], ua.TimestampsToReturn.Both, status)

    def _is_news(self, new: ua.DataValue) -> bool:
        last, rule = self._last, self.settings.Filter
        if last is None or last.StatusCode != new.StatusCode:
            return True
        before, after = (value.Value and value.Value.Value for value in (last, new))
        if not isinstance(rule, DataChangeFilter):
            return _differs(before, after, 0.0)
        if rule.Trigger == ua.DataChangeTrigger.Status:
            return False
        if rule.DeadbandType != ua.DeadbandType.None_:
            return _differs(before, after, self._band(rule))
        follows_time = rule.Trigger == ua.DataChangeTrigger.StatusValueTimestamp
        is_newer = last.SourceTimestamp != new.SourceTimestamp
        return (follows_time and is_newer) or _differs(before, after, 0.0)

    def _band(self, rule: DataChangeFilter) -> float:
        if rule.DeadbandType == ua.DeadbandType.Percent and self.tag and self.tag.limits:
            return float(rule.DeadbandValue) / 100 * (self.tag.limits[1] - self.tag.limits[0])
        return float(rule.DeadbandValue)

    def judge_target(self) -> Status:
        found = self.attribute(self.target.AttributeId)
        missing = (ua.StatusCodes.BadNodeIdUnknown, ua.StatusCodes.BadAttributeIdInvalid)
        if found.StatusCode and found.StatusCode.value in missing:
            return found.StatusCode.value
        if self.is_for_events and not (found.Value and found.Value.Value):
            return ua.StatusCodes.BadNotReadable
        return judge_options(self.target)

    def judge_filter(self, rule: object) -> Status:
        if self.is_for_events:
            return judge_event_filter(rule)
        if not isinstance(rule, DataChangeFilter):
            is_absent = rule is None or (isinstance(rule, ua.ExtensionObject) and not rule.Body)
            return _GOOD if is_absent else ua.StatusCodes.BadMonitoredItemFilterUnsupported
        if rule.DeadbandType == ua.DeadbandType.None_:
            return _GOOD
        if self.tag is None or self.tag.type is not DataType.DOUBLE:
            return ua.StatusCodes.BadFilterNotAllowed
        is_percent = rule.DeadbandType == ua.DeadbandType.Percent and self.tag.limits is not None
        is_known = is_percent or rule.DeadbandType == ua.DeadbandType.Absolute
        is_valid = is_known and 0 <= rule.DeadbandValue <= (100 if is_percent else math.inf)
        return _GOOD if is_valid else ua.StatusCodes.BadDeadbandFilterInvalid


class MonitoredItems:
    """The items of one subscription. asyncua calls the methods that are named for services."""

    def __init__(self, space: AddressSpace, tags: Mapping[str, Variable]) -> None:
        self.publishing_ms = 0.0
        self._space, self._tags = space, tags
        self._items: dict[int, _Item] = {}
        self._ids = itertools.count(1)

    async def create_monitored_items(
        self, params: ua.CreateMonitoredItemsParameters
    ) -> list[ua.MonitoredItemCreateResult]:
        require_valid(params.TimestampsToReturn)
        return [
            self._create(request, params.TimestampsToReturn) for request in params.ItemsToCreate
        ]

    def modify_monitored_items(
        self, params: ua.ModifyMonitoredItemsParameters
    ) -> list[ua.MonitoredItemModifyResult]:
        require_valid(params.TimestampsToReturn)
        return [
            self._modify(request, params.TimestampsToReturn) for request in params.ItemsToModify
        ]

    async def set_monitoring_mode(
        self, mode: ua.MonitoringMode, ids: list[int]
    ) -> list[ua.StatusCode]:
        for item_id in self._items.keys() & ids:
            self._items[item_id].set_mode(mode)
        return self._statuses(ids)

    def delete_monitored_items(self, ids: list[int]) -> list[ua.StatusCode]:
        statuses = self._statuses(ids)
        for item in map(self._items.pop, self._items.keys() & ids):
            item.set_mode(_MODE.Disabled)
            if item.callback is not None:
                self._space.delete_datachange_callback(item.callback)
        return statuses

    def delete_all_monitored_items(self) -> None:
        self.delete_monitored_items(list(self._items))

    async def trigger_statuschange(self, status: ua.StatusCode) -> None:
        """Of a subscription that has expired, whose client is no longer there to be told."""

    @property
    def event_items(self) -> list[int]:
        return [item_id for item_id, item in self._items.items() if item.is_for_events]

    def report_event(self, event: UaEvent, item_ids: Iterable[int]) -> None:
        """The Server object has every event, and any other notifier those that it is source of."""
        for item in map(self._items.__getitem__, item_ids):
            is_heard = item.target.NodeId in (_SERVER, event.fields["SourceNode"].Value)
            rule = item.settings.Filter
            if (
                item.mode != _MODE.Disabled
                and (is_heard or event.is_for_all)
                and event.passes(rule)
            ):
                item.enqueue(event.select(rule))

    @property
    def has_notifications(self) -> bool:
        return any(item.queue and item.mode == _MODE.Reporting for item in self._items.values())

    def notifications(self) -> Iterator[Notification]:
        """Each leaves its queue as it is taken. The items take turns, so that none starves."""
        while self.has_notifications:
            for item_id, item in list(self._items.items()):
                if item.queue and item.mode == _MODE.Reporting:
                    self._items[item_id] = self._items.pop(item_id)
                    yield item.next_notification()

    def _create(
        self, request: ua.MonitoredItemCreateRequest, stamps: ua.TimestampsToReturn
    ) -> ua.MonitoredItemCreateResult:
        target, asked = request.ItemToMonitor, request.RequestedParameters
        if len(self._items) >= MAX_ITEMS_PER_SUBSCRIPTION:
            return ua.MonitoredItemCreateResult(
                status_code(ua.StatusCodes.BadTooManyMonitoredItems)
            )
        if target.AttributeId not in list(ua.AttributeIds):
            return ua.MonitoredItemCreateResult(status_code(ua.StatusCodes.BadAttributeIdInvalid))
        is_value = target.AttributeId == ua.AttributeIds.Value
        tag = self._tags.get(our_id(target.NodeId) or "") if is_value else None
        # Every alarm has a tag, so a refresh of all of them fits.
        item = _Item(self._space, target, tag, MAX_QUEUED_VALUES + len(self._tags))
        if status := item.judge_target() or item.judge_filter(asked.Filter):
            return ua.MonitoredItemCreateResult(status_code(status))
        if not item.is_for_events:
            _, item.callback = self._space.add_datachange_callback(
                target.NodeId, ua.AttributeIds(target.AttributeId), item.changed
            )
        item.stamps = stamps
        item.revise(asked, self.publishing_ms)
        item.set_mode(request.MonitoringMode)
        self._items[item_id := next(self._ids)] = item
        return ua.MonitoredItemCreateResult(
            ua.StatusCode(), ua.IntegerId(item_id), asked.SamplingInterval, asked.QueueSize
        )

    def _modify(
        self, request: ua.MonitoredItemModifyRequest, stamps: ua.TimestampsToReturn
    ) -> ua.MonitoredItemModifyResult:
        item, asked = self._items.get(request.MonitoredItemId), request.RequestedParameters
        if item is None:
            return ua.MonitoredItemModifyResult(
                status_code(ua.StatusCodes.BadMonitoredItemIdInvalid)
            )
        if status := item.judge_filter(asked.Filter):
            return ua.MonitoredItemModifyResult(status_code(status))
        item.stamps = stamps
        item.revise(asked, self.publishing_ms)
        return ua.MonitoredItemModifyResult(
            ua.StatusCode(), asked.SamplingInterval, asked.QueueSize
        )

    def _statuses(self, ids: list[int]) -> list[ua.StatusCode]:
        unknown = ua.StatusCodes.BadMonitoredItemIdInvalid
        return [status_code(_GOOD if item_id in self._items else unknown) for item_id in ids]


def _differs(before: Any, after: Any, band: float) -> bool:
    if isinstance(before, list) and isinstance(after, list) and len(before) == len(after):
        return any(_differs(*pair, band) for pair in zip(before, after, strict=True))
    if isinstance(before, float) and isinstance(after, float):
        return math.isnan(before) != math.isnan(after) or abs(after - before) > band
    return bool(before != after)
