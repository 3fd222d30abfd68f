"""A tag map resolved on one server: node ids, data types and the conversion of values."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from asyncua import ua

from controller_service.runtime.wire import PreparedItem
from controller_service.tag_map import Tag
from reactor_core.errors import ReactorLoopError, located
from reactor_core.signals import NO_READING, Quality, Reading, Signal

_INTEGERS: dict[ua.VariantType, "np.iinfo[Any]"] = {
    ua.VariantType.SByte: np.iinfo(np.int8),
    ua.VariantType.Byte: np.iinfo(np.uint8),
    ua.VariantType.Int16: np.iinfo(np.int16),
    ua.VariantType.UInt16: np.iinfo(np.uint16),
    ua.VariantType.Int32: np.iinfo(np.int32),
    ua.VariantType.UInt32: np.iinfo(np.uint32),
    ua.VariantType.Int64: np.iinfo(np.int64),
    ua.VariantType.UInt64: np.iinfo(np.uint64),
}
_NUMBERS = (ua.VariantType.Double, ua.VariantType.Float, *_INTEGERS)
_LARGEST_FLOAT = float(np.finfo(np.float32).max)
_SEVERITY_SHIFT = 30
_QUALITIES = (Quality.GOOD, Quality.UNCERTAIN, Quality.BAD, Quality.BAD)


class LinkError(ReactorLoopError):
    """The plant cannot be reached or understood. The message is the loop's reason for `offline`."""


class WriteRefusedError(LinkError):
    """The connection is sound, but the outputs did not get through."""


def resolve(node: str, namespace: str, namespaces: Sequence[str]) -> ua.NodeId:
    """Indexes can change when a server restarts, so every connection looks them up again."""
    if namespace not in namespaces:
        offered = ", ".join(namespaces[1:]) or "none of its own"
        raise LinkError(f"the server has no namespace {namespace}; it has {offered}")
    index = namespaces.index(namespace)
    if node.startswith("s="):  # asyncua's parser would cut the name at a semicolon
        return ua.NodeId(ua.String(node.removeprefix("s=")), ua.Int16(index))
    try:
        return ua.NodeId.from_string(f"ns={index};{node}")
    except ua.UaError:
        raise LinkError(f"{node!r} is not a valid node id") from None


def quality_of(result: ua.DataValue) -> Quality:
    # A server may leave a Good status out of the message.
    status = result.StatusCode
    return Quality.GOOD if status is None else _QUALITIES[status.value >> _SEVERITY_SHIFT]


def value_of(result: ua.DataValue) -> object:
    return None if result.Value is None else result.Value.Value


def status_name(result: ua.DataValue) -> str:
    return "Good" if result.StatusCode is None else str(result.StatusCode.name)


def is_missing(result: ua.DataValue) -> bool:
    return status_name(result) in ("BadNodeIdUnknown", "BadNodeIdInvalid")


def to_reading(tag: Tag, result: ua.DataValue) -> Reading:
    raw, quality = value_of(result), quality_of(result)
    if quality is Quality.BAD or isinstance(raw, bool) or not isinstance(raw, int | float):
        return NO_READING
    return Reading(raw * tag.scale + tag.offset, quality)


@dataclass(frozen=True)
class Target:
    """A node that we write, with the type that its server insists on."""

    tag: Tag
    variant_type: ua.VariantType
    item: PreparedItem

    @classmethod
    def of(cls, tag: Tag, node_id: ua.NodeId, type_id: ua.DataValue, now: ua.DataValue) -> "Target":
        """From the node's DataType or, where that is abstract or derived, its present value."""
        if quality_of(type_id) is not Quality.GOOD:
            raise LinkError(f"the tag {tag.node} cannot be read: {status_name(type_id)}")
        declared = [
            kind for kind in _NUMBERS if value_of(type_id) == ua.NodeId(ua.Int32(kind.value))
        ]
        kind = declared[0] if declared else now.Value.VariantType if now.Value else None
        if kind not in _NUMBERS:
            raise LinkError(f"the tag {tag.node} is not a number")
        return cls(tag, kind, PreparedItem(node_id, kind))

    def require_room_for(self, signal: Signal) -> None:
        """An overflow found only in mid-run could be that of the safe output."""
        for limit in (signal.low, signal.high):
            with located(f"{signal.name} = {limit:g} does not fit, so check its scale"):
                self.encode(limit)

    def encode(self, value: float) -> bytes:
        raw: float = (value - self.tag.offset) / self.tag.scale
        if self.variant_type in _INTEGERS and math.isfinite(raw):
            raw, limits = round(raw), _INTEGERS[self.variant_type]
            fits = limits.min <= raw <= limits.max
        else:
            fits = abs(raw) <= _LARGEST_FLOAT
        if not fits:
            kind = self.variant_type.name
            raise WriteRefusedError(f"the tag {self.tag.node} is {kind} and cannot hold {raw}")
        return self.item.with_value(raw)
