"""Fewer points than a long trace has, chosen so that no peak and no gap is lost."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller_service.station.history.thinning import highest_rows, peak_and_gap_scores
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
    rows, _ = highest_rows(peak_and_gap_scores(values, np.isnan(values)), _bucket_size(values))
    return np.union1d(rows, [0, len(values) - 1])


def _bucket_size(values: Array) -> int:
    return math.ceil(len(values) / BUCKETS)
