"""HistoryRead (Part 11) of raw values. The database is read on a thread, a page at a time."""

import struct
from collections.abc import Collection
from datetime import UTC, datetime
from typing import NamedTuple, cast

from asyncua import ua

from controller_service.station.database import StorageError
from controller_service.station.history.layout import from_us, to_us
from controller_service.station.history.queries import HistoryQueries, Period, Point
from controller_service.station.scada import catalog as ids
from controller_service.station.scada.loop_tags import STATUS_OF_QUALITY
from reactor_core.opcua.catalog import Status
from reactor_core.opcua.server.nodes import our_id

MAX_VALUES = 2000
"""In one answer, shared among its nodes. Encoding them is done on the event loop."""

_UNSPECIFIED_US = to_us(datetime(1601, 1, 1, tzinfo=UTC))
_LATEST_US = to_us(datetime.max)
_CONTINUATION = struct.Struct("!qI")


class _Range(NamedTuple):
    """What is left to read. A continuation point holds it, so the server keeps nothing."""

    first_us: int
    last_us: int
    """Both ends are included."""
    newest_first: bool
    quota: int
    """How many values end the range before its last time does, if not 0."""

    @classmethod
    def of(cls, details: ua.ReadRawModifiedDetails) -> "_Range":
        start, end = to_us(details.StartTime), to_us(details.EndTime)
        if start <= _UNSPECIFIED_US:
            first = _LATEST_US if end <= _UNSPECIFIED_US else end
            return cls(first, _UNSPECIFIED_US, True, details.NumValuesPerNode)
        if end <= _UNSPECIFIED_US:
            return cls(start, _LATEST_US, False, details.NumValuesPerNode)
        # The end is left out, so that consecutive periods share no value.
        return cls(start, end + (end < start) - (end > start), end < start, 0)

    def continued(self, point: bytes) -> "_Range | None":
        if len(point) != _CONTINUATION.size:
            return None
        first_us, quota = _CONTINUATION.unpack(point)
        low, high = sorted((self.first_us, self.last_us))
        return self._replace(first_us=first_us, quota=quota) if low <= first_us <= high else None

    def period(self) -> Period:
        return Period(*map(from_us, sorted((self.first_us, self.last_us))))


class HistoryReader:
    def __init__(self, queries: HistoryQueries, tag_ids: Collection[str]) -> None:
        self._queries = queries
        self._tag_ids = tag_ids

    async def read(self, params: ua.HistoryReadParameters) -> list[ua.HistoryReadResult]:
        details, nodes = params.HistoryReadDetails, params.NodesToRead
        if not isinstance(details, ua.ReadRawModifiedDetails) or details.IsReadModified:
            return [_result(ua.StatusCodes.BadHistoryOperationUnsupported) for _ in nodes]
        if params.ReleaseContinuationPoints:
            return [_result(ua.StatusCodes.Good) for _ in nodes]
        page = min(MAX_VALUES // len(nodes), details.NumValuesPerNode or MAX_VALUES)
        return [await self._read_one(node, _Range.of(details), page) for node in nodes]

    async def _read_one(
        self, node: ua.HistoryReadValueId, whole: _Range, page: int
    ) -> ua.HistoryReadResult:
        tag_id = our_id(node.NodeId) or ""
        if tag_id not in self._tag_ids:
            return _result(ua.StatusCodes.BadHistoryOperationUnsupported)
        left = whole.continued(node.ContinuationPoint) if node.ContinuationPoint else whole
        if left is None:
            return _result(ua.StatusCodes.BadContinuationPointInvalid)
        loop, group, name = ids.split_id(tag_id)
        column, page = f"{ids.HISTORY_COLUMNS[group]}.{name}", min(page, left.quota or page)
        try:
            found = await self._queries.raw(
                loop, column, left.period(), page + 1, left.newest_first
            )
        except StorageError:
            return _result(ua.StatusCodes.BadResourceUnavailable)
        result = _result(ua.StatusCodes.Good if found else ua.StatusCodes.GoodNoData)
        result.HistoryData = ua.HistoryData([_data_value(point) for point in found[:page]])
        if len(found) > page and left.quota != page:
            # Past the last value given, even if the next has the same time: paging must advance.
            next_us = to_us(found[page - 1].utc) + (-1 if left.newest_first else 1)
            result.ContinuationPoint = _CONTINUATION.pack(next_us, max(left.quota - page, 0))
        return result


def _result(status: Status) -> ua.HistoryReadResult:
    return ua.HistoryReadResult(ua.StatusCode(ua.UInt32(status)))


def _data_value(point: Point) -> ua.DataValue:
    code = STATUS_OF_QUALITY[point.quality]
    status = ua.StatusCode(ua.UInt32(code))
    if point.value is None or status.is_bad():
        # Whether the sensor or the connection had failed is not stored.
        variant, status = ua.Variant(), ua.StatusCode(ua.UInt32(ua.StatusCodes.Bad))
    else:
        variant = ua.Variant(point.value, ua.VariantType.Double)
    moment = cast(ua.DateTime, point.utc)
    return ua.DataValue(variant, status, SourceTimestamp=moment, ServerTimestamp=moment)
