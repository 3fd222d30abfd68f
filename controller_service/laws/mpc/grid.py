"""The intervals of the horizon: one sample at first, then longer and longer."""

import numpy as np

from reactor_core.errors import BadInputError
from reactor_core.numerics import Array

_MOST_SAMPLES = 1_000_000


class HorizonGrid:
    """Each interval is a whole number of samples, and the outputs are constant on it."""

    def __init__(self, intervals: int, horizon_s: float, sample_time_s: float) -> None:
        if (samples := horizon_s / sample_time_s) > _MOST_SAMPLES:
            raise BadInputError(
                f"a horizon of {horizon_s:g} s is {samples:.3g} samples, and the limit is "
                f"{_MOST_SAMPLES:,}; lengthen sample_time_s"
            )
        # The ratio ρ with 1 + ρ + ρ² + … = samples.
        roots = np.roots([*[1.0] * (intervals - 1), 1 - max(samples, intervals)])
        lengths = np.rint(roots.real.max() ** np.arange(intervals)).astype(np.intp)
        self.intervals = intervals
        self.sample_time_s = sample_time_s
        self.nodes = np.concatenate([[0], np.cumsum(lengths)])
        """In samples from now."""
        self.lengths_s: Array = lengths * sample_time_s
        self._shifts: dict[int, tuple[Array, Array]] = {}

    def shifts(self, samples: int) -> tuple[Array, Array]:
        """What moves a plan on: a matrix for values at the nodes, and one for those between."""
        if samples not in self._shifts:
            nodes, later = self.nodes, self.nodes + samples
            at_nodes = np.column_stack([np.interp(later, nodes, row) for row in np.eye(len(nodes))])
            ends = np.append(nodes[1:-1], np.inf)  # the last value lasts
            overlap = np.minimum(later[1:, None], ends) - np.maximum(later[:-1, None], nodes[:-1])
            self._shifts[samples] = at_nodes, overlap.clip(0) / np.diff(nodes)[:, None]
        return self._shifts[samples]
