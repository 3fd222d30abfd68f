"""The options with which a client reads or monitors a value. asyncua ignores them all."""

import re

from asyncua import ua
from asyncua.common.utils import ServiceError

from reactor_core.opcua.catalog import Status
from reactor_core.opcua.server.nodes import status_code

_DIMENSION = re.compile(r"([0-9]{1,9})(?::([0-9]{1,9}))?")
_STAMPS = ua.TimestampsToReturn


def require_valid(stamps: ua.TimestampsToReturn) -> None:
    if stamps == _STAMPS.Invalid:
        raise ServiceError(ua.StatusCodes.BadTimestampsToReturnInvalid)


def judge_options(item: ua.ReadValueId | ua.HistoryReadValueId) -> Status:
    """What is wrong with them whatever the value is."""
    if item.IndexRange and not all(map(_bounds, item.IndexRange.split(","))):
        return ua.StatusCodes.BadIndexRangeInvalid
    if item.DataEncoding.Name not in (None, "", "Default Binary"):
        return ua.StatusCodes.BadDataEncodingUnsupported
    return ua.StatusCodes.Good


def part_of(value: ua.DataValue, index_range: str | None) -> ua.DataValue:
    """Of an array or a text. The range has been judged."""
    if not index_range or value.Value is None or value.Value.Value is None:
        return value
    whole, bounds = value.Value.Value, _bounds(index_range)
    if not (bounds and isinstance(whole, list | str | bytes) and whole[bounds]):
        return ua.DataValue(StatusCode=status_code(ua.StatusCodes.BadIndexRangeNoData))
    part = ua.Variant(whole[bounds], value.Value.VariantType)
    return ua.DataValue(
        part,
        value.StatusCode,
        SourceTimestamp=value.SourceTimestamp,
        ServerTimestamp=value.ServerTimestamp,
    )


def stamped(
    value: ua.DataValue, stamps: ua.TimestampsToReturn, status: ua.StatusCode | None = None
) -> ua.DataValue:
    """A copy with only the timestamps asked for."""
    return ua.DataValue(
        value.Value,
        status or value.StatusCode,
        SourceTimestamp=value.SourceTimestamp if stamps in (_STAMPS.Source, _STAMPS.Both) else None,
        ServerTimestamp=value.ServerTimestamp if stamps in (_STAMPS.Server, _STAMPS.Both) else None,
    )


def _bounds(dimension: str) -> slice | None:
    if not (match := _DIMENSION.fullmatch(dimension)):
        return None
    first, last = int(match[1]), int(match[2] or match[1])
    return slice(first, last + 1) if first < last or not match[2] else None
