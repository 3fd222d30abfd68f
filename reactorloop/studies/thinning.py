"""Fewer points than a long trace has, chosen so that no peak and no gap is lost."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from reactor_core.numerics import Array

BUCKETS = 2000
"""More than a screen has pixels across."""


class Band(NamedTuple):
    """The least and the greatest value from each time to the next."""

    time_s: Array
    low: Array
    high: Array

    def joined(self, other: "Band") -> "Band":
        return Band(self.time_s, np.fmin(self.low, other.low), np.fmax(self.high, other.high))


def band_of(time_s: Array, values: Array) -> Band:
    starts = np.arange(0, len(values), _bucket_size(values))
    return Band(time_s[starts], np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts))


def rows_to_draw(values: Array) -> NDArray[np.intp]:
    """Both ends, and of each bucket the lowest value, the highest, and the first unknown one."""
    size = _bucket_size(values)
    buckets = np.pad(values, (0, -len(values) % size), mode="edge").reshape(-1, size)
    unknown = np.isnan(buckets)
    starts = size * np.arange(len(buckets))
    rows = (
        starts + np.where(unknown, np.inf, buckets).argmin(axis=1),
        starts + np.where(unknown, -np.inf, buckets).argmax(axis=1),
        (starts + unknown.argmax(axis=1))[unknown.any(axis=1)],
        [0, len(values) - 1],
    )
    return np.unique(np.concatenate(rows))


def _bucket_size(values: Array) -> int:
    return math.ceil(len(values) / BUCKETS)
