"""The table `[synthesis]` of a cascade's specification."""

import itertools
import math
from typing import Annotated, Self

from pydantic import Field, StrictBool, model_validator

from controller_service.laws.cascade.gains import MOST_CEILING_POINTS, CascadeStructure, Linear
from controller_service.toolbox.fuzzy import Footprint
from reactor_core.files import Count, NonNegative, Positive, Range, Schema, Vector

MOST_RUNS = 128

Series = Annotated[Vector, Field(min_length=1, max_length=MOST_RUNS)]
Fraction = Annotated[Positive, Field(le=1)]


class CeilingSettings(Schema):
    measurement: str
    at: Vector = Field(min_length=1, max_length=MOST_CEILING_POINTS)
    parameter: str | None = None
    """Of the model. The ceiling is computed with it at each value of `at`."""
    values: Vector | None = None
    """The ceiling as given, with the measurement at each value of `at`."""
    trim_s: Positive | None = None
    """Trim a computed ceiling while the loop runs, with this time."""

    @model_validator(mode="after")
    def _is_computed_or_given(self) -> Self:
        if (self.parameter is None) == (self.values is None):
            raise ValueError("needs either `parameter`, to compute the ceiling, or its `values`")
        if self.trim_s and self.parameter is None:
            raise ValueError("trim_s: needs `parameter`, to compute where the peaks are")
        return self


class Trial(Schema):
    """One run of equal stages, each with its set-point and its parameters."""

    start: str = "nominal"
    stage_s: Positive
    setpoints: Series
    parameters: dict[str, Series] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _has_a_value_for_each_stage(self) -> Self:
        for name, values in self.parameters.items():
            if len(values) != len(self.setpoints):
                raise ValueError(f"parameters.{name}: needs one value for each of the set-points")
        return self


class SearchGrid(Schema):
    """A run at each combination of constant set-point and parameters, judged at its end."""

    start: str = "nominal"
    duration_s: Positive
    window_s: Positive
    setpoints: Series
    parameters: dict[str, Series] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _can_be_run(self) -> Self:
        if self.window_s > self.duration_s:
            raise ValueError("window_s: must not be longer than duration_s")
        if (runs := math.prod(map(len, [self.setpoints, *self.parameters.values()]))) > MOST_RUNS:
            raise ValueError(f"that is {runs} runs, and the limit is {MOST_RUNS}")
        return self

    def trials(self) -> list[Trial]:
        return [
            Trial(
                start=self.start,
                stage_s=self.duration_s,
                setpoints=(setpoint,),
                parameters={name: (v,) for name, v in zip(self.parameters, values, strict=True)},
            )
            for setpoint, *values in itertools.product(self.setpoints, *self.parameters.values())
        ]


class HoldTest(SearchGrid):
    max_ripple: Positive
    max_error: Positive
    """Without integral action, the offset to tolerate: a latched loop has no ripple either."""


class Bounds(Schema):
    """Of the coefficient on each term, and of the footprint."""

    error: Range
    rate: Range
    integral: Range
    constant: Range
    width: Range = (0.5, 1.0)
    height: Range = (0.3, 1.0)

    @model_validator(mode="after")
    def _allow_only_valid_gains(self) -> Self:
        if min(self.error[0], self.rate[0], self.integral[0]) < 0:
            raise ValueError("the bounds on error, rate and integral must not be negative")
        if not all(0 < end <= 1 for end in (*self.width, *self.height)):
            raise ValueError("the bounds on width and height must be above 0 and at most 1")
        return self


class Search(Schema):
    enabled: StrictBool = True
    """If false, the primary block is taken as given; if true, only its form and its sets are."""
    seed: Count = 0
    start: Linear
    start_footprint: Footprint = Footprint(width=0.8, height=0.9)
    bounds: Bounds
    trials: tuple[Trial, ...] = Field(min_length=1, max_length=MOST_RUNS)
    ripple: SearchGrid
    consumption_weight: NonNegative
    travel_weight: NonNegative
    ripple_weight: NonNegative
    linear_evaluations: Annotated[Count, Field(ge=1, le=10_000)] = 100
    generations: Annotated[Count, Field(ge=1, le=10_000)] = 60
    candidates: Annotated[Count, Field(ge=1, le=1024)] = 16
    parents: Annotated[Count, Field(ge=1)] = 4
    first_deviation: Fraction = 0.08
    last_deviation: Fraction = 0.01
    attempts: Annotated[Count, Field(ge=1, le=100)] = 5

    @model_validator(mode="after")
    def _has_enough_candidates(self) -> Self:
        if self.parents > self.candidates:
            raise ValueError(f"parents: must not exceed the {self.candidates} candidates")
        return self


class CascadeSettings(CascadeStructure):
    ceiling: CeilingSettings | None = None
    hold_test: HoldTest | None = None
    search: Search | None = None
