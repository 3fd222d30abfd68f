"""Downsampling that keeps real rows: of each stretch, every signal's extremes and its gaps."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from controller_service.station.history.layout import MEASURED
from controller_service.station.history.reading import (
    HistoryFile,
    Span,
    StoredRow,
    number_columns,
)

Placed = tuple[int, Span, StoredRow]
"""A row with its position in the whole result."""

_ONLY_ROW = (("", "row", 0.0, 0),)


def thin(file: HistoryFile, spans: Sequence[Span], count: int, points: int) -> list[Placed]:
    """At most `points` of the `count` rows, in order. Its memory does not grow with `count`."""
    columns = number_columns(spans)
    per_stretch = 2 * len(columns) + sum(column.startswith(MEASURED) for column in columns) + 1
    stretches = max((points - 2) // per_stretch, 1)
    length = 1 if count <= points else math.ceil(count / stretches)
    best: dict[tuple[int, str, str], tuple[float, Placed]] = {}
    ends: list[Placed] = []
    for position, span, rows in _pieces(file, spans, length):
        first, last = (position, span, rows[0]), (position + len(rows) - 1, span, rows[-1])
        ends = [ends[0] if ends else first, last]
        for column, aspect, score, index in _notable(span, rows) if length > 1 else _ONLY_ROW:
            key = (position // length, column, aspect)
            if key not in best or score > best[key][0]:
                best[key] = score, (position + index, span, rows[index])
    # With too few points for everything, the measurements' rows are the last to go.
    ranked = sorted(best, key=lambda key: not key[1].startswith(MEASURED))
    kept = {placed[0]: placed for placed in [*(best[key][1] for key in ranked), *ends]}
    return sorted(list(kept.values())[:points], key=lambda placed: placed[0])


def _pieces(
    file: HistoryFile, spans: Sequence[Span], length: int
) -> Iterator[tuple[int, Span, list[StoredRow]]]:
    """Runs of rows that lie within one span and one stretch, each with its position."""
    position = 0
    for span in spans:
        for rows in file.chunks(span):
            start = 0
            while piece := rows[start : start + length - position % length]:
                yield position, span, piece
                start, position = start + len(piece), position + len(piece)


def _notable(span: Span, rows: list[StoredRow]) -> Iterator[tuple[str, str, float, int]]:
    """Candidates as (column, aspect, score, index). In a stretch, the highest score wins."""
    _, times_s, _, _, _, qualities, packed = zip(*rows, strict=True)
    numbers = np.frombuffer(b"".join(packed), "<f8").reshape(len(rows), -1)
    is_unknown = np.isnan(numbers)
    for aspect, signed in (("high", numbers), ("low", -numbers)):
        scores = np.where(is_unknown, -np.inf, signed)
        for place, index in enumerate(scores.argmax(axis=0).tolist()):
            if not is_unknown[index, place]:
                yield span.columns[place], aspect, scores[index, place], index
    letters = np.frombuffer("".join(qualities).encode(), "S1").reshape(len(rows), -1)
    doubt = (letters != b"g").astype(int) + is_unknown[:, : letters.shape[1]]
    if doubt.any():
        for place, index in enumerate(doubt.argmax(axis=0).tolist()):
            if doubt[index, place]:
                yield span.columns[place], "gap", doubt[index, place], index
    if None in times_s:
        yield "", "outage", 0.0, times_s.index(None)
