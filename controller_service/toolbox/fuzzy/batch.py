"""Inference for many runs at once, each with its own inputs, consequents and footprint."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from controller_service.toolbox.fuzzy.inference import LEAST_DIVISOR
from controller_service.toolbox.fuzzy.rules import LEAST_FIRING, Array, RuleBase


def infer_batch(
    rules: RuleBase,
    inputs: Sequence[ArrayLike] | Array,
    consequents: ArrayLike | None = None,
    footprint: tuple[ArrayLike, ArrayLike] | None = None,
) -> Array:
    """The output of each run; NaN where `Sugeno.infer` would raise, so the other runs go on.

    `inputs` has an array of shape (runs,) for each input. `consequents`, of shape (runs, rules,
    terms), and `footprint`, a width and a height of shape (runs,), replace those of `rules`.
    """
    x = np.asarray(inputs, dtype=float)
    table = np.asarray(rules.consequents if consequents is None else consequents, dtype=float)
    if footprint is None and rules.footprint is not None:
        footprint = rules.footprint.width, rules.footprint.height
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        upper = _weights(rules, x, 1.0)
        total = upper.sum(axis=1)
        conclusions = np.broadcast_to(table[..., -1], upper.shape)
        if table.shape[-1] > 1:
            conclusions = conclusions + np.einsum("...ri,i...->...r", table[..., :-1], x)
        if footprint is None:
            output = (upper * conclusions).sum(axis=1) / total
        else:
            width, height = footprint
            lower = _weights(rules, x, width) * np.asarray(height)[..., None] ** len(x)
            output = _interval_midpoint(conclusions, lower, upper)
    answered = np.isfinite(x).all(axis=0) & (total >= LEAST_FIRING) & np.isfinite(output)
    return np.where(answered, output, np.nan)


def _weights(rules: RuleBase, x: Array, width: ArrayLike) -> Array:
    runs = x.shape[1]
    weights, *others = (
        partition.memberships(values, width)
        for partition, values in zip(rules.inputs, x, strict=True)
    )
    for memberships in others:
        weights = (weights[:, :, None] * memberships[:, None, :]).reshape(runs, -1)
    return weights


def _interval_midpoint(conclusions: Array, lower: Array, upper: Array) -> Array:
    """Try every switch point between upper and lower weights, from either end."""
    moment = (conclusions * lower).sum(axis=1, keepdims=True)
    total = lower.sum(axis=1, keepdims=True)
    order = np.arange(len(conclusions))[:, None], conclusions.argsort(axis=1)
    conclusions, slack = conclusions[order], (upper - lower)[order]

    def means(conclusions: Array, slack: Array) -> Array:
        totals = total + slack.cumsum(axis=1)
        moments = moment + (conclusions * slack).cumsum(axis=1)
        return np.where(totals >= LEAST_DIVISOR, moments / totals, np.nan)

    left = np.fmin.reduce(means(conclusions, slack), axis=1)
    right = np.fmax.reduce(means(conclusions[:, ::-1], slack[:, ::-1]), axis=1)
    return np.asarray((left + right) / 2)
