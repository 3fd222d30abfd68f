"""Inference at one point, on plain floats: for a few rules, numpy's overhead would dominate."""

import sys
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from math import exp, inf, isfinite
from operator import mul

from controller_service.law import LawError
from controller_service.toolbox.fuzzy.rules import LEAST_FIRING, Partition, RuleBase

Weights = list[tuple[int, float]]
"""The rules that fire: the row of each among the consequents, and its weight."""
_Grader = Callable[[Weights, float], Weights]
"""Extends the weights over the earlier inputs by the memberships of one more."""

LEAST_DIVISOR = sys.float_info.min
"""Below this a sum of weights has lost its digits, and counts as zero."""


class Sugeno:
    """A rule base prepared for evaluation. AND is the product."""

    def __init__(self, rules: RuleBase) -> None:
        self.rules = rules
        self._upper = [_grader(each, 1.0, 1.0) for each in rules.inputs]
        self._lower = None
        if (footprint := rules.footprint) is not None:
            self._lower = [
                _grader(each, footprint.width, footprint.height) for each in rules.inputs
            ]
        self._constants = [row[-1] for row in rules.consequents]
        self._slopes = [row[:-1] for row in rules.consequents if len(row) > 1]

    def infer(self, inputs: Sequence[float]) -> float:
        """The output for one value of each input. Raises `LawError` rather than guess."""
        upper, total = self._fire(self._upper, inputs)
        conclusions = self._conclusions(inputs) if self._slopes else self._constants
        if self._lower is None:
            output = 0.0
            for rule, weight in upper:
                output += weight * conclusions[rule]
            output /= total
        else:
            lower = dict(self._fire(self._lower, inputs, least=0.0)[0])
            fired = [(conclusions[rule], lower.get(rule, 0.0), weight) for rule, weight in upper]
            output = _interval_midpoint(fired)
        if not isfinite(output):
            raise LawError(f"the fuzzy output is not finite at {self._describe(inputs)}")
        return output

    def weights(self, inputs: Sequence[float]) -> Weights:
        """The share of each rule that fires. They sum to 1; for type 2 they are the upper ones."""
        upper, total = self._fire(self._upper, inputs)
        return [(rule, weight / total) for rule, weight in upper]

    def _fire(
        self, graders: list[_Grader], inputs: Sequence[float], least: float = LEAST_FIRING
    ) -> tuple[Weights, float]:
        if len(inputs) != len(graders):
            raise LawError(f"the rules take {len(graders)} inputs, not {len(inputs)}")
        weights = [(0, 1.0)]
        for index, x in enumerate(inputs):
            if not isfinite(x):
                raise LawError(f"a fuzzy input is not finite: {self._describe(inputs)}")
            weights = graders[index](weights, x)
        total = 0.0
        for _, weight in weights:
            total += weight
        if total < least:
            raise LawError(f"no rule fires at {self._describe(inputs)}")
        return weights, total

    def _conclusions(self, inputs: Sequence[float]) -> list[float]:
        rows = zip(self._slopes, self._constants, strict=True)
        return [sum(map(mul, slopes, inputs), constant) for slopes, constant in rows]

    def _describe(self, inputs: Sequence[float]) -> str:
        named = zip(self.rules.inputs, inputs, strict=True)
        return ", ".join(f"{each.name} = {x:.6g}" for each, x in named)


def _interval_midpoint(fired: list[tuple[float, float, float]]) -> float:
    """Exact centre-of-sets type reduction of (conclusion, lower weight, upper weight) triples."""
    fired.sort()
    moment = total = 0.0
    for conclusion, lower, _ in fired:
        moment += conclusion * lower
        total += lower
    left = _extreme_mean(fired, moment, total, 1.0)
    right = _extreme_mean(reversed(fired), moment, total, -1.0)
    return (left + right) / 2


def _extreme_mean(
    fired: Iterable[tuple[float, float, float]], moment: float, total: float, sign: float
) -> float:
    """Raise one weight after another to its upper value, while that moves the mean outward."""
    mean = sign * inf
    for conclusion, lower, upper in fired:
        if sign * (conclusion - mean) >= 0:
            break
        moment += conclusion * (upper - lower)
        total += upper - lower
        if total >= LEAST_DIVISOR:
            mean = moment / total
    return mean


def _grader(partition: Partition, width: float, height: float) -> _Grader:
    build = _triangle_grader if partition.triangles else _gaussian_grader
    return build(partition, width, height)


def _gaussian_grader(partition: Partition, width: float, height: float) -> _Grader:
    low, high = partition.span
    sets = [(centre, sigma * width) for sigma, centre in partition.gaussians]
    count = len(sets)

    def grade(earlier: Weights, x: float) -> Weights:
        x = low if x < low else high if x > high else x
        weights = []
        for index, (centre, sigma) in enumerate(sets):
            distance = (x - centre) / sigma
            membership = height * exp(-0.5 * distance * distance)
            for rule, weight in earlier:
                weights.append((rule * count + index, weight * membership))
        return weights

    return grade


def _triangle_grader(partition: Partition, width: float, height: float) -> _Grader:
    """Between two corners every membership is a straight line, and most are zero."""
    low, high = partition.span
    sets = [
        (apex + width * (left - apex), apex, apex + width * (right - apex))
        for left, apex, right in partition.triangles
    ]
    count = len(sets)
    corners = sorted({corner for triangle in sets for corner in triangle})
    flanks = [
        [
            (index, foot, height / (apex - foot))
            for index, (left, apex, right) in enumerate(sets)
            if left <= start and end <= right
            for foot in [left if start < apex else right]
        ]
        for start, end in pairwise([-inf, *corners, inf])
    ]

    def grade(earlier: Weights, x: float) -> Weights:
        x = low if x < low else high if x > high else x
        weights = []
        for index, foot, slope in flanks[bisect_right(corners, x)]:
            if membership := (x - foot) * slope:
                for rule, weight in earlier:
                    weights.append((rule * count + index, weight * membership))
        return weights

    return grade
