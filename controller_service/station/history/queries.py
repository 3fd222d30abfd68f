"""Questions to the history. Each is answered on a thread, and may raise `StorageError`."""

import asyncio
import heapq
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TypeVar

from controller_service.station.database import StorageError
from controller_service.station.history import layout
from controller_service.station.history.events import EventKind
from controller_service.station.history.export import broken_off, csv_pieces
from controller_service.station.history.reading import (
    HistoryFile,
    Row,
    Span,
    StoredRow,
    all_columns,
)
from controller_service.station.history.thinning import thin
from reactor_core.errors import BadInputError
from reactor_core.signals import Quality

MAX_QUERIES = 32
_THREADS = 3
_NO_LIMIT = 2**62

ResultT = TypeVar("ResultT")


@dataclass(frozen=True, slots=True)
class Period:
    """Both ends belong to it. None leaves an end open, and a time without a zone is UTC."""

    start: datetime | None = None
    end: datetime | None = None

    def bounds_us(self) -> tuple[int, int]:
        start_us = -_NO_LIMIT if self.start is None else layout.to_us(self.start)
        end_us = _NO_LIMIT if self.end is None else layout.to_us(self.end)
        if start_us > end_us:
            raise BadInputError("`from` must not be later than `to`")
        return start_us, end_us


class Trend(NamedTuple):
    columns: list[str]
    rows: list[Row]
    samples: int
    """How many the period holds; more than there are rows if they were thinned."""
    has_all_modes: bool = True
    """False if the mode changed too often for the rows to show each change."""


class Point(NamedTuple):
    utc: datetime
    value: float | None
    quality: Quality


class HistoryQueries:
    def __init__(self, path: Path) -> None:
        self.file = HistoryFile(path)
        self._threads = ThreadPoolExecutor(_THREADS, "history-query")
        self._open = 0

    async def trend(self, loop: str, period: Period, points: int) -> Trend:
        """At most `points` rows, in the order of recording."""
        return await self._ask(lambda: self._trend(loop, period, points))

    async def export(
        self, loop: str, period: Period, points: int | None = None
    ) -> AsyncIterator[str]:
        """CSV in pieces: every row, in constant memory, unless `points` is given."""
        if points is None:
            generation = self.file.generation
            spans = await self._ask(lambda: self.file.spans(loop, *period.bounds_us()))
            # All is read once beforehand, while damage can still be answered with a refusal.
            trial = self._chunks(spans, generation)
            while await self._ask(lambda: next(trial, None)):
                pass
            rows = (map(span.decode, rows) for span, rows in self._chunks(spans, generation))
            return self._stream(csv_pieces(all_columns(spans), rows))
        trend = await self.trend(loop, period, points)
        return self._stream(csv_pieces(trend.columns, [trend.rows]))

    async def raw(
        self, loop: str, column: str, period: Period, limit: int, newest_first: bool = False
    ) -> list[Point]:
        """The first `limit` values of a column such as `pv.cB`, ordered by UTC.

        An unknown value is None and bad. To continue, ask from a microsecond past the last.
        """

        def read() -> list[Point]:
            spans = self.file.spans(loop, *period.bounds_us())
            spans = [span for span in spans if column in span.columns]
            found: list[Point] = []
            # Spans overlap in UTC only where the clock has stepped back.
            for span in sorted(spans, key=lambda s: -s.last_us if newest_first else s.first_us):
                if found and len(found) == limit:
                    reached_us = layout.to_us(found[-1].utc)
                    if span.last_us < reached_us if newest_first else span.first_us > reached_us:
                        break
                more = self._points(span, column, newest_first)
                merged = heapq.merge(found, more, key=lambda p: p.utc, reverse=newest_first)
                found = list(islice(merged, limit))
            return found

        return await self._ask(read)

    async def events(
        self,
        period: Period,
        limit: int,
        *,
        loop: str | None = None,
        kind: EventKind | None = None,
        before: int | None = None,
    ) -> list[Row]:
        """The newest first. `before` is an id, to page with."""
        selection = (
            "WHERE id < ?1"
            " AND utc_us BETWEEN ?2 AND ?3 AND (?4 IS NULL OR loop = ?4 OR loop IS NULL)"
            " AND (?5 IS NULL OR kind = ?5) ORDER BY id DESC LIMIT ?6"
        )
        parameters = (before or _NO_LIMIT, *period.bounds_us(), loop, kind, limit)
        return await self._ask(lambda: self.file.events(selection, parameters))

    def was_left_alone(self, loop: str) -> bool:
        """Whether the loop has run, with no command accepted and no failsafe. This blocks."""
        return bool(
            self.file.select(
                "SELECT 1 FROM segments WHERE loop = ?1 AND NOT EXISTS (SELECT 1 FROM events"
                " WHERE loop = ?1 AND (kind = 'command' AND refusal IS NULL OR alarm = 'failsafe'))"
                " LIMIT 1",
                [loop],
            )
        )

    async def has_events(self, loop: str) -> bool:
        sql = "SELECT 1 FROM events WHERE loop = ? LIMIT 1"
        return bool(await self._ask(lambda: self.file.select(sql, (loop,))))

    def close(self) -> None:
        self.file.is_closed = True
        self._threads.shutdown(cancel_futures=True)

    async def _ask(self, question: Callable[[], ResultT]) -> ResultT:
        if self._open >= MAX_QUERIES:
            raise StorageError(f"{MAX_QUERIES} queries are waiting already, which is the limit")
        self._open += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._threads, question)
        finally:
            self._open -= 1

    async def _stream(self, pieces: Iterator[str]) -> AsyncIterator[str]:
        event_loop = asyncio.get_running_loop()
        try:
            while piece := await event_loop.run_in_executor(self._threads, next, pieces, ""):
                yield piece
        except StorageError as error:
            yield broken_off(str(error))
            raise  # the transfer must fail too, or a client would take it for complete

    def _chunks(self, spans: list[Span], generation: int) -> Iterator[tuple[Span, list[StoredRow]]]:
        for span in spans:
            for rows in self.file.chunks(span):
                if self.file.generation == generation:
                    yield span, rows
        if self.file.generation != generation:
            raise StorageError(f"{layout.FILE_NAME} was removed or replaced during the export")

    def _trend(self, loop: str, period: Period, points: int) -> Trend:
        spans = self.file.spans(loop, *period.bounds_us())
        count = sum(map(self.file.count, spans))
        columns = all_columns(spans)
        unknown = dict.fromkeys(columns)
        kept, has_all_modes = thin(self.file, spans, count, points)
        rows = [unknown | span.decode(row) for _, span, row in kept]
        return Trend(columns, rows, count, has_all_modes)

    def _points(self, span: Span, column: str, newest_first: bool) -> Iterator[Point]:
        place = span.columns.index(column)
        for rows in self.file.chunks(span, newest_first):
            for utc_us, _, _, _, _, qualities, numbers in rows:
                value = span.values(numbers)[place]
                if place < len(qualities):
                    quality = layout.QUALITY_OF_LETTER[qualities[place]]
                else:
                    quality = Quality.BAD if value is None else Quality.GOOD
                yield Point(layout.from_us(utc_us), value, quality)
