"""Reading a CSV file as spreadsheets and editors save it. What is ambiguous is refused."""

import csv
import io
import itertools
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

import clevercsv
import webencodings  # type: ignore[import-untyped]

from reactor_core.errors import BadInputError, quote

_DELIMITERS = [",", ";", "\t", "|"]
# The sniffer takes ' and ~ for quotes, and misses a quote after a space.
_NOT_SNIFFED = str.maketrans("", "", "'~ ")
_LINES_SNIFFED = 20
_LONGEST_LINE = 65_536
_LINES_BEFORE_HEADER = 20
_UNKNOWN = ("", "nan", "na", "n/a", "#n/a", "null", "none")


class Sheet:
    """The header is the first line that has the column `key`, in any letter case.

    The separator is sniffed from there on, since title lines mislead a sniffer.
    """

    def __init__(self, file: TextIO, key: str) -> None:
        self._decimal_mark: tuple[str, int] | None = None
        lines = _read_lines(file)
        head = list(itertools.islice(lines, _LINES_BEFORE_HEADER + _LINES_SNIFFED))
        for index, text in enumerate(head[:_LINES_BEFORE_HEADER]):
            if key.lower() in text.lower():
                self._delimiter = _sniff_delimiter("".join(head[index : index + _LINES_SNIFFED]))
                self.header = _trimmed(next(self._cells([text])))
                if key.lower() in map(str.lower, self.header):
                    self.line = index + 1
                    self._lines = self._counted(itertools.chain(head[self.line :], lines))
                    return
        raise BadInputError(
            f"found no header with a column {key} in its first {_LINES_BEFORE_HEADER} lines; "
            "columns are separated by commas, semicolons, tabs or |"
        )

    def column(self, name: str) -> int | None:
        """Letter case decides only between columns that differ in nothing else."""
        found = [index for index, title in enumerate(self.header) if title.lower() == name.lower()]
        if len(found) > 1:
            found = [index for index in found if self.header[index] == name] or found
        if len(found) > 1:
            raise BadInputError(f"there are {len(found)} columns named {name}")
        return found[0] if found else None

    def rows(self) -> Iterator[list[str]]:
        """Each that is not blank, as wide as the header."""
        width = len(self.header)
        try:
            for cells in self._cells(self._lines):
                if filled := _trimmed(cells):
                    if len(filled) > width or len(cells) < width:
                        raise BadInputError(
                            f"line {self.line} has {len(cells)} cells, and the header {width}"
                        )
                    yield filled + [""] * (width - len(filled))
        except csv.Error as error:
            raise BadInputError(f"line {self.line} is not valid CSV: {error}") from None

    def number(self, row: list[str], column: int) -> float:
        """NaN if the cell is empty. One file has one decimal mark, and none between thousands."""
        text = row[column]
        if text.lower() in _UNKNOWN:
            return math.nan
        try:
            value = float(text.replace(",", ".").replace("−", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.refusal(row, column, "is not a plain number, such as 1234.5")
        if mark := "," if "," in text else "." if "." in text else None:
            self._decimal_mark = first_mark, line = self._decimal_mark or (mark, self.line)
            if mark != first_mark:
                raise self.refusal(
                    row,
                    column,
                    f"has {mark!r} where line {line} has {first_mark!r}; "
                    "save the file with one decimal mark and no thousands separator",
                )
        return value

    def refusal(self, row: list[str], column: int, problem: str) -> BadInputError:
        cell = quote(row[column])
        return BadInputError(f"line {self.line}, {self.header[column]}: {cell} {problem}")

    def _cells(self, lines: Iterable[str]) -> Iterator[list[str]]:
        return csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)

    def _counted(self, lines: Iterable[str]) -> Iterator[str]:
        for text in lines:
            self.line += 1
            yield text


@contextmanager
def open_sheet(path: Path, key: str) -> Iterator[Sheet]:
    try:
        with path.open("rb") as raw:
            _, encoding = webencodings.decode(raw.peek(), "utf-8")
            # All that we read is ASCII, so remarks in another encoding do no harm.
            with io.TextIOWrapper(raw, encoding.name, "replace") as file:
                yield Sheet(file, key)
    except OSError as error:
        raise BadInputError(f"cannot read it: {error.strerror}") from None


def _read_lines(file: TextIO) -> Iterator[str]:
    for line, text in enumerate(iter(lambda: file.readline(_LONGEST_LINE + 1), ""), 1):
        if len(text) > _LONGEST_LINE or "\0" in text:
            raise BadInputError(f"line {line} is not CSV text; save the file as UTF-8 CSV")
        yield text.removeprefix("\ufeff")


def _sniff_delimiter(text: str) -> str:
    dialect = clevercsv.Detector().detect(text.translate(_NOT_SNIFFED), _DELIMITERS)
    return (dialect and dialect.delimiter) or ","


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
