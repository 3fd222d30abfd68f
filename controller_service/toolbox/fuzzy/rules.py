"""A rule base, as a design file holds it. One that loads has a rule for every input."""

import math
from itertools import combinations
from typing import Annotated, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import AfterValidator, Field, model_validator

from reactor_core.files import Matrix, Number, Positive, Schema

Array = NDArray[np.float64]

LEAST_FIRING = 1e-12
"""Weights that sum to less than this mean that no rule fires."""
MOST_SETS = 32
MOST_RULES = 4096


def _rising(corners: tuple[float, float, float]) -> tuple[float, float, float]:
    if not corners[0] < corners[1] < corners[2]:
        raise ValueError(f"a triangle is [left foot, apex, right foot], not {list(corners)}")
    return corners


Triangle = Annotated[tuple[Number, Number, Number], AfterValidator(_rising)]
Gaussian = tuple[Positive, Number]
Fraction = Annotated[Positive, Field(le=1)]


class Partition(Schema):
    """The fuzzy sets of one input, all of one shape."""

    name: str
    triangles: tuple[Triangle, ...] = Field(default=(), max_length=MOST_SETS)
    """Each is `[left foot, apex, right foot]`."""
    gaussians: tuple[Gaussian, ...] = Field(default=(), max_length=MOST_SETS)
    """Each is `[sigma, centre]`."""

    @model_validator(mode="after")
    def _has_one_shape(self) -> Self:
        if bool(self.triangles) == bool(self.gaussians):
            raise ValueError("needs either triangles or gaussians")
        return self

    @property
    def centres(self) -> list[float]:
        return [shape[1] for shape in (*self.triangles, *self.gaussians)]

    @property
    def span(self) -> tuple[float, float]:
        """An input is clamped to this, for its memberships only."""
        centres = self.centres
        return min(centres), max(centres)

    def memberships(self, values: ArrayLike, width: ArrayLike = 1.0) -> Array:
        """A row for each value and a column for each set, its width scaled by `width`."""
        x = np.clip(np.asarray(values, dtype=float), *self.span)
        shapes = np.array(self.triangles or self.gaussians).T
        offset: Array = (x[:, None] - shapes[1]) / np.asarray(width, dtype=float)[..., None]
        if self.gaussians:
            return np.asarray(np.exp(-0.5 * (offset / shapes[0]) ** 2))
        left, apex, right = shapes
        fall = np.maximum(offset / (left - apex), offset / (right - apex))
        return np.asarray(np.maximum(1 - fall, 0))

    def weakest_point(self) -> tuple[float, float]:
        """Where the highest membership is least, and that membership.

        Each set falls away from its centre, so this is where the flanks of two sets cross.
        """
        flanks = [(apex, apex - left, right - apex) for left, apex, right in self.triangles]
        flanks += [(centre, sigma, sigma) for sigma, centre in self.gaussians]
        crossings = [
            low + (high - low) * falling / (falling + rising)
            for (low, _, falling), (high, rising, _) in combinations(sorted(flanks), 2)
        ]
        points = [*self.span, *crossings]
        highest = self.memberships(points).max(axis=1)
        return points[highest.argmin()], float(highest.min())


class Footprint(Schema):
    """Makes each set the upper one of an interval type-2 set, and gives the lower one."""

    width: Fraction
    """Scales sigma, or the distance from the apex to each foot."""
    height: Fraction


class RuleBase(Schema):
    """One rule for each combination of sets. The last input's set changes fastest."""

    inputs: tuple[Partition, ...] = Field(min_length=1)
    consequents: Matrix = Field(max_length=MOST_RULES)
    """A row for each rule: `[constant]`, or a coefficient for each input and then the constant."""
    footprint: Footprint | None = None
    """Without one, the sets are of type 1."""

    @model_validator(mode="after")
    def _has_every_rule(self) -> Self:
        rules, terms = math.prod(len(each.centres) for each in self.inputs), len(self.inputs) + 1
        if len(self.consequents) != rules:
            raise ValueError(
                f"consequents: needs {rules} rows, one for each combination of sets, "
                f"not {len(self.consequents)}"
            )
        if {len(row) for row in self.consequents} not in ({1}, {terms}):
            raise ValueError(f"consequents: every row needs 1 number, or every row {terms}")
        return self

    @model_validator(mode="after")
    def _leaves_no_gap(self) -> Self:
        weakest = [(each.name, *each.weakest_point()) for each in self.inputs]
        if not math.prod(membership for _, _, membership in weakest) >= LEAST_FIRING:
            name, value, _ = min(weakest, key=lambda point: point[2])
            raise ValueError(f"no rule fires near {name} = {value:.6g}; let the sets there overlap")
        return self
