"""A run as a table with one row for each sample."""

import csv
import math
from array import array
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller_service.loop.modes import Mode
from controller_service.loop.record import Record
from reactor_core.errors import unknown_name
from reactor_core.files import replacing
from reactor_core.numerics import Array
from reactor_core.signals import Values

_GROUPS = ("sp", "pv", "true", "est", "out", "applied")
_OF_THE_PLANT = ("pv", "true", "applied")
"""The same for every loop that samples then, unlike two loops' estimates of one state."""
_ROWS_PER_WRITE = 10_000

_Layout = tuple[tuple[str, ...], ...]
"""The groups of a row, and then the signals of each."""


class Trace(Mapping[str, NDArray[Any]]):
    """Columns by name: `time_s`, `mode`, and `sp.cB` and the like. NaN stands for unknown.

    In that of several loops, `mode`, `is_sample` and each alarm have the loop's name after a dot.
    """

    def __init__(
        self,
        columns: Mapping[str, NDArray[Any]],
        duration_s: float,
        alarm_rows: Mapping[str, Sequence[int]] | None = None,
        failsafe: str | None = None,
    ) -> None:
        self._columns = dict(columns)
        self._alarm_rows = alarm_rows or {}
        self.duration_s = duration_s
        self.failsafe = failsafe
        """When and why the loop first went to failsafe, if it did."""

    def __getitem__(self, column: str) -> NDArray[Any]:
        if column not in self._columns:
            raise KeyError(unknown_name("column", column, self._columns))
        return self._columns[column]

    def __contains__(self, column: object) -> bool:
        return column in self._columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def signals(self, group: str) -> list[str]:
        """The signals that have a column in a group such as `sp`."""
        return [name.partition(".")[2] for name in self if name.startswith(f"{group}.")]

    def column_of(self, loop: str | None, column: str) -> str:
        """The loop's own, where several loops have this column."""
        return own if (own := f"{column}.{loop}") in self and loop else column

    @property
    def alarm_ids(self) -> list[str]:
        """Of those that were ever active."""
        return list(self._alarm_rows)

    def alarm(self, alarm_id: str) -> NDArray[np.bool_]:
        """For each row, whether this alarm was active."""
        is_active = np.zeros(len(self["time_s"]), dtype=np.bool_)
        is_active[list(self._alarm_rows.get(alarm_id, ()))] = True
        return is_active

    def write_csv(self, path: str | Path) -> None:
        """At full precision, with an empty cell for an unknown value."""
        with replacing(Path(path)) as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(self)
            for first in range(0, len(self["time_s"]), _ROWS_PER_WRITE):
                block = (column[first : first + _ROWS_PER_WRITE] for column in self.values())
                for row in zip(*(cells.tolist() for cells in block), strict=True):
                    writer.writerow("" if cell != cell else cell for cell in row)


class TraceRecorder:
    def __init__(self) -> None:
        self._times = array("d")
        self._modes: list[str] = []
        self._failsafe: str | None = None
        self._alarm_rows: dict[str, array[int]] = {}
        self._blocks: dict[_Layout, tuple[array[int], array[float]]] = {}
        """For each set of signals, the numbers of its rows and their cells, row after row."""

    def add(self, time_s: float, record: Record, true: Values, applied: Values) -> None:
        measured = {
            name: math.nan if reading.value is None else reading.value
            for name, reading in record.measurements.items()
        }
        if record.actual_mode is Mode.FAILSAFE and self._failsafe is None:
            self._failsafe = f"at {time_s:g} s: {record.reason}"
        for alarm_id in record.alarms:
            self._alarm_rows.setdefault(alarm_id, array("q")).append(len(self._times))
        self.add_row(
            time_s,
            record.actual_mode,
            sp=record.setpoints,
            pv=measured,
            true=true,
            est=record.estimates,
            out=record.outputs,
            applied=applied,
        )

    def add_row(self, time_s: float, mode: str, **groups: Values) -> None:
        layout = (tuple(groups), *map(tuple, groups.values()))
        if (block := self._blocks.get(layout)) is None:
            block = self._blocks[layout] = array("q"), array("d")
        rows, cells = block
        rows.append(len(self._times))
        cells.fromlist([value for values in groups.values() for value in values.values()])
        self._times.append(time_s)
        self._modes.append(mode)

    def finish(self, duration_s: float) -> Trace:
        signals: dict[str, dict[str, Array]] = {group: {} for group in _GROUPS}
        for (groups, *names), (rows, cells) in self._blocks.items():
            places = [(g, name) for g, own in zip(groups, names, strict=True) for name in own]
            table = np.frombuffer(cells).reshape(len(rows), len(places))
            for (group, name), values in zip(places, table.T, strict=True):
                signals[group].setdefault(name, np.full(len(self._times), np.nan))[rows] = values
        columns = {"time_s": np.array(self._times), "mode": np.array(self._modes, dtype=str)}
        for group, own in signals.items():
            columns |= {f"{group}.{name}": column for name, column in own.items()}
        return Trace(columns, duration_s, self._alarm_rows, self._failsafe)


def join(traces: Mapping[str, Trace], controlled: Mapping[str, Collection[str]]) -> Trace:
    """A row for each sample of any of these loops. A value stands until its next sample."""
    time_s = np.unique(np.concatenate([trace["time_s"] for trace in traces.values()]))

    def held(sampled_s: Array, values: NDArray[Any]) -> NDArray[Any]:
        order = np.argsort(sampled_s, kind="stable")
        return values[order[np.searchsorted(sampled_s[order], time_s, side="right") - 1]]

    columns, alarm_rows = {"time_s": time_s}, {}
    for loop, trace in traces.items():
        columns[f"mode.{loop}"] = held(trace["time_s"], trace["mode"])
        for alarm_id in trace.alarm_ids:
            is_active = held(trace["time_s"], trace.alarm(alarm_id))
            alarm_rows[f"{alarm_id}.{loop}"] = np.flatnonzero(is_active).tolist()
    for group in _GROUPS:
        for name in dict.fromkeys(n for trace in traces.values() for n in trace.signals(group)):
            column = f"{group}.{name}"
            having = {loop: trace for loop, trace in traces.items() if column in trace}
            if group in _OF_THE_PLANT or len(having) == 1:
                columns[column] = held(
                    np.concatenate([trace["time_s"] for trace in having.values()]),
                    np.concatenate([trace[column] for trace in having.values()]),
                )
            else:
                owners = [loop for loop in having if group == "sp" and name in controlled[loop]]
                for loop, trace in having.items():
                    own = column if [loop] == owners[:1] else f"{column}.{loop}"
                    columns[own] = held(trace["time_s"], trace[column])
    for loop, trace in traces.items():
        columns[f"is_sample.{loop}"] = np.isin(time_s, trace["time_s"]).astype(int)
    return Trace(columns, next(iter(traces.values())).duration_s, alarm_rows)
