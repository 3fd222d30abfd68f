"""Judging what clients send. asyncua by itself stores NaN, arrays and any number it is given."""

import math
from collections.abc import Sequence

from asyncua import ua

from reactor_core.opcua.handler import CallRefusedError, Status
from reactor_core.opcua.tags import DataType, Method, Tag, Value

MAX_TEXT_LENGTH = 4096

_INTEGERS = ("SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64")
_ACCEPTED = {
    DataType.DOUBLE: {ua.VariantType[name] for name in ("Double", "Float", *_INTEGERS)},
    DataType.BOOLEAN: {ua.VariantType.Boolean},
    DataType.STRING: {ua.VariantType.String},
}


class ItemRefusedError(Exception):
    def __init__(self, status: Status) -> None:
        self.status = status


def status_name(status: Status) -> str:
    return str(ua.StatusCode(ua.UInt32(status)).name)


def written_value(tag: Tag, item: ua.WriteValue) -> Value:
    """The value that one item of a Write gives a tag. The client's timestamps are dropped."""
    if not tag.writable:
        raise ItemRefusedError(ua.StatusCodes.BadNotWritable)
    status = item.Value.StatusCode
    if item.IndexRange or (status is not None and not status.is_good()):
        raise ItemRefusedError(ua.StatusCodes.BadWriteNotSupported)
    value = _scalar(tag.type, item.Value.Value)
    if not (tag.limits and isinstance(value, float)):
        return value
    low, high = tag.limits
    if not low <= value <= high:
        raise ItemRefusedError(ua.StatusCodes.BadOutOfRange)
    return value


def argument_values(method: Method, variants: Sequence[ua.Variant]) -> list[Value]:
    if len(variants) != len(method.arguments):
        too_few = len(variants) < len(method.arguments)
        status = (
            ua.StatusCodes.BadArgumentsMissing if too_few else ua.StatusCodes.BadTooManyArguments
        )
        names = ", ".join(argument.name for argument in method.arguments)
        raise CallRefusedError(status, f"it takes {names or 'no arguments'}")
    values = []
    for argument, variant in zip(method.arguments, variants, strict=True):
        try:
            values.append(_scalar(argument.type, variant))
        except ItemRefusedError as refusal:
            reason = f"{argument.name}, a {argument.type}: {status_name(refusal.status)}"
            raise CallRefusedError(ua.StatusCodes.BadInvalidArgument, reason) from None
    return values


def _scalar(wanted: DataType, variant: ua.Variant | None) -> Value:
    if variant is None or variant.is_array or variant.VariantType not in _ACCEPTED[wanted]:
        raise ItemRefusedError(ua.StatusCodes.BadTypeMismatch)
    if wanted is DataType.BOOLEAN:
        return bool(variant.Value)
    if wanted is DataType.STRING:
        text: str = variant.Value or ""
        if len(text) > MAX_TEXT_LENGTH:
            raise ItemRefusedError(ua.StatusCodes.BadOutOfRange)
        return text
    if not math.isfinite(variant.Value):
        raise ItemRefusedError(ua.StatusCodes.BadOutOfRange)
    return float(variant.Value)
