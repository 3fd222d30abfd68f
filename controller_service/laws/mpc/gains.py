"""What a specification may set, and what a design stores."""

import itertools
import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from reactor_core.files import Count, Number, Positive, Schema, Vector
from reactor_core.signals import Values

Disturbance = Literal["output", "load"]
Intervals = Annotated[Count, Field(ge=2, le=60)]
Duration = Annotated[Positive, Field(ge=1e-6, le=1e10)]
Factor = Annotated[Positive, Field(ge=1e-3, le=1e3)]


class SoftLimit(Schema):
    """Bounds on a measurement: numbers, or tables over the values `at` of the measurement `by`."""

    low: Number | Vector | None = None
    high: Number | Vector | None = None
    by: str | None = None
    at: Vector = ()

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        if self.low is None and self.high is None:
            raise ValueError("needs `low`, `high` or both")
        if (self.by is None) != (not self.at):
            raise ValueError("needs both `by` and `at`, or neither")
        if any(a >= b for a, b in itertools.pairwise(self.at)):
            raise ValueError("the values of `at` must rise")
        for bound in (self.low, self.high):
            if isinstance(bound, tuple) and not 0 < len(bound) == len(self.at):
                raise ValueError(
                    "a list of bounds needs `by`, and one bound for each value of `at`"
                )
        if (
            self.low is not None
            and self.high is not None
            and not np.less(self.low, self.high).all()
        ):
            raise ValueError("`low` must be below `high`")
        return self

    def bounds(self, measurements: Values) -> tuple[float, float]:
        def value(bound: float | Vector | None, otherwise: float) -> float:
            if isinstance(bound, tuple):
                return float(np.interp(measurements[self.by or ""], self.at, bound))
            return otherwise if bound is None else bound

        return value(self.low, -math.inf), value(self.high, math.inf)


class _Choices(Schema):
    intervals: Intervals = 20
    delay_samples: Annotated[Count, Field(le=100)] = 0
    """Between a command and the plant, besides the model's own dead times."""
    lookback_samples: Annotated[Count, Field(le=500)] = 0
    """If set, the filter rests under other designs, and catches up on this many samples."""
    error_band: Factor = 0.02
    """δ, in widths of the set-point range. Inside it the cost of an error is quadratic."""
    weights: dict[str, Factor] = Field(default_factory=dict)
    limits: dict[str, SoftLimit] = Field(default_factory=dict)
    adapt: tuple[str, ...] = ()
    """Parameters of the model that are to explain lasting biases."""
    output_rate_per_s: dict[str, Positive] = Field(default_factory=dict)


class MpcSettings(_Choices):
    """Synthesis derives whatever is left out."""

    move_suppression: Factor = 1.0
    """Larger: less travel, and a slower loop."""
    response_time_s: Duration | None = None
    horizon_s: Duration | None = None
    filter_s: Duration | None = None
    disturbance: Disturbance | None = None


class MpcGains(_Choices):
    response_time_s: Duration
    """T."""
    horizon_s: Duration
    move_time_s: Duration
    """τm: crossing an output's range in this time costs as much as a full error meanwhile."""
    filter_s: Duration
    """τe: about the time in which the filter takes up a disturbance."""
    disturbance: Disturbance
