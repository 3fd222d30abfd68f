"""Rows of the history as CSV."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence

from controller_service.station.history.reading import Row

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def csv_pieces(columns: Sequence[str], chunks: Iterable[Iterable[Row]]) -> Iterator[str]:
    """The header, then one piece of text for each chunk. Unknown values are empty."""
    yield _lines([columns])
    for rows in chunks:
        yield _lines([_as_text(row.get(column)) for column in columns] for row in rows)


def broken_off(cause: str) -> str:
    """The last line of an export that could not be finished."""
    return _lines([[f"INCOMPLETE: {cause}"]])


def _lines(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()


def _as_text(cell: object) -> object:
    """A spreadsheet must not run the name of a design or a run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell
