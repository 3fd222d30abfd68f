"""Modbus's four tables, and how a number lies in their 16-bit words."""

import math
import struct
from collections.abc import Sequence
from typing import Literal, NamedTuple

Table = Literal["input", "holding", "coil", "discrete"]
NumberType = Literal["bool", "int16", "uint16", "int32", "uint32", "float32"]
WordOrder = Literal["high_first", "low_first"]

BIT_TABLES = ("coil", "discrete")
WRITABLE_TABLES = ("holding", "coil")
TABLE_SIZE = 2**16
LARGEST_FLOAT32 = (2 - 2.0**-23) * 2.0**127

_CODES = {"bool": "H", "int16": "h", "uint16": "H", "int32": "i", "uint32": "I", "float32": "f"}
_LIMITS = {
    "bool": (0, 1),
    "int16": (-(2**15), 2**15 - 1),
    "uint16": (0, 2**16 - 1),
    "int32": (-(2**31), 2**31 - 1),
    "uint32": (0, 2**32 - 1),
    "float32": (-LARGEST_FLOAT32, LARGEST_FLOAT32),
}


class Register(NamedTuple):
    """One number, in one word or two. A coil or a discrete input counts as a word of 0 or 1."""

    table: Table
    start: int
    type: NumberType
    word_order: WordOrder = "high_first"
    bit: int | None = None

    @property
    def span(self) -> range:
        return range(self.start, self.start + struct.calcsize(f">{_CODES[self.type]}") // 2)

    @property
    def limits(self) -> tuple[float, float]:
        return _LIMITS[self.type]

    def holds(self, number: float) -> bool:
        low, high = self.limits
        if self.type == "float32":
            return not abs(number) > high
        return math.isfinite(number) and low <= round(number) <= high

    def encode(self, number: float) -> list[int]:
        """The nearest that the type holds."""
        if not math.isnan(number):
            number = min(max(number, self.limits[0]), self.limits[1])
        number = number if self.type == "float32" else round(number)
        packed = struct.pack(f">{_CODES[self.type]}", number)
        return self._in_order(struct.unpack(f">{len(self.span)}H", packed))

    def decode(self, words: Sequence[int]) -> float:
        packed = struct.pack(f">{len(self.span)}H", *self._in_order(words))
        number: float = struct.unpack(f">{_CODES[self.type]}", packed)[0]
        return number if self.bit is None else int(number) >> self.bit & 1

    def _in_order(self, words: Sequence[int]) -> list[int]:
        return list(words if self.word_order == "high_first" else reversed(words))
