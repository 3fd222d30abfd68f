"""Monitored items with deadbands that work.

asyncua compares a value with the previous sample, not the last one reported, so a slow ramp is
never reported; it also drops changes of status and ignores percent deadbands.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from asyncua import ua
from asyncua.server.internal_subscription import InternalSubscription
from asyncua.server.monitored_item_service import MonitoredItemData, MonitoredItemService
from asyncua.ua.uaprotocol_auto import DataChangeFilter  # as decoded; `ua` has a subclass of it
from typing_extensions import override

from reactor_core.opcua.catalog import DataType, Status, Variable
from reactor_core.opcua.corrections import corrects
from reactor_core.opcua.server.events import UaEvent, judge_event_filter
from reactor_core.opcua.server.nodes import our_id, standard_id

MAX_ITEMS_PER_SUBSCRIPTION = 1000


@corrects("_monitored_items", "_monitored_events", "_monitored_datachange", "_revise_queue_size")
class MonitoredItems(MonitoredItemService):
    """The items of one subscription."""

    def __init__(self, subscription: InternalSubscription, tags: Mapping[str, Variable]) -> None:
        super().__init__(subscription, subscription.monitored_item_srv.aspace)
        self._tags = tags

    @override
    async def create_monitored_items(
        self, params: ua.CreateMonitoredItemsParameters
    ) -> list[ua.MonitoredItemCreateResult]:
        results = []
        for item in params.ItemsToCreate:
            status = self._judge_filter(item.ItemToMonitor, item.RequestedParameters.Filter)
            if len(self._monitored_items) >= MAX_ITEMS_PER_SUBSCRIPTION:
                status = ua.StatusCodes.BadTooManyMonitoredItems
            if status == ua.StatusCodes.Good:
                _make_room_for_events(item.RequestedParameters)
                single = ua.CreateMonitoredItemsParameters(ItemsToCreate=[item])
                results += await super().create_monitored_items(single)
            else:
                results.append(ua.MonitoredItemCreateResult(ua.StatusCode(ua.UInt32(status))))
        return results

    @override
    def _modify_monitored_item(
        self, params: ua.MonitoredItemModifyRequest
    ) -> ua.MonitoredItemModifyResult:
        item, requested = (
            self._monitored_items.get(params.MonitoredItemId),
            params.RequestedParameters,
        )
        status = ua.StatusCodes.BadMonitoredItemIdInvalid
        if item is not None:
            status = self._judge_filter(item.read_value_id, requested.Filter)
        if item is None or status != ua.StatusCodes.Good:
            return ua.MonitoredItemModifyResult(ua.StatusCode(ua.UInt32(status)))
        item.client_handle = requested.ClientHandle  # asyncua would report under the old one
        _make_room_for_events(requested)
        requested.QueueSize = ua.UInt32(self._revise_queue_size(requested.QueueSize))
        return super()._modify_monitored_item(params)

    @override
    async def _set_monitoring_mode(self, mode: ua.MonitoringMode, mid: int) -> ua.StatusCode:
        if mode == ua.MonitoringMode.Disabled and (item := self._monitored_items.get(mid)):
            # A tool that enables an item again waits for its value, even if that is the same.
            item.mvalue.current_dvalue = None
        return await super()._set_monitoring_mode(mode, mid)

    @property
    def event_items(self) -> list[int]:
        """The ids of those that watch the Server object, from which every event comes."""
        return list(self._monitored_events.get(standard_id(ua.ObjectIds.Server), ()))

    async def report_event(self, event: UaEvent, item_ids: Iterable[int]) -> None:
        for item_id in item_ids:
            item = self._monitored_items.get(item_id)
            if item and item.mode != ua.MonitoringMode.Disabled and event.passes(item.filter):
                handle = ua.UInt32(item.client_handle or 0)
                fields = ua.EventFieldList(handle, event.select(item.filter))
                await self.isub.enqueue_event(item_id, fields, item.queue_size)

    @override
    async def datachange_callback(
        self, handle: int, value: ua.DataValue, error: ua.StatusCode | None = None
    ) -> None:
        if error:
            await self.trigger_statuschange(error)
            return
        item_id = self._monitored_datachange[handle]
        item = self._monitored_items[item_id]
        if item.mode != ua.MonitoringMode.Disabled and self._is_news(item, value):
            item.mvalue.current_dvalue = value
            notification = ua.MonitoredItemNotification(ua.UInt32(item.client_handle or 0), value)
            await self.isub.enqueue_datachange_event(item_id, notification, item.queue_size)

    def _is_news(self, item: MonitoredItemData, new: ua.DataValue) -> bool:
        reported = item.mvalue.current_dvalue
        if reported is None or reported.StatusCode != new.StatusCode:
            return True
        before, after = (value.Value and value.Value.Value for value in (reported, new))
        rule = item.filter if isinstance(item.filter, DataChangeFilter) else None
        if rule is None:
            return _differs(before, after, 0.0)
        if rule.Trigger == ua.DataChangeTrigger.Status:
            return False
        if rule.DeadbandType != ua.DeadbandType.None_:
            return _differs(before, after, self._band(item, rule))
        follows_time = rule.Trigger == ua.DataChangeTrigger.StatusValueTimestamp
        is_newer = reported.SourceTimestamp != new.SourceTimestamp
        return (follows_time and is_newer) or _differs(before, after, 0.0)

    def _band(self, item: MonitoredItemData, rule: DataChangeFilter) -> float:
        tag = self._tag(item.read_value_id)
        if rule.DeadbandType == ua.DeadbandType.Percent and tag and tag.limits:
            return float(rule.DeadbandValue) / 100 * (tag.limits[1] - tag.limits[0])
        return float(rule.DeadbandValue)

    def _judge_filter(self, target: ua.ReadValueId | None, rule: object) -> Status:
        if target is not None and target.AttributeId == ua.AttributeIds.EventNotifier:
            return judge_event_filter(rule)
        if not isinstance(rule, DataChangeFilter) or rule.DeadbandType == ua.DeadbandType.None_:
            return ua.StatusCodes.Good
        tag = self._tag(target)
        if tag is None or tag.type is not DataType.DOUBLE:
            return ua.StatusCodes.BadFilterNotAllowed
        is_absolute = rule.DeadbandType == ua.DeadbandType.Absolute
        is_percent = rule.DeadbandType == ua.DeadbandType.Percent and tag.limits is not None
        if (is_absolute or is_percent) and 0 <= rule.DeadbandValue <= (
            100 if is_percent else math.inf
        ):
            return ua.StatusCodes.Good
        return ua.StatusCodes.BadDeadbandFilterInvalid

    def _tag(self, target: ua.ReadValueId | None) -> Variable | None:
        if target is None or target.AttributeId != ua.AttributeIds.Value:
            return None
        return self._tags.get(our_id(target.NodeId) or "")


def _make_room_for_events(requested: ua.MonitoringParameters) -> None:
    """Clients often ask for a queue of one, which would lose all but the last of a burst."""
    if isinstance(requested.Filter, ua.EventFilter):
        requested.QueueSize = ua.UInt32(0)  # the largest allowed


def _differs(before: Any, after: Any, band: float) -> bool:
    if isinstance(before, list) and isinstance(after, list) and len(before) == len(after):
        return any(_differs(*pair, band) for pair in zip(before, after, strict=True))
    if isinstance(before, float) and isinstance(after, float):
        return math.isnan(before) != math.isnan(after) or abs(after - before) > band
    return bool(before != after)
