"""A log's column of statuses: words, the qualities of OPC Classic, or the codes of OPC UA."""

import re
from collections.abc import Collection
from typing import NamedTuple

from reactor_core.signals import Quality

_NOT_GOOD = tuple(quality.value for quality in Quality if quality is not Quality.GOOD)
_DECIMAL = re.compile(r"(-?\d{1,10})([.,]0*)?")
_HEXADECIMAL = re.compile(r"0x[\da-f]{1,8}", re.IGNORECASE)
_CLASSIC_GOOD = range(192, 220)
_CLASSIC = {*range(36), *range(64, 96), *_CLASSIC_GOOD}
_UA_SEVERITY = 0xC000_0000
_UA_SUBCODE = 0xFFFF_0000


class Statuses(NamedTuple):
    not_good: set[str]
    unclear: bool
    """It has numbers that vary, and no way to tell which is good."""


def read_statuses(cells: Collection[str]) -> Statuses:
    """0 is bad in OPC Classic and good in OPC UA, so the column's other numbers decide."""
    words = {cell for cell in cells if cell.lower().startswith(_NOT_GOOD)}
    codes = {cell: code for cell in cells if (code := _code(cell)) is not None}
    numbers = set(codes.values())
    if numbers <= _CLASSIC and not numbers.isdisjoint(_CLASSIC_GOOD):
        return Statuses(
            words | {c for c, code in codes.items() if code not in _CLASSIC_GOOD}, False
        )
    if all(code == 0 or code & _UA_SUBCODE for code in numbers):
        return Statuses(words | {c for c, code in codes.items() if code & _UA_SEVERITY}, False)
    return Statuses(words, len(numbers) > 1)


def _code(cell: str) -> int | None:
    if decimal := _DECIMAL.fullmatch(cell):
        return int(decimal[1])
    return int(cell, 16) if _HEXADECIMAL.fullmatch(cell) else None
