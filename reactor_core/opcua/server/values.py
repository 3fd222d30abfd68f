"""The current value of every tag, and when subscribers hear of it."""

import math
import time
from collections.abc import Collection, Mapping
from datetime import UTC, datetime
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.server.address_space import AddressSpace, AttributeValue

from reactor_core.opcua.catalog import DataType, Status, Value, Variable
from reactor_core.opcua.server.nodes import node_id


class Qualified(NamedTuple):
    """A value with a status of the caller's choosing. Under a Bad status the value is null."""

    value: Value | None
    status: Status


NO_VALUE_YET = Qualified(None, ua.StatusCodes.BadWaitingForInitialData)
_NOT_FINITE = Qualified(None, ua.StatusCodes.BadDeviceFailure)
_CONVERTERS = {
    DataType.DOUBLE: float,
    DataType.BOOLEAN: bool,
    DataType.STRING: str,
    DataType.STATE: int,
}


class TagValues:
    """Reads see an update at once, and so do subscribers to a flag, a text or a writable tag.

    Subscribers to the other numbers, which change all the time, hear of them at `notify`.
    A value is put into OPC UA's form only when a client takes it.
    """

    def __init__(self, space: AddressSpace, tags: Mapping[str, Variable]) -> None:
        self._space, self._tags = space, tags
        self._shown: dict[str, Value | Qualified] = dict.fromkeys(tags, NO_VALUE_YET)
        self._stamps = dict.fromkeys(tags, time.time())
        self._opened: dict[str, AttributeValue] = {}
        self._unannounced: dict[str, None] = {}

    def open(self, tag_id: str) -> None:
        """Before a client reads or monitors a tag."""
        if tag_id not in self._opened:
            attribute = self._space[node_id(tag_id)].attributes[ua.AttributeIds.Value]
            attribute.value_callback = lambda *_: self._data_value(tag_id)
            self._opened[tag_id] = attribute

    def is_monitored(self, tag_id: str) -> bool:
        return tag_id in self._opened and bool(self._opened[tag_id].datachange_callbacks)

    async def update(
        self,
        values: Mapping[str, Value | Qualified],
        restamp: Collection[str] = (),
        utc: float | None = None,
    ) -> None:
        """Show these values together. Timestamps move for those that changed, and for `restamp`.

        A plain value is Good if it is finite, and Bad if not.
        """
        stamp, shown, urgent = utc or time.time(), self._shown, []
        for tag_id, value in values.items():
            old = shown[tag_id]
            if tag_id in restamp or (value != old and not _is_same(value, old)):
                shown[tag_id], self._stamps[tag_id] = value, stamp
                if not self.is_monitored(tag_id):
                    continue
                if self._tags[tag_id].is_urgent:
                    urgent.append(tag_id)
                else:
                    self._unannounced[tag_id] = None
        await self._announce(urgent)

    async def notify(self) -> None:
        changed, self._unannounced = self._unannounced, {}
        await self._announce(changed)

    def _data_value(self, tag_id: str) -> ua.DataValue:
        value, code = _qualify(self._shown[tag_id])
        status = ua.StatusCode(ua.UInt32(code))
        stamp: Any = datetime.fromtimestamp(self._stamps[tag_id], UTC)
        variant = ua.Variant() if status.is_bad() else _variant(self._tags[tag_id], value)
        return ua.DataValue(variant, status, SourceTimestamp=stamp, ServerTimestamp=stamp)

    async def _announce(self, tag_ids: Collection[str]) -> None:
        for tag_id in tag_ids:
            for handle, callback in list(self._opened[tag_id].datachange_callbacks.items()):
                await callback(handle)


def _qualify(value: Value | Qualified) -> Qualified:
    if isinstance(value, Qualified):
        return value
    numbers = value if isinstance(value, list) else [value] if isinstance(value, float) else []
    return (
        Qualified(value, ua.StatusCodes.Good) if all(map(math.isfinite, numbers)) else _NOT_FINITE
    )


def _is_same(first: Value | Qualified, second: Value | Qualified) -> bool:
    new, old = _qualify(first), _qualify(second)
    both_nan = new.value != new.value and old.value != old.value
    return new.status == old.status and (both_nan or new.value == old.value)


def _variant(tag: Variable, value: Any) -> ua.Variant:
    # One value that cannot be encoded would fail every Read that includes it.
    convert = _CONVERTERS[tag.type]
    converted = list(map(convert, value)) if tag.is_array else convert(value)
    return ua.Variant(converted, ua.VariantType[tag.type])
