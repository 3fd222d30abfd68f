"""Where a sweep looks: ranges of parameters, and points in them on a grid or at random."""

import itertools
import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from reactor_core.errors import BadInputError, located, quote, require_known
from reactor_core.signals import Signal

MAX_RUNS = 100_000

Point = dict[str, float]
Ranges = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class Grid:
    ranges: Ranges
    levels: int

    @property
    def count(self) -> int:
        return int(self.levels ** len(self.ranges))

    def __iter__(self) -> Iterator[Point]:
        axes = [np.linspace(low, high, self.levels).tolist() for low, high in self.ranges.values()]
        return (dict(zip(self.ranges, at, strict=True)) for at in itertools.product(*axes))

    def __str__(self) -> str:
        return f"on a grid of {self.levels} levels"


@dataclass(frozen=True)
class Scatter:
    """Independent and uniform. Python keeps `random()` the same from release to release."""

    ranges: Ranges
    count: int
    seed: int

    def __iter__(self) -> Iterator[Point]:
        draw = random.Random(self.seed).uniform
        for _ in range(self.count):
            yield {name: draw(low, high) for name, (low, high) in self.ranges.items()}

    def __str__(self) -> str:
        return f"at random, with seed {self.seed}"


Points = Grid | Scatter


class SweepVariable(NamedTuple):
    value: float
    """In the scenario as it is."""
    limits: Signal


def parse_ranges(texts: Sequence[str], variables: Mapping[str, SweepVariable]) -> Ranges:
    """Each is `NAME=LOW:HIGH`, or `NAME=P%` for that much on either side of the present value."""
    if not texts:
        raise BadInputError(
            "say what to vary, as --vary NAME=LOW:HIGH or --vary NAME=10%. "
            f"Parameters: {', '.join(variables)}"
        )
    ranges = {}
    for text in texts:
        name, _, extent = (part.strip() for part in text.partition("="))
        with located(f"--vary {quote(text)}"):
            require_known("parameter", [name], variables)
            if name in ranges:
                raise BadInputError(f"{name} is given twice")
            ranges[name] = _range_of(extent, variables[name])
    return ranges


def _range_of(extent: str, variable: SweepVariable) -> tuple[float, float]:
    value, limits = variable
    if extent.endswith("%") and not value:
        raise BadInputError("it is 0 now, so a percentage is no range; write NAME=LOW:HIGH")
    try:
        if extent.endswith("%"):
            margin = abs(value) * float(extent.removeprefix("±").removesuffix("%")) / 100
            low, high = value - margin, value + margin
        else:
            low, high = map(float, extent.split(":"))
    except ValueError:
        raise BadInputError(
            "write a range as NAME=LOW:HIGH or NAME=10%, with decimal points"
        ) from None
    limits.check(low)
    limits.check(high)
    if low >= high:
        raise BadInputError(f"the range from {low:g} to {high:g} is empty")
    return low, high
