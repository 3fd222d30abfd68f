"""The current value of every tag, and when subscribers hear of it."""

import math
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
    """

    def __init__(self, space: AddressSpace, tags: Mapping[str, Variable]) -> None:
        self._tags = tags
        self._attributes: dict[str, AttributeValue] = {
            tag_id: space[node_id(tag_id)].attributes[ua.AttributeIds.Value] for tag_id in tags
        }
        self._shown: dict[str, Qualified] = {}
        self._unannounced: dict[str, None] = {}
        for tag in tags.values():
            self._store(tag, NO_VALUE_YET, datetime.now(UTC))

    async def update(
        self, values: Mapping[str, Value | Qualified], restamp: Collection[str] = ()
    ) -> None:
        """Show these values together. Timestamps move for those that changed, and for `restamp`.

        A plain value is Good if it is finite, and Bad if not.
        """
        now = datetime.now(UTC)
        urgent = []
        for tag_id, value in values.items():
            tag = self._tags[tag_id]
            shown = value if isinstance(value, Qualified) else _qualify(value)
            if tag_id in restamp or not _is_same(shown, self._shown[tag_id]):
                self._store(tag, shown, now)
                if tag.is_urgent:
                    urgent.append(tag_id)
                else:
                    self._unannounced[tag_id] = None
        await self._announce(urgent)

    async def notify(self) -> None:
        changed, self._unannounced = self._unannounced, {}
        await self._announce(changed)

    def _store(self, tag: Variable, shown: Qualified, now: Any) -> None:
        status = ua.StatusCode(ua.UInt32(shown.status))
        variant = ua.Variant() if status.is_bad() else _variant(tag, shown.value)
        self._shown[tag.id] = shown
        self._attributes[tag.id].value = ua.DataValue(
            variant, status, SourceTimestamp=now, ServerTimestamp=now
        )

    async def _announce(self, tag_ids: Collection[str]) -> None:
        for tag_id in tag_ids:
            attribute = self._attributes[tag_id]
            for handle, callback in list(attribute.datachange_callbacks.items()):
                await callback(handle, attribute.value)


def _qualify(value: Value) -> Qualified:
    numbers = value if isinstance(value, list) else [value] if isinstance(value, float) else []
    return (
        Qualified(value, ua.StatusCodes.Good) if all(map(math.isfinite, numbers)) else _NOT_FINITE
    )


def _is_same(new: Qualified, old: Qualified) -> bool:
    both_nan = new.value != new.value and old.value != old.value
    return new.status == old.status and (both_nan or new.value == old.value)


def _variant(tag: Variable, value: Any) -> ua.Variant:
    # One value that cannot be encoded would fail every Read that includes it.
    convert = _CONVERTERS[tag.type]
    converted = list(map(convert, value)) if tag.is_array else convert(value)
    return ua.Variant(converted, ua.VariantType[tag.type])
