"""Downsampling that keeps real rows: of each stretch, every signal's extremes and its gaps."""

import math
from collections.abc import Sequence
from typing import Any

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


def thin(file: HistoryFile, spans: Sequence[Span], count: int, points: int) -> list[Placed]:
    """At most `points` of the `count` rows, in order. Its memory does not grow with `count`."""
    columns = number_columns(spans)
    gaps = sum(column.startswith((MEASURED, APPLIED)) for column in columns)
    per_stretch = 2 * len(columns) + gaps + 1
    stretches = max((points - 2) // per_stretch, 1)
    length = 1 if count <= points else math.ceil(count / stretches)
    best: dict[tuple[int, str, str], tuple[float, Placed]] = {}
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
        position += len(rows)
    # With too few points for everything, the measurements' rows are the last to go.
    ranked = sorted(best, key=lambda key: not key[1].startswith(MEASURED))
    kept = {placed[0]: placed for placed in [*(best[key][1] for key in ranked), *ends]}
    return sorted(list(kept.values())[:points], key=lambda placed: placed[0])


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
    return aspects, peak_and_gap_scores(numbers, gaps)


def _every_row(rows: list[StoredRow]) -> tuple[list[Aspect], Array]:
    return [("", "row")], np.zeros((len(rows), 1))
