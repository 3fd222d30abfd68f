"""What a robust PI design stores. Rates are per time unit of the model."""

from collections.abc import Sized
from typing import Literal

import numpy as np
from pydantic import Field

from controller_service.design import DesignHeader
from controller_service.toolbox.matrices import as_array
from reactor_core.errors import BadInputError
from reactor_core.files import Count, Matrix, Positive, Range, Schema, Vector
from reactor_core.numerics import Array

_MOST_UNCERTAIN = 6  # 64 vertices, and an LMI for each

Held = Literal["setpoints", "inputs"]


class RobustPiGains(Schema):
    """`u = w + kp y` and `dw/dt = ki y`, with `y` the measurement minus the set-point.

    Each has a row for each output and a column for each set-point, in the signals' own units.
    """

    kp: Matrix
    ki: Matrix

    def side_by_side(self, design: DesignHeader) -> Array:
        """`[kp | ki]`, checked against the design's signals."""
        rows, columns = len(design.outputs), len(design.setpoints)
        return np.hstack([as_array(key, gain, rows, columns) for key, gain in self])


class Scales(Schema):
    """The deviations that count as 1 in the LMIs and in the cost, in the signals' own units."""

    states: tuple[Positive, ...]
    errors: tuple[Positive, ...]
    integrals: tuple[Positive, ...]
    outputs: tuple[Positive, ...]


class Requirements(Schema):
    """The plants that the gains must hold, and the cost `∫ (q xᵀx + r uᵀu) dt` to be bounded."""

    uncertain: dict[str, Range] = Field(max_length=_MOST_UNCERTAIN)
    """Parameters of the model. Each corner of their ranges is a vertex."""
    scales: Scales
    state_weight: Positive
    output_weight: Positive
    upset: Vector
    """The deviation of each state, in its own unit, from which the reported costs start."""
    vertices_hold: Held | None = None
    """What every vertex's steady state shares with the nominal one."""


class PolytopeEvidence(Requirements):
    """The matrices are in scaled units, on the states followed by the integrals."""

    vertices_hold: Held = "inputs"
    P: Matrix
    """A common Lyapunov matrix."""
    Pc: Matrix
    """The cost from the state `x` is at most `xᵀ Pc x`."""
    passes: Count
    """How many the algorithm made; 0 for given gains."""


def require_length(key: str, numbers: Sized, count: int, one_for_each: str) -> None:
    if len(numbers) != count:
        raise BadInputError(
            f"{key}: needs a number for each {one_for_each}: {count}, not {len(numbers)}"
        )
