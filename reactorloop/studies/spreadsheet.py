"""Reading a CSV file as spreadsheets and editors save it. What is ambiguous is refused."""

import csv
import io
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, TextIO

import clevercsv
import webencodings  # type: ignore[import-untyped]

from reactor_core.errors import BadInputError, quote

_DELIMITERS = [",", ";", "\t", "|"]
# The sniffer takes ' and ~ for quotes, and misses a quote after a space.
_NOT_SNIFFED = str.maketrans("", "", "'~ ")
_NO_CODEC = ("replacement", "x-user-defined")
"""The web's stand-ins for encodings that it does not read."""
_LINES_SNIFFED = 20
_LONGEST_LINE = 65_536
_LINES_BEFORE_HEADER = 100
_UNKNOWN = ("", "nan", "na", "n/a", "#n/a", "null", "none")
_POSITION = re.compile(r"[1-9]\d?")
_NUMBER = re.compile(r"[-+−]?[\d.,]*\d[.,]?([eE][-+]?\d+)?")
DATE_OR_CLOCK = re.compile(r"\d:\d\d|\b\d+([-/.])(\d\d?|[A-Za-z]{3})\1\d+\b|\d{8}T\d")
_TITLE_AND_UNIT = re.compile(r"#?(.*?)(?:[(\[]([^(\[]*)[)\]])?", re.DOTALL)


