"""Named quantities. Tags, checks, history and displays all derive from these."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from reactor_core.errors import BadInputError, require_known

Values = Mapping[str, float]
"""Signal values by name, in the signals' own units."""

TIME_TOLERANCE_S = 1e-9
"""Plant times this close are the same instant."""


@dataclass(frozen=True, slots=True)
class Signal:
    """A quantity with its unit, its engineering range and its value at the operating point."""

    name: str
    unit: str
    low: float
    high: float
    nominal: float
    description: str = ""

    def __post_init__(self) -> None:
        if not self.name.isidentifier():
            raise BadInputError(f"signal name {self.name!r} must be letters, digits and _")
        if not (self.low < self.high and math.isfinite(self.span)):
            raise BadInputError(f"{self.name}: low must be below high, and both finite")
        self.check(self.nominal)

    @property
    def span(self) -> float:
        return self.high - self.low

    def contains(self, value: float) -> bool:
        """Whether the value is in range. NaN is not."""
        return self.low <= value <= self.high

    def clip(self, value: float) -> float:
        return self.low if value < self.low else self.high if value > self.high else value

    def check(self, value: float) -> None:
        if not self.contains(value):
            allowed = f"{self.low:g} to {self.high:g} {self.unit}".strip()
            raise BadInputError(f"{self.name} = {value} is outside {allowed}")


class Quality(StrEnum):
    GOOD = "good"
    UNCERTAIN = "uncertain"
    BAD = "bad"
    STALE = "stale"


class Reading(NamedTuple):
    """A measurement and how far its source vouches for it."""

    value: float | None
    quality: Quality

    def aged(self) -> "Reading":
        """The same reading, known to be old."""
        return self if self.quality is Quality.BAD else Reading(self.value, Quality.STALE)


NO_READING = Reading(None, Quality.BAD)


def by_name(signals: Iterable[Signal]) -> dict[str, Signal]:
    return {signal.name: signal for signal in signals}


def nominal_values(signals: Iterable[Signal]) -> dict[str, float]:
    return {signal.name: signal.nominal for signal in signals}


def check_values(kind: str, values: Values, signals: Iterable[Signal]) -> None:
    """Refuse a name that is none of the signals, or a value outside its signal's range."""
    known = by_name(signals)
    require_known(kind, values, known)
    for name, value in values.items():
        known[name].check(value)
