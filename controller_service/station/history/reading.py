"""Reads samples in short transactions, so that a slow reader holds up nothing. It blocks."""

import json
import sqlite3
import struct
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from controller_service.station.history import layout
from controller_service.station.history.layout import MEASURED, QUALITY_OF_LETTER
from controller_service.station.store import StorageError

_CHUNK_ROWS = 2000
_LEADING_COLUMNS = ("utc", "run", "time_s", "mode", "actual_mode", "design")
_KINDS = ("sp", "pv", "quality", "out", "est")
_SAMPLES_IN_SPAN = "FROM samples WHERE segment = ? AND utc_us BETWEEN ? AND ?"

Row = dict[str, Any]
StoredRow = tuple[int, float | None, str, str, str, str, bytes]
"""A row of `samples`, without its segment."""


class Span(NamedTuple):
    """The part of a segment that a query asks for."""

    segment: int
    run: str | None
    columns: tuple[str, ...]
    first_us: int
    last_us: int

    def decode(self, stored: StoredRow) -> Row:
        utc_us, time_s, mode, actual_mode, design, qualities, numbers = stored
        run = None if time_s is None else self.run
        leading = (layout.iso_time(utc_us), run, time_s, mode, actual_mode, design)
        row: Row = dict(zip(_LEADING_COLUMNS, leading, strict=True))
        for column, value in zip(self.columns, self.values(numbers), strict=True):
            row[column] = value
        for column, letter in zip(self.columns, qualities, strict=False):
            row[_quality_column(column)] = QUALITY_OF_LETTER[letter].value
        return row

    def values(self, numbers: bytes) -> list[float | None]:
        return [v if v == v else None for v in struct.unpack(f"<{len(self.columns)}d", numbers)]


def _quality_column(measured: str) -> str:
    return f"quality.{measured.removeprefix(MEASURED)}"


def number_columns(spans: Sequence[Span]) -> list[str]:
    """Those of all the spans, with the measurements first."""
    columns = dict.fromkeys(column for span in spans for column in span.columns)
    return sorted(columns, key=lambda column: not column.startswith(MEASURED))


def all_columns(spans: Sequence[Span]) -> list[str]:
    numbers = number_columns(spans)
    qualities = [_quality_column(column) for column in numbers if column.startswith(MEASURED)]
    by_kind = sorted(numbers + qualities, key=lambda column: _KINDS.index(column.split(".")[0]))
    return [*_LEADING_COLUMNS, *by_kind]


class HistoryFile:
    def __init__(self, path: Path) -> None:
        self._uri = f"{path.absolute().as_uri()}?mode=ro"
        self.is_closed = False

    def select(self, sql: str, parameters: Sequence[object]) -> list[Any]:
        try:
            if self.is_closed:
                raise sqlite3.OperationalError("the service is stopping")
            with closing(sqlite3.connect(self._uri, uri=True)) as database:
                (found,) = database.execute("PRAGMA user_version").fetchone()
                if found not in (0, layout.FORMAT):
                    raise sqlite3.DatabaseError(f"it has format {found}")
                return database.execute(sql, parameters).fetchall() if found else []
        except sqlite3.Error as error:
            raise StorageError(f"the history cannot be read: {error}") from None

    def spans(self, loop: str, from_us: int, to_us: int) -> list[Span]:
        """In the order of recording. What is recorded from now on is not in them."""
        found = self.select(
            "SELECT id, run, columns, max(first_us, ?2), min(last_us, ?3) FROM segments"
            " WHERE loop = ?1 AND last_us >= ?2 AND first_us <= ?3 ORDER BY id",
            (loop, from_us, to_us),
        )
        return [Span(id_, run, tuple(json.loads(names)), *ends) for id_, run, names, *ends in found]

    def count(self, span: Span) -> int:
        where = (span.segment, span.first_us, span.last_us)
        return int(self.select(f"SELECT count(*) {_SAMPLES_IN_SPAN}", where)[0][0])

    def chunks(self, span: Span, newest_first: bool = False) -> Iterator[list[StoredRow]]:
        sql = (
            "SELECT utc_us, time_s, mode, actual_mode, design, qualities, numbers"
            f" {_SAMPLES_IN_SPAN} ORDER BY utc_us {'DESC' if newest_first else ''}"
            f" LIMIT {_CHUNK_ROWS}"
        )
        first_us, last_us = span.first_us, span.last_us
        while first_us <= last_us and (rows := self.select(sql, (span.segment, first_us, last_us))):
            yield rows
            if newest_first:
                last_us = rows[-1][0] - 1
            else:
                first_us = rows[-1][0] + 1