class MissingColumnError(BadInputError):
    def __init__(self, message: str, titles: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.is_garbled = any("\ufffd" in title for title in titles)
        """Whether a title that is there could not be decoded."""


class Title(NamedTuple):
    """`Flow [l/h]` is the name `Flow` with the unit `l/h`."""

    name: str
    unit: str

    @classmethod
    def of(cls, text: str) -> "Title":
        parts = _TITLE_AND_UNIT.fullmatch(text)
        return cls(parts[1].strip(), parts[2] or "") if parts else cls(text, "")


class Sheet:
    """The table that has the column `key`: a title in any letter case, or a position from 1.

    The separator is sniffed from the table's first line on, since title lines mislead a sniffer.
    Without a header, the positions are the titles.
    """

    def __init__(self, file: TextIO, key: str, decimal: str | None = None) -> None:
        """If the `decimal` mark is stated, the other mark may stand between thousands."""
        self._between_thousands = {".": ",", ",": "."}.get(decimal or "")
        self._decimal_mark: tuple[str, int] | None = None
        self.decimal_remedy = "save the file with one decimal mark and no thousands separator"
        lines = _read_lines(file)
        head = list(itertools.islice(lines, _LINES_BEFORE_HEADER + _LINES_SNIFFED))
        find = self._find_numbers if _POSITION.fullmatch(key) else self._find_title
        self.header, self.line = find(head, key)
        self.units = [Title.of(title).unit for title in self.header]
        for text in head[self.line :]:  # rows of units or remarks, the units last
            cells = self._split(text)
            if _has_data(cells):
                break
            for column, cell in enumerate(cells[: len(self.units)]):
                self.units[column] = cell.strip("[]()") or self.units[column]
            self.line += 1
        self._lines = self._counted(itertools.chain(head[self.line :], lines))

    def _find_title(self, head: list[str], key: str) -> tuple[list[str], int]:
        """The header, and the number of lines up to its end."""
        found = (
            (cells, index + 1)
            for spelling in (str, lambda cell: Title.of(cell).name)
            for index, cells in self._lines_with(head, key.lower())
            if key.lower() in (spelling(cell).lower() for cell in cells)
        )
        if header := next(found, None):
            return header
        self._delimiter = _sniff_delimiter(head[-_LINES_SNIFFED:])
        widest = max(map(self._split, head), key=len, default=[])
        raise MissingColumnError(
            f"found no header with a column {key} in its first {_LINES_BEFORE_HEADER} lines; "
            "columns are separated by commas, semicolons, tabs or |"
            + (f", as in {', '.join(map(quote, widest[:30]))}" if len(widest) > 1 else ""),
            widest,
        )

    def _find_numbers(self, head: list[str], position: str) -> tuple[list[str], int]:
        """The header is the first of the equally wide lines above the numbers, if there is one."""
        self._delimiter = _sniff_delimiter(head[-_LINES_SNIFFED:])
        rows, column = [self._split(text) for text in head], int(position) - 1
        for index, cells in enumerate(rows):
            if column < len(cells) and _NUMBER.fullmatch(cells[column]):
                top = index
                while top and len(rows[top - 1]) == len(cells):
                    top -= 1
                if not _has_data(rows[top]):
                    return rows[top], top + 1
                width = max(map(len, rows[top:]))
                return [str(number + 1) for number in range(width)], top
        raise BadInputError(f"column {position} has no number in the first {len(head)} lines")

    def _lines_with(self, head: list[str], text: str) -> Iterator[tuple[int, list[str]]]:
        for index, line in enumerate(head[:_LINES_BEFORE_HEADER]):
            if text in line.lower():
                self._delimiter = _sniff_delimiter(head[index : index + _LINES_SNIFFED])
                yield index, self._split(line)

    def column(self, name: str, *, as_typed: bool = False) -> int | None:
        """Letter case decides only between columns that differ in nothing else.

        A name `as_typed` by a user may be a position, or leave out the title's unit.
        """
        if as_typed and _POSITION.fullmatch(name):
            return int(name) - 1 if int(name) <= len(self.header) else None
        found = [index for index, title in enumerate(self.header) if title.lower() == name.lower()]
        if as_typed and not found:
            bare = [Title.of(title).name.lower() for title in self.header]
            found = [index for index, title in enumerate(bare) if title == name.lower()]
        if len(found) > 1:
            found = [index for index in found if self.header[index] == name] or found
        if len(found) > 1:
            raise BadInputError(f"there are {len(found)} columns named {name}")
        return found[0] if found else None

    def rows(self, *, ragged: bool = False) -> Iterator[list[str]]:
        """Each that is not blank, as wide as the header. If `ragged`, short ones are filled up."""
        width = len(self.header)
        try:
            for cells in self._cells(self._lines):
                if filled := _trimmed(cells):
                    if len(filled) > width or (len(cells) < width and not ragged):
                        raise BadInputError(
                            f"line {self.line} has {len(cells)} cells, and the header {width}"
                        )
                    yield filled + [""] * (width - len(filled))
        except csv.Error as error:
            raise BadInputError(f"line {self.line} is not valid CSV: {error}") from None

    def number(self, row: list[str], column: int) -> float:
        """NaN if the cell is empty. One file has one decimal mark."""
        text = row[column]
        if text.lower() in _UNKNOWN:
            return math.nan
        if separator := self._between_thousands:
            text = re.sub(rf"(?<=\d)[{separator}' \xa0\u202f](?=\d{{3}}(?!\d))", "", text)
        try:
            value = float(text.replace(",", ".").replace("−", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or (separator and separator in text):
            problem = "is not a plain number, such as 1234.5"
            if re.search(r"\d[.,'\s]\d{3}", text) and not separator:
                problem += f"; {self.decimal_remedy}"
            raise self.refusal(row, column, problem)
        if mark := "," if "," in text else "." if "." in text else None:
            self._decimal_mark = first_mark, line = self._decimal_mark or (mark, self.line)
            if mark != first_mark:
                problem = f"has {mark!r} where line {line} has {first_mark!r}"
                raise self.refusal(row, column, f"{problem}; {self.decimal_remedy}")
        return value

    def refusal(self, row: list[str], column: int, problem: str) -> BadInputError:
        cell = quote(row[column])
        return BadInputError(f"line {self.line}, {self.header[column]}: {cell} {problem}")

    def _split(self, line: str) -> list[str]:
        return _trimmed(next(self._cells([line])))

    def _cells(self, lines: Iterable[str]) -> Iterator[list[str]]:
        return csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)

    def _counted(self, lines: Iterable[str]) -> Iterator[str]:
        for text in lines:
            self.line += 1
            yield text


@contextmanager
def open_sheet(
    path: Path, key: str, encoding: str = "utf-8", decimal: str | None = None
) -> Iterator[Sheet]:
    """A byte order mark overrules the `encoding`."""
    if (named := webencodings.lookup(encoding)) is None or named.name in _NO_CODEC:
        raise BadInputError(f"{quote(encoding)} is not an encoding, such as windows-1252")
    try:
        with path.open("rb") as raw:
            _, found = webencodings.decode(raw.peek(), encoding)
            # Numbers are ASCII, so remarks in another encoding do no harm.
            with io.TextIOWrapper(raw, found.codec_info.name, "replace") as file:
                yield Sheet(file, key, decimal)
    except OSError as error:
        raise BadInputError(f"cannot read it: {error.strerror}") from None


def _read_lines(file: TextIO) -> Iterator[str]:
    for line, text in enumerate(iter(lambda: file.readline(_LONGEST_LINE + 1), ""), 1):
        if len(text) > _LONGEST_LINE or "\0" in text:
            raise BadInputError(f"line {line} is not CSV text; save the file as UTF-8 CSV")
        yield text.removeprefix("\ufeff")


def _sniff_delimiter(lines: list[str]) -> str:
    dialect = clevercsv.Detector().detect("".join(lines).translate(_NOT_SNIFFED), _DELIMITERS)
    return (dialect and dialect.delimiter) or ","


def _has_data(cells: list[str]) -> bool:
    return any(_NUMBER.fullmatch(cell) or DATE_OR_CLOCK.search(cell) for cell in cells)


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
