"""The rows of a recorded run: the CSV of `simulate`, or the controller's exported history."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from controller_service.loop.modes import Mode
from controller_service.loop.setup import LoopSetup
from reactor_core.errors import BadInputError
from reactor_core.signals import NO_READING, Quality, Reading, Signal
from reactorloop.bench.scenario import MAX_SAMPLES
from reactorloop.studies.spreadsheet import Sheet

TIME = "time_s"
IS_SAMPLE = "is_sample"


class Row(NamedTuple):
    time_s: float
    run_id: str
    mode: Mode
    design: str
    """Empty unless the file names it."""
    setpoints: dict[str, float]
    readings: dict[str, Reading]
    estimates: dict[str, float]
    outputs: dict[str, float]
    follows_outage: bool
    applied: dict[str, float]
    """The read-backs before this row's outputs were written. Those not known are left out."""
    is_sample: bool
    """False for news from between two samples. True unless the file says otherwise."""
    is_evenly_timed: bool
    """A history with no `is_sample` is of laws that took every step for one sample time."""


def _is_early(row: Row, last: Row) -> bool:
    """News may share its time with a sample."""
    are_samples = row.is_sample and last.is_sample
    return row.time_s <= last.time_s if are_samples else row.time_s < last.time_s


class Recording:
    """The columns that a loop needs, found in a sheet. Others are ignored."""

    def __init__(self, sheet: Sheet, setup: LoopSetup) -> None:
        self._sheet = sheet
        self._setup = setup
        laws = [loaded.law for loaded in setup.designs.values()]
        needed = {name: None for law in laws for name in law.design.needed_measurements}
        self._is_due = sheet.column(f"{IS_SAMPLE}.{setup.config.name}")
        """In a file of several loops, this column tells which rows are samples of ours."""
        required = [TIME, "mode", *(f"sp.{name}" for name in setup.setpoints)]
        required += [*(f"pv.{name}" for name in needed), *(f"out.{name}" for name in setup.outputs)]
        if missing := [name for name in required if self._column(name) is None]:
            raise BadInputError(
                f"it has no column {', '.join(missing)}; is it from {setup.folder.name}, "
                f"and of the loop {setup.config.name}?"
            )
        self._plain = self._columns("", [TIME, "mode", "actual_mode", "run", "design", IS_SAMPLE])
        self.is_history = "actual_mode" in self._plain
        """There `mode` is the requested one."""
        self._mode = self._plain["actual_mode" if self.is_history else "mode"]
        states = [signal.name for law in laws if law.model for signal in law.model.states]
        self._setpoints = self._columns("sp.", [*setup.measurements, *states])
        self._measured = self._columns("pv.", setup.measurements)
        self._qualities = self._columns("quality.", setup.measurements)
        self._estimates = self._columns("est.", states)
        self._outputs = self._columns("out.", setup.outputs)
        self._applied = self._columns("applied.", setup.outputs)

    def __iter__(self) -> Iterator[Row]:
        """The rows, in order, but for those in which the loop was offline."""
        last: Row | None = None
        acting: dict[str, float] = {}
        was_offline = False
        for count, cells in enumerate(self._sheet.rows(), 1):
            if count > MAX_SAMPLES:
                raise BadInputError(f"it has more than the limit of {MAX_SAMPLES:,} rows")
            if self._is_due is not None and self._sheet.number(cells, self._is_due) == 0:
                acting = self._numbers(cells, self._applied)
                continue
            mode = Mode(self._word(cells, self._mode, Mode))
            if mode is Mode.OFFLINE:
                was_offline = True
                continue
            row = self._row(cells, mode, was_offline)
            if not self.is_history:  # `simulate` gives what acts from a row to the next
                row, acting = row._replace(applied=acting), row.applied
            if last and not was_offline and row.run_id == last.run_id and _is_early(row, last):
                problem = "is not later than the row before; keep the rows in the order of time"
                raise self._sheet.refusal(cells, self._plain[TIME], problem)
            last, was_offline = row, False
            yield row

    def _row(self, cells: list[str], mode: Mode, follows_outage: bool) -> Row:
        if math.isnan(time_s := self._sheet.number(cells, self._plain[TIME])):
            raise self._sheet.refusal(cells, self._plain[TIME], "is not a time")
        text = {name: cells[column] for name, column in self._plain.items()}
        measured = self._numbers(cells, self._measured)
        readings = dict.fromkeys(self._measured, NO_READING)
        for name, value in measured.items():
            column = self._qualities.get(name)
            word = "good" if column is None else self._word(cells, column, Quality)
            readings[name] = Reading(value, Quality(word))
        column = self._plain.get(IS_SAMPLE)
        is_sample = math.nan if column is None else self._sheet.number(cells, column)
        controlled = {name: self._setup.measurements[name] for name in self._setup.setpoints}
        return Row(
            time_s,
            text.get("run", ""),
            mode,
            text.get("design", ""),
            self._numbers(cells, self._setpoints, controlled),
            readings,
            self._numbers(cells, self._estimates),
            self._numbers(cells, self._outputs, self._setup.outputs),
            follows_outage,
            self._numbers(cells, self._applied),
            is_sample != 0,
            self.is_history and math.isnan(is_sample),
        )

    def _column(self, name: str) -> int | None:
        """The loop's own, where several loops have this column."""
        own = self._sheet.column(f"{name}.{self._setup.config.name}")
        return self._sheet.column(name) if own is None else own

    def _columns(self, prefix: str, names: Iterable[str]) -> dict[str, int]:
        found = {name: self._column(prefix + name) for name in names}
        return {name: column for name, column in found.items() if column is not None}

    def _numbers(
        self, cells: list[str], columns: dict[str, int], required: Mapping[str, Signal] = {}
    ) -> dict[str, float]:
        """The known values. Those of the `required` signals must be known, and in range."""
        values = {name: self._sheet.number(cells, column) for name, column in columns.items()}
        for name, signal in required.items():
            if not signal.contains(values[name]):
                problem = f"is not a number from {signal.low:g} to {signal.high:g}"
                raise self._sheet.refusal(cells, columns[name], problem)
        return {name: value for name, value in values.items() if not math.isnan(value)}

    def _word(self, cells: list[str], column: int, allowed: Iterable[str]) -> str:
        if (word := cells[column].lower()) not in list(allowed):
            raise self._sheet.refusal(cells, column, f"is none of {', '.join(allowed)}")
        return word
