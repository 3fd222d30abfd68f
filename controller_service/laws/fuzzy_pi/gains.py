"""What a fuzzy PI design holds: a rule table and its scaling for each loop, and a decoupler."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from controller_service.toolbox.fuzzy import Partition, RuleBase
from controller_service.toolbox.fuzzy.rules import MOST_SETS
from reactor_core.files import Matrix, NonNegative, Number, Positive, Schema, Vector

MOST_LOOPS = 3
"""The certificate's check grows sixteenfold with each loop."""

Conclusion = Annotated[Number, Field(ge=-1, le=1)]


class RuleTable(Schema):
    """Zero-order rules on the scaled error and its scaled change, which share their sets."""

    centres: Vector = Field(max_length=MOST_SETS)
    """The apexes of triangular sets, each of which has its feet at its neighbours' apexes."""
    conclusions: tuple[tuple[Conclusion, ...], ...]
    """A row for each set of the change, and a column for each set of the error."""

    @model_validator(mode="after")
    def _covers_the_square_and_rests_at_zero(self) -> Self:
        centres, size = self.centres, len(self.centres)
        is_rising = all(low < high for low, high in pairwise(centres))
        if not (0 in centres and is_rising and (centres[0], centres[-1]) == (-1, 1)):
            raise ValueError(f"centres: must rise from -1 through 0 to 1, not {list(centres)}")
        if [len(row) for row in self.conclusions] != [size] * size:
            raise ValueError(f"conclusions: needs {size} rows of {size} numbers")
        if self.conclusions[self.zero][self.zero] != 0:
            raise ValueError("conclusions: the rule for no error and no change must conclude 0")
        return self

    @property
    def zero(self) -> int:
        """The index of the set about zero."""
        return self.centres.index(0)

    def flat(self) -> tuple[float, ...]:
        """The conclusions in the order of `rule_base`."""
        return tuple(conclusion for row in self.conclusions for conclusion in row)

    def with_flat(self, flat: Sequence[float]) -> Self:
        size = len(self.centres)
        rows = tuple(tuple(flat[first : first + size]) for first in range(0, len(flat), size))
        return self.model_copy(update={"conclusions": rows})

    def rule_base(self) -> RuleBase:
        corners = (-2.0, *self.centres, 2.0)  # inputs are clamped, so the outer feet do not matter
        triangles = tuple(zip(corners, corners[1:], corners[2:], strict=False))
        return RuleBase(
            inputs=tuple(Partition(name=name, triangles=triangles) for name in ("change", "error")),
            consequents=tuple((conclusion,) for conclusion in self.flat()),
        )


class LoopTuning(Schema):
    measurement: str
    error_scale: Positive
    """The error that counts as 1."""
    change_scale: Positive
    """The change of the error in one sample that counts as 1."""
    move_scale: Number
    """The move in one sample for a conclusion of 1. It has the sign of the loop's process gain."""
    learning_rate: Annotated[NonNegative, Field(le=1)]
    learning_threshold: NonNegative
    """Errors up to this size teach nothing."""


class FuzzyLoop(LoopTuning):
    rules: RuleTable


class Interaction(Schema):
    """How the loops interact at rest. Matrices have a row for each loop's measurement."""

    gain_matrix: Matrix
    relative_gains: Matrix
    pairing: dict[str, str]
    """The output that each measurement is paired with."""
    ideal_decoupler: Matrix
    """The one that makes this gain matrix diagonal; a row for each output."""


class FuzzyPiGains(Schema):
    loops: tuple[FuzzyLoop, ...] = Field(min_length=1, max_length=MOST_LOOPS)
    decoupler: Matrix
    """A row for each output and a column for each loop."""
    filter_s: Positive | None = Field(None, exclude_if=lambda value: value is None)
    """Of each of the two lags that smooth every measurement."""
    interaction: Interaction | None = None
    """What synthesis found, for the reader. The law does not use it."""

    def smoothing(self, dt_s: float) -> float:
        """The share of the way to its input that a lag of the filter goes in this time."""
        return dt_s / (dt_s + (self.filter_s or 0.0))
