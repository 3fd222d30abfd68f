"""The weights of the rules at a state and an input. Plain floats, as this runs every sample."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import mul

import numpy as np

from controller_service.laws.takagi_sugeno.matrices import ModelMatrix
from reactor_core.files import Matrix, Vector


def dot(left: Sequence[float], right: Sequence[float]) -> float:
    return float(sum(map(mul, left, right)))


@dataclass(frozen=True, slots=True)
class GainSchedule:
    """Each premise as `offset + slopes · (x, u)`, scaled so that its range is 0 to 1."""

    offsets: Vector
    slopes: Matrix
    matrix: ModelMatrix | None = None
    """For premises that are not affine in `(x, u)`: the slopes are on its entries instead."""

    def positions(self, point: Sequence[float]) -> list[float]:
        if self.matrix is not None and self.offsets:
            point = self.matrix(np.array(point)).ravel().tolist()
        pairs = zip(self.offsets, self.slopes, strict=True)
        return [offset + dot(slopes, point) for offset, slopes in pairs]

    def weights(self, point: Sequence[float]) -> list[float]:
        """Products of memberships, which sum to 1. Outside the box, those of its nearest edge."""
        weights = [1.0]
        for position in self.positions(point):
            high = 0.0 if position < 0 else 1.0 if position > 1 else position
            weights = [weight * share for weight in weights for share in (1 - high, high)]
        return weights

    def blend(self, rows: Matrix, point: Sequence[float]) -> list[float]:
        """The weighted mean of one row for each rule."""
        weights = self.weights(point)
        return [dot(weights, column) for column in zip(*rows, strict=True)]

    def select(self, premises: Sequence[int]) -> "GainSchedule":
        offsets = tuple(self.offsets[k] for k in premises)
        return GainSchedule(offsets, tuple(self.slopes[k] for k in premises), self.matrix)
