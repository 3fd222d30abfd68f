"""Split range: one demand, from 0 to 100 %, that drives several outputs in turn."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from pydantic import model_validator

from reactor_core.errors import BadInputError, require_known
from reactor_core.files import Number, Range, Schema
from reactor_core.signals import Values


class SplitPart(Schema):
    """As the demand crosses its range, the output goes from the first value to the second."""

    output: str
    demand: Range
    value: tuple[Number, Number]

    @model_validator(mode="after")
    def _moves_its_output(self) -> Self:
        if self.demand[0] < 0 or self.demand[1] > 100:
            raise ValueError(f"`demand` must lie within 0 to 100, not {list(self.demand)}")
        if self.value[0] == self.value[1]:
            raise ValueError("the two ends of `value` must differ")
        return self

    @property
    def slope(self) -> float:
        return (self.value[1] - self.value[0]) / (self.demand[1] - self.demand[0])

    def at(self, demand: float) -> float:
        return float(np.interp(demand, self.demand, self.value))

    def demand_for(self, value: float) -> float:
        low, high = self.demand
        return min(max(low + (value - self.value[0]) / self.slope, low), high)

    def within(self, low: float, high: float) -> Self:
        """The stretch in which the output is within these limits."""
        first, last = sorted([self.demand_for(low), self.demand_for(high)])
        if first == last:
            raise BadInputError(f"{self.output} never moves within its limits, {low:g} to {high:g}")
        ends = (self.at(first), self.at(last))
        return self.model_copy(update={"demand": (first, last), "value": ends})


class Stretch(NamedTuple):
    """Of the demand, from one corner of the outputs' curves to the next."""

    first: Values
    last: Values
    slopes: Values


class SplitRange:
    def __init__(
        self, parts: Sequence[SplitPart], limits: Mapping[str, tuple[float, float]]
    ) -> None:
        require_known("output", [part.output for part in parts], limits)
        self.parts = [part.within(*limits[part.output]) for part in parts]
        self._corners = sorted({end for part in self.parts for end in part.demand})

    def outputs(self, demand: float) -> dict[str, float]:
        return {part.output: part.at(demand) for part in self.parts}

    def demand_for(self, outputs: Values) -> float:
        """The demand with the same net effect, for outputs that may lie off the curve."""

        def travel(values: Values) -> float:
            return sum(part.demand_for(values[part.output]) for part in self.parts)

        at_corners = [travel(self.outputs(corner)) for corner in self._corners]
        return float(np.interp(travel(outputs), at_corners, self._corners))

    def bounds(self, demand: float, largest_moves: Values) -> tuple[float, float]:
        """How far the demand can go from here, with every output following it."""
        low, high = self._corners[0], self._corners[-1]
        for part in self.parts:
            if part.output in largest_moves:
                first, last = part.demand
                here = min(max(demand, first), last)
                reach = largest_moves[part.output] / abs(part.slope)
                low = max(low, here - reach) if here - reach > first else low
                high = min(high, here + reach) if here + reach < last else high
        return low, high

    def stretches(self) -> list[Stretch]:
        """Those in which something moves."""
        stretches = []
        for low, high in pairwise(self._corners):
            first, last = self.outputs(low), self.outputs(high)
            if first != last:
                slopes = {name: (last[name] - first[name]) / (high - low) for name in first}
                stretches.append(Stretch(first, last, slopes))
        return stretches
