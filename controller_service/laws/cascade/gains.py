"""The gains of a cascade, as a design file holds them."""

import contextlib
from itertools import pairwise
from typing import Self

from pydantic import Field, model_validator

from controller_service.law import LawError
from controller_service.toolbox.fuzzy import RuleBase, Sugeno
from reactor_core.files import NonNegative, Number, Positive, Range, Schema, Vector

TERMS = ("error", "rate", "integral")
"""What a primary block may act on."""
MOST_CEILING_POINTS = 64


class Linear(Schema):
    """`kp error + kd rate + ki integral + bias`."""

    kp: NonNegative
    kd: NonNegative = 0.0
    ki: NonNegative = 0.0
    bias: Number

    @property
    def slopes(self) -> dict[str, float]:
        return dict(zip(TERMS, (self.kp, self.kd, self.ki), strict=True))


class Primary(Schema):
    """From the error to the inner set-point, which must rise when the measurement is to rise."""

    linear: Linear | None = None
    fuzzy: RuleBase | None = None

    @model_validator(mode="after")
    def _is_one_block(self) -> Self:
        if (self.linear is None) == (self.fuzzy is None):
            raise ValueError("needs either `linear` or `fuzzy`")
        if not self.terms:
            raise ValueError("linear: needs kp, kd or ki above 0")
        if self.terms != tuple(term for term in TERMS if term in self.terms):
            raise ValueError(f"fuzzy.inputs: each name is one of {', '.join(TERMS)}, in that order")
        return self

    @property
    def terms(self) -> tuple[str, ...]:
        """Those that this block acts on."""
        if self.fuzzy:
            return tuple(each.name for each in self.fuzzy.inputs)
        slopes = self.linear.slopes if self.linear else {}
        return tuple(term for term, slope in slopes.items() if slope)


class Secondary(Schema):
    """From the inner error to the output: `gain error + bias`, or rules that lie near that line."""

    gain: Number
    bias: Number
    fuzzy: RuleBase | None = None
    ti_s: Positive | None = Field(None, exclude_if=lambda value: value is None)
    """Adds integral action, `gain ∫error dt / ti_s`."""

    @model_validator(mode="after")
    def _acts_on_the_error(self) -> Self:
        if not self.gain:
            raise ValueError("gain: must not be 0")
        if self.fuzzy and [each.name for each in self.fuzzy.inputs] != ["error"]:
            raise ValueError("fuzzy.inputs: needs one input, named error")
        return self

    @model_validator(mode="after")
    def _rules_slope_as_the_line_does(self) -> Self:
        """The ceiling, the transfers and the anti-windup take their direction from `gain`."""
        if self.fuzzy:
            infer, (low, high) = Sugeno(self.fuzzy).infer, self.fuzzy.inputs[0].span
            ends = (low, high) if low < high else (low - 1, high + 1)
            with contextlib.suppress(LawError):  # an overflow is reported when the law runs
                slope = (infer([ends[1]]) - infer([ends[0]])) / (ends[1] - ends[0])
                if not slope * self.gain > 0:
                    raise ValueError(f"gain: needs the sign of the rules' slope, {slope:.3g}")
        return self

    def setpoint_for(self, output: float, inner: float) -> float:
        """The inner set-point at which the block holds this output."""
        return inner if self.ti_s else inner + (output - self.bias) / self.gain


class CeilingTrim(Schema):
    """Lowers the ceiling of a plant that runs hotter than its model, say, and so past its peak."""

    peaks: Vector
    """The inner measurement at the model's peak, for each entry of `at`."""
    time_s: Positive
    """How long the plant may stay past its peak, and the integral time of the trim."""


class Ceiling(Schema):
    """The highest inner set-point, linear in a measurement between points and level beyond."""

    measurement: str
    at: Vector = Field(min_length=1, max_length=MOST_CEILING_POINTS)
    values: Vector
    trim: CeilingTrim | None = Field(None, exclude_if=lambda value: value is None)

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        if any(first >= second for first, second in pairwise(self.at)):
            raise ValueError("at: must rise from each entry to the next")
        peaks = self.trim.peaks if self.trim else self.at
        for key, row in (("values", self.values), ("trim.peaks", peaks)):
            if len(row) != len(self.at):
                raise ValueError(f"{key}: needs {len(self.at)} numbers, one for each entry of `at`")
        return self


class CascadeStructure(Schema):
    """What a specification and its gains have in common."""

    inner: str
    """The measurement that the secondary block controls."""
    inner_range: Range
    rate_filter_s: NonNegative
    tracking_s: Positive
    """The anti-windup's time constant, and how long the integral may push on an output limit."""
    transfer_s: Positive
    """The time constant with which the offset that made a transfer bumpless fades."""
    primary: Primary
    secondary: Secondary


class CascadeGains(CascadeStructure):
    ceiling: Ceiling | None = None

    @model_validator(mode="after")
    def _ceiling_is_in_range(self) -> Self:
        low, high = self.inner_range
        if self.ceiling and not all(low < value <= high for value in self.ceiling.values):
            raise ValueError(f"ceiling.values: must lie within inner_range, {low:g} to {high:g}")
        return self
