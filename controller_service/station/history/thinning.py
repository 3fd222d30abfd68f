"""Downsampling that keeps real rows: changes of mode, and each stretch's extremes and gaps."""

import heapq
import math
from collections.abc import Sequence
from itertools import compress
from operator import itemgetter, ne
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller_service.station.history.layout import APPLIED, MEASURED
from controller_service.station.history.reading import (
    HistoryFile,
    Span,
    StoredRow,
    number_columns,
)
from reactor_core.numerics import Array

Placed = tuple[int, Span, StoredRow]
"""A row with its position in the whole result."""
Aspect = tuple[str, str]
"""A column, and what a row is kept for."""
Best = dict[tuple[int, str, str], tuple[float, Placed]]
"""For each stretch and aspect, the highest score and its row."""

_actual_mode = itemgetter(3)
_SHARE_FOR_CHANGES = 0.75


class Thinned(NamedTuple):
    rows: list[Placed]
    has_all_modes: bool


class _ModeChanges:
    """The rows on either side of each. If there are too many, those of the longest spells stay."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._count = self._spell_began = self._last_spell = 0
        self._kept: list[tuple[int, int, Placed, Placed]] = []
        self._open: tuple[Placed, Placed] | None = None
        self._last: Placed | None = None

    def follow(self, position: int, span: Span, rows: list[StoredRow]) -> None:
        last = self._last or (position, span, rows[0])
        modes = [_actual_mode(last[2]), *map(_actual_mode, rows)]
        for index in compress(range(len(rows)), map(ne, modes, modes[1:])):
            before = (position + index - 1, span, rows[index - 1]) if index else last
            self._end_spell(position + index)
            self._open = before, (position + index, span, rows[index])
        self._last = position + len(rows) - 1, span, rows[-1]

    def finish(self, count: int) -> Thinned:
        self._end_spell(count)
        rows = [placed for _, _, *pair in self._kept for placed in pair]
        return Thinned(rows, self._count <= self._most)

    def _end_spell(self, position: int) -> None:
        spell = position - self._spell_began
        if self._open:
            self._count += 1
            keep = heapq.heappush if self._count <= self._most else heapq.heappushpop
            keep(self._kept, (max(spell, self._last_spell), position, *self._open))
        self._spell_began, self._last_spell = position, spell


def peak_and_gap_scores(values: Array, gaps: NDArray[Any]) -> Array:
    """Columns in which the highest value, the lowest and the worst gap score highest."""
    return np.column_stack([values, -values, np.where(gaps, gaps, np.nan)])


def highest_rows(scores: Array, length: int, position: int = 0) -> NDArray[np.intp]:
    """The row and the column of each column's highest score in each stretch. NaN never wins.

    Stretches are `length` rows long, and the first began `position` rows before these.
    """
    count, columns = len(scores), np.ascontiguousarray(scores.T)
    starts = np.union1d([0], np.arange(-position % length, count, length))
    highest = np.fmax.reduceat(columns, starts, axis=1).repeat(np.diff(starts, append=count), 1)
    winners = np.where(columns == highest, np.arange(count), count)
    rows = np.minimum.reduceat(winners, starts, axis=1).T
    return np.array([rows[rows < count], np.nonzero(rows < count)[1]])


def thin(file: HistoryFile, spans: Sequence[Span], count: int, points: int) -> Thinned:
    """At most `points` of the `count` rows, in order. Its memory does not grow with `count`."""
    columns = number_columns(spans)
    gaps = sum(column.startswith((MEASURED, APPLIED)) for column in columns)
    per_stretch = 2 * len(columns) + gaps + 1
    stretches = max((points - 2) // per_stretch, 1)
    length = 1 if count <= points else math.ceil(count / stretches)
    best: Best = {}
    changes = _ModeChanges(int(_SHARE_FOR_CHANGES * points / 2))
    ends: list[Placed] = []
    position = 0
    chunks = ((span, rows) for span in spans for rows in file.chunks(span) if rows)
    for span, rows in chunks:
        first, last = (position, span, rows[0]), (position + len(rows) - 1, span, rows[-1])
        ends = [ends[0] if ends else first, last]
        aspects, scores = _scores(span, rows) if length > 1 else _every_row(rows)
        for index, aspect in zip(*highest_rows(scores, length, position).tolist(), strict=True):
            key = ((position + index) // length, *aspects[aspect])
            if key not in best or scores[index, aspect] > best[key][0]:
                best[key] = scores[index, aspect], (position + index, span, rows[index])
        changes.follow(position, span, rows)
        position += len(rows)
    edges, has_all_modes = changes.finish(position)
    kept = _in_order_of_worth(best, edges, ends)
    while len(kept) > points and any(stretch for stretch, _, _ in best):
        best = _merged(best)
        kept = _in_order_of_worth(best, edges, ends)
    is_whole = length == 1 or (
        has_all_modes and {e[0] for e in edges} <= {k[0] for k in kept[:points]}
    )
    return Thinned(sorted(kept[:points], key=itemgetter(0)), is_whole)


def _in_order_of_worth(best: Best, edges: list[Placed], ends: list[Placed]) -> list[Placed]:
    """With too few points for everything, the measurements' rows are the last to go."""
    ranked = sorted(best, key=lambda key: not key[1].startswith(MEASURED))
    rows = [*(best[key][1] for key in ranked), *edges, *ends]
    return list({placed[0]: placed for placed in rows}.values())


def _merged(best: Best) -> Best:
    """For stretches twice as long."""
    by_score = sorted(best.items(), key=lambda item: item[1][0])
    return {(stretch // 2, column, kind): won for (stretch, column, kind), won in by_score}


def _scores(span: Span, rows: list[StoredRow]) -> tuple[list[Aspect], Array]:
    _, times_s, _, _, _, qualities, packed = zip(*rows, strict=True)
    numbers = np.frombuffer(b"".join(packed), "<f8").reshape(len(rows), -1)
    letters = np.frombuffer("".join(qualities).encode(), "S1").reshape(len(rows), -1)
    measured = letters.shape[1]
    doubt = (letters != b"g").astype(int) + np.isnan(numbers[:, :measured])
    applied = [place for place, column in enumerate(span.columns) if column.startswith(APPLIED)]
    outages = [time_s is None for time_s in times_s]
    gaps = np.column_stack([doubt, np.isnan(numbers[:, applied]), outages])
    aspects = [(column, end) for end in ("high", "low") for column in span.columns]
    aspects += [(span.columns[place], "gap") for place in (*range(measured), *applied)]
    aspects += [("", "outage")]
    # A trend leaves out what is not good, so that must not take the place of a peak.
    drawn = numbers.copy()
    drawn[:, :measured][doubt > 0] = np.nan
    return aspects, peak_and_gap_scores(drawn, gaps)


def _every_row(rows: list[StoredRow]) -> tuple[list[Aspect], Array]:
    return [("", "row")], np.zeros((len(rows), 1))
