"""Columns of numbers against time, from a trend export or from our own trace or history."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from reactor_core.errors import BadInputError, located, quote, require_known, unknown_name
from reactor_core.numerics import Array
from reactorloop.studies.identify import time_column
from reactorloop.studies.identify.status_column import read_statuses
from reactorloop.studies.recording import IS_SAMPLE, TIME
from reactorloop.studies.spreadsheet import (
    DATE_OR_CLOCK,
    MissingColumnError,
    Sheet,
    Title,
    open_sheet,
)

MAX_ROWS = 1_000_000
_LARGEST = 1e30
"""Historians write values beyond it for bad ones."""
_BEGINS_AS_NUMBER = re.compile(r"[-+−]?[.,]?\d")
_MAYBE_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")
_TIME_TITLE = re.compile(r"time|^\W*t\b", re.IGNORECASE)
_TIME_REMEDY = "name the time column with --time, or give the time between rows with --interval-s"
_MOST_REPEATED_TIMES = 0.25
_STATUS_TITLE = re.compile(r"quality|status", re.IGNORECASE)

_Witness = tuple[int, set[str]]
"""A column, and those of its cells that call a value bad."""


@dataclass(frozen=True)
class LogOptions:
    """What the user has said about a file. Each field is the flag of that name."""

    time: Sequence[str] = ()
    """Several columns are read as one, such as a date and a time of day."""
    interval_s: float | None = None
    time_unit: str | None = None
    day_first: bool | None = None
    decimal: str | None = None
    encoding: str = "utf-8"
    bad_value: Sequence[float] = ()
    run: str | None = None
    from_s: float = -math.inf
    to_s: float = math.inf


class LogColumn(NamedTuple):
    title: str
    unit: str
    values: Array
    """NaN where a value is missing or bad."""


@dataclass(frozen=True)
class Log:
    time_s: Array
    """It rises from row to row."""
    columns: dict[str, LogColumn]
    """By the names that they were asked for."""
    warnings: list[str] = field(default_factory=list)


def read_log(
    path: Path, key: str, names: Sequence[str], form: LogOptions, optional: Sequence[str] = ()
) -> Log:
    """The column `key` finds the table. The `optional` columns are read if they are there."""
    if form.time and form.interval_s is not None:
        raise BadInputError("give --time or --interval-s, not both")
    with located(path):
        try:
            with open_sheet(path, key, form.encoding, form.decimal) as sheet:
                present = [name for name in optional if sheet.column(name) is not None]
                return _Reader(sheet, [*names, *present], form).read()
        except MissingColumnError as error:
            if error.is_garbled:
                error.args = (f"{error}. It is not UTF-8: try --encoding windows-1252",)
            elif not optional:
                error.args = (f"{error}. A column may also be given by its number, as --output 3",)
            raise


class _Reader:
    def __init__(self, sheet: Sheet, names: Sequence[str], form: LogOptions) -> None:
        self._sheet, self._form = sheet, form
        sheet.decimal_remedy = "name the decimal mark with --decimal . or --decimal ,"
        self._wanted = {name: self._find(name) for name in names}
        if len(set(self._wanted.values())) < len(names):
            raise BadInputError("one column cannot serve twice; name each once")
        self._time = [self._find(name) for name in form.time]
        if not self._time and form.interval_s is None:
            # The first column of a history is the wall clock, which a fast plant outruns.
            self._time = [sheet.column(TIME) or 0]
            if self._time[0] in self._wanted.values():
                raise BadInputError(f"its first column is not the time; {_TIME_REMEDY}")
        self._is_history = sheet.column("actual_mode") is not None
        self._warnings: list[str] = []

    def _find(self, name: str) -> int:
        if (column := self._sheet.column(name, as_typed=True)) is None:
            header = self._sheet.header
            raise MissingColumnError(unknown_name("column", name, header), header)
        return column

    def read(self) -> Log:
        sheet = self._sheet
        rows = self._rows()
        cells = [row for _, row in rows]
        witnesses = {column: self._witnesses(column, cells) for column in self._wanted.values()}
        values = np.array([self._values(row, witnesses) for row in self._revisit(rows)])
        self._check_commas(cells)
        time_s = self._times(rows, has_values=np.isfinite(values).any(axis=1))
        kept = self._in_order(time_s, [line for line, _ in rows])
        time_s, values = time_s[kept], values[kept]
        inside = (self._form.from_s <= time_s) & (time_s <= self._form.to_s)
        if not inside.any():
            raise BadInputError(
                f"--from-s and --to-s leave no row; they run from {time_s[0]:g} to {time_s[-1]:g} s"
            )
        columns = {}
        titles = _distinct_titles(sheet.header, self._wanted.values())
        for (name, column), series in zip(self._wanted.items(), values.T, strict=True):
            title = titles[column]
            if self._is_history and title.startswith("applied."):  # read back after it had acted
                series = np.append(series[1:], math.nan)
            columns[name] = LogColumn(title, sheet.units[column], series[inside])
        return Log(time_s[inside], columns, self._warnings)

    def _rows(self) -> list[tuple[int, list[str]]]:
        """With their line numbers. Of a history, those of one run."""
        sheet, rows = self._sheet, []
        for row in sheet.rows(ragged=True):
            rows.append((sheet.line, row))
            if len(rows) > MAX_ROWS:
                raise BadInputError(f"it has more than the limit of {MAX_ROWS:,} rows")
        if not rows:
            raise BadInputError("it has no rows below its header")
        if not (self._is_history or self._form.run):
            return rows
        column = self._find("run")
        runs = list(dict.fromkeys(row[column] for _, row in rows if row[column]))
        if self._form.run is not None:
            require_known("run", [self._form.run], runs)
            return [(line, row) for line, row in rows if row[column] == self._form.run]
        if len(runs) > 1:
            raise BadInputError(f"the plant restarted; choose with --run among {', '.join(runs)}")
        return rows

    def _revisit(self, rows: list[tuple[int, list[str]]]) -> Iterator[list[str]]:
        """So that the sheet's refusals name the right line."""
        for self._sheet.line, row in rows:
            yield row

    def _values(self, row: list[str], witnesses: dict[int, list[_Witness]]) -> list[float]:
        """A word in place of a number, such as `I/O Timeout`, is a bad value."""
        values = []
        for column in self._wanted.values():
            is_good = _BEGINS_AS_NUMBER.match(row[column]) and not any(
                row[witness] in not_good for witness, not_good in witnesses[column]
            )
            value = self._sheet.number(row, column) if is_good else math.nan
            is_bad = abs(value) > _LARGEST or value in self._form.bad_value
            values.append(math.nan if is_bad else value)
        return values

    def _witnesses(self, column: int, rows: list[list[str]]) -> list[_Witness]:
        """The columns that can disown this one's values: our own, or a status to its right."""
        sheet, witnesses, statuses = self._sheet, [], set()
        kind, _, signal = sheet.header[column].partition(".")
        if kind == "pv":
            if (is_sample := sheet.column(IS_SAMPLE)) is not None:
                witnesses.append((is_sample, {"0"}))
            statuses.add(sheet.column(f"quality.{signal}"))
        is_beside = any(map(_STATUS_TITLE.search, sheet.header[column + 1 : column + 2]))
        if is_beside and column + 1 not in self._wanted.values():
            statuses.add(column + 1)
        for status in (each for each in statuses if each is not None):
            found = read_statuses({row[status] for row in rows})
            witnesses.append((status, found.not_good))
            if found.unclear:
                self._warnings.append(
                    f"the numbers in {quote(sheet.header[status])}, column {status + 1}, are not "
                    "OPC's codes, and are ignored; empty the cells of "
                    f"{quote(sheet.header[column])} that they call bad"
                )
        return witnesses

    def _check_commas(self, rows: list[list[str]]) -> None:
        """`1,250` is a number in two ways, unless another cell shows what the comma is."""
        if self._form.decimal:
            return
        columns = [
            {row[column] for row in rows if _BEGINS_AS_NUMBER.match(row[column])}
            for column in {*self._wanted.values(), *self._time}
            if not DATE_OR_CLOCK.search(rows[0][column])
        ]
        marked = sorted(cell for cells in columns for cell in cells if "," in cell)
        if marked and all(map(_MAYBE_THOUSANDS.fullmatch, marked)):
            doubt = f"the comma in {quote(marked[0])} may stand between thousands"
            if any(len({"," in cell for cell in cells}) > 1 for cells in columns):
                raise BadInputError(f"{doubt}; {self._sheet.decimal_remedy}")
            self._warnings.append(f"{doubt}, and was taken for the decimal mark; see --decimal")

    def _times(self, rows: list[tuple[int, list[str]]], has_values: NDArray[np.bool_]) -> Array:
        """NaN for a row that has no time, such as a footer."""
        sheet, form = self._sheet, self._form
        if form.interval_s is not None:
            return np.arange(len(rows), dtype=np.float64) * form.interval_s
        first = self._time[0]
        texts = [" ".join(row[column] for column in self._time).strip() for _, row in rows]
        timed = np.flatnonzero([bool(re.search(r"\d", text)) for text in texts] & has_values)
        if not len(timed):
            raise BadInputError(f"no row has both a value and a time; {_TIME_REMEDY}")
        unit_s = time_column.stated_unit_s(form.time_unit or "", sheet.units[first])
        unit_s = unit_s or time_column.stated_unit_s(sheet.header[first])
        time_s = np.full(len(rows), math.nan)
        if DATE_OR_CLOCK.search(texts[timed[0]]) or len(self._time) > 1:
            time_s[timed] = time_column.from_texts(
                [texts[i] for i in timed], unit_s, form.day_first
            )
        else:
            numbers = [sheet.number(row, first) for row in self._revisit([rows[i] for i in timed])]
            time_s[timed] = time_column.from_numbers(np.array(numbers), unit_s)
            if not (form.time or first or unit_s):
                self._doubt_first_column(time_s[timed], rows[timed[0]][1])
        if untimed := np.count_nonzero(has_values) - len(timed):
            self._warnings.append(f"{untimed} of {len(rows)} rows have no time, and are left out")
        for index in timed[np.isnan(time_s[timed])][:1]:
            sheet.line, row = rows[index]
            raise sheet.refusal(row, first, f"is not a time; {_TIME_REMEDY}")
        return time_s

    def _doubt_first_column(self, time_s: Array, row: list[str]) -> None:
        """Any numbers that rise, such as those of the rows, would pass for seconds."""
        first, *others = self._sheet.header
        if _TIME_TITLE.search(first):
            return
        named = any(map(_TIME_TITLE.search, others)) or any(map(DATE_OR_CLOCK.search, row))
        if named and (np.abs(np.diff(time_s)) == 1).all():
            raise BadInputError(f"its first column, {quote(first)}, only counts; {_TIME_REMEDY}")
        self._warnings.append(
            f"the first column, {quote(first)}, is taken for seconds; else {_TIME_REMEDY}"
        )

    def _in_order(self, time_s: Array, lines: list[int]) -> NDArray[np.intp]:
        """The rows that have a time, oldest first. Of those with the same time, the last."""
        rows = np.flatnonzero(np.isfinite(time_s))
        if np.sign(np.diff(time_s[rows])).sum() < 0:
            rows = rows[::-1]
        steps_s = np.diff(time_s[rows])
        for row in rows[1:][steps_s < 0][:1]:
            raise BadInputError(
                f"line {lines[row]}: the time in {self._sheet.header[self._time[0]]} turns back; "
                f"sort the rows, {_TIME_REMEDY}"
            )
        if (repeated := np.count_nonzero(steps_s == 0)) > _MOST_REPEATED_TIMES * len(rows):
            raise BadInputError(
                f"{repeated} of {len(rows)} rows have the time of the row before; if the date "
                f"and the time are two columns, give --time twice; else {_TIME_REMEDY}"
            )
        return np.asarray(rows[np.append(steps_s > 0, True)])


def _distinct_titles(header: Sequence[str], columns: Iterable[int]) -> dict[int, str]:
    """Bare, unless it takes the unit, or even the position, to tell two apart."""
    titles = {k: Title.of(header[k]).name or str(k + 1) for k in columns}
    for longer in ("{title}", "{title}, column {position}"):
        counts = Counter(titles.values())
        for k in [k for k, title in titles.items() if counts[title] > 1]:
            titles[k] = longer.format(title=header[k], position=k + 1)
    return titles
