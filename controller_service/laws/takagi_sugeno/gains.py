"""What a Takagi-Sugeno design stores. Rates are per time unit of the model."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from reactor_core.files import Matrix, NonNegative, Range, Schema

MOST_PREMISES = 5  # 32 rules, and an LMI for each of their 528 pairs


class Premise(Schema):
    name: str
    """`A[state,state]` or `B[state]`; in the guaranteed-cost form, also a state or the input."""
    range: Range


class RuleStructure(Schema):
    """What the designer chooses, as opposed to what the solver finds."""

    form: Literal["guaranteed_cost", "sector"]
    integrators: Annotated[int, Field(strict=True, ge=1, le=2)]
    premises: tuple[Premise, ...] = Field(max_length=MOST_PREMISES)
    lag_s: NonNegative = 0.0
    """K_D, the time constant of a first-order lag on the output."""
    max_lag_s: NonNegative | None = None
    """The longest lag that the plant tolerates, where that is known."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        names = [premise.name for premise in self.premises]
        if len(set(names)) < len(names):
            raise ValueError("premises: each name may appear only once")
        if self.max_lag_s is not None and self.lag_s > self.max_lag_s:
            raise ValueError(
                f"lag_s: must be at most max_lag_s = {self.max_lag_s:g}, not {self.lag_s:g}"
            )
        return self


class TakagiSugenoGains(RuleStructure):
    feedback: Matrix
    """A row for each rule: a gain for each state, then −KI1 and, with two integrators, −KI2.

    Rules count through the corners of the box, low before high, the last premise fastest.
    """
    observer: Matrix
    """A row for each rule of the observer: a gain for each state."""


class LyapunovEvidence(Schema):
    """The Lyapunov matrices of the feedback and of the observer."""

    P: Matrix
    Q: Matrix
