"""Reads samples in short transactions, so that a slow reader holds up nothing. It blocks."""

import json
import math
import operator
import sqlite3
import struct
from collections.abc import Iterator, Sequence
from contextlib import closing
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple, get_args

import numpy as np

from controller_service.station.database import StorageError, has_tables, is_damage
from controller_service.station.history import layout
from controller_service.station.history.events import EventKind
from controller_service.station.history.layout import MEASURED, QUALITY_OF_LETTER

_CHUNK_ROWS = 2000
_LEADING_COLUMNS = ("utc", "run", "time_s", "mode", "actual_mode", "design")
_KINDS = ("sp", "pv", "quality", "out", "est", "applied", layout.IS_SAMPLE)
_SAMPLES_IN_SPAN = "FROM samples WHERE segment = ? AND utc_us BETWEEN ? AND ?"
_EVENT_COLUMNS = ("id", "kind", "loop", "text", "user", "address", "channel", "refusal", "alarm")
_CALENDAR_US = range(layout.to_us(datetime.min), layout.to_us(datetime.max))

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
    """SQLite checks the structure of its pages, and not their values. Those are checked here."""

    def __init__(self, path: Path) -> None:
        self._uri = f"{path.absolute().as_uri()}?mode=ro"
        self.is_closed = False
        self.damage: str | None = None
        """The last that was met in this file."""
        self.generation = 0
        """Rises when another file takes its place."""

    def note_damage(self, cause: object) -> StorageError:
        self.damage = f"{layout.FILE_NAME} is damaged: {cause}; move it away to begin a new one"
        return StorageError(self.damage)

    def select(self, sql: str, parameters: Sequence[object]) -> list[Any]:
        if self.is_closed:
            raise StorageError("the history cannot be read: the service is stopping")
        try:
            with closing(sqlite3.connect(self._uri, uri=True)) as database:
                database.execute("PRAGMA cell_size_check = ON")
                if not has_tables(database, layout.FORMAT):
                    return []
                return database.execute(sql, parameters).fetchall()
        except (sqlite3.Error, UnicodeDecodeError) as error:
            if is_damage(error):
                raise self.note_damage(error) from None
            raise StorageError(f"the history cannot be read: {error}") from None

    def events(self, selection: str, parameters: Sequence[object]) -> list[Row]:
        columns = ", ".join(_EVENT_COLUMNS)
        found = self.select(f"SELECT utc_us, {columns} FROM events {selection}", parameters)
        if not all(map(_is_sound_event, found)):
            raise self.note_damage("an event is garbled")
        return [
            {"utc": layout.iso_time(utc_us), **dict(zip(_EVENT_COLUMNS, rest, strict=True))}
            for utc_us, *rest in found
        ]

    def spans(self, loop: str, from_us: int, to_us: int) -> list[Span]:
        """In the order of recording. What is recorded from now on is not in them."""
        found = self.select(
            "SELECT id, run, columns, max(first_us, ?2), min(last_us, ?3) FROM segments"
            " WHERE loop = ?1 AND last_us >= ?2 AND first_us <= ?3 ORDER BY id",
            (loop, from_us, to_us),
        )
        try:
            return [_span(*row) for row in found]
        except (ValueError, TypeError):
            raise self.note_damage("a list of columns is garbled") from None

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
            in_order = rows[::-1] if newest_first else rows
            if not _are_sound_samples(span._replace(first_us=first_us, last_us=last_us), in_order):
                raise self.note_damage(f"a sample after {layout.iso_time(first_us)} is garbled")
            yield rows
            if newest_first:
                last_us = rows[-1][0] - 1
            else:
                first_us = rows[-1][0] + 1


def _span(segment: int, run: str | None, names: str, first_us: int, last_us: int) -> Span:
    columns = tuple(json.loads(names))
    if not (
        isinstance(run, str | None)
        and all(str.partition(column, ".")[0] in _KINDS for column in columns)
        and all(isinstance(end, int) and end in _CALENDAR_US for end in (first_us, last_us))
    ):
        raise ValueError(names)
    return Span(segment, run, columns, first_us, last_us)


def _are_sound_samples(span: Span, rows: Sequence[Sequence[Any]]) -> bool:
    utcs_us, times_s, modes, actual_modes, designs, qualities, numbers = zip(*rows, strict=True)
    measured = sum(column.startswith(MEASURED) for column in span.columns)
    return (
        set(map(type, utcs_us)) == {int}
        and all(map(operator.lt, (span.first_us - 1, *utcs_us), (*utcs_us, span.last_us + 1)))
        and all(t is None or (type(t) is float and math.isfinite(t)) for t in times_s)
        and all(isinstance(word, str) and word.isprintable() for word in {*modes, *actual_modes})
        and set(map(type, designs)) == {str}
        and all(
            isinstance(letters, str)
            and len(letters) == measured
            and set(letters) <= QUALITY_OF_LETTER.keys()
            for letters in set(qualities)
        )
        and set(map(type, numbers)) == {bytes}
        and set(map(len, numbers)) == {8 * len(span.columns)}
        and not np.isinf(np.frombuffer(b"".join(numbers), "<f8")).any()
    )


def _is_sound_event(row: Sequence[Any]) -> bool:
    utc_us, _, kind, loop, text, *others = row
    return (
        isinstance(utc_us, int)
        and utc_us in _CALENDAR_US
        and kind in get_args(EventKind)
        and isinstance(text, str)
        and all(isinstance(word, str | None) for word in (loop, *others))
    )
