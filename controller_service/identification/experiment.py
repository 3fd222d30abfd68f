"""The data of a test: inputs that are held from row to row, and one output."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
import scipy
from numpy.typing import NDArray
from scipy.linalg.lapack import dtbtrs, ztbtrs

from controller_service.identification.noise import white_deviation
from reactor_core.errors import BadInputError, CheckFailedError, require_known
from reactor_core.numerics import Array

_FEWEST_ROWS = 20
_RATES_KEPT = 8
_SPIKE_WINDOW = 7
_SPIKE_SIGMAS = 8

Inexact = NDArray[np.inexact]


class UnusableDataError(CheckFailedError):
    """The data cannot support a model. The message gives the reason and the remedy."""

    def __init__(self, reason: str, remedy: str) -> None:
        super().__init__(f"{reason}; {remedy}")
        self.reason = reason


class HeldInput:
    """An input as its changes from the value that it had before the first row."""

    def __init__(self, time_s: Array, values: Array, before: float) -> None:
        changes = np.flatnonzero(np.diff(values, prepend=before))
        self.before = before
        self.times_s = np.concatenate([time_s[:1], time_s[changes]])
        self._levels = np.concatenate([[0.0], values[changes] - before])
        self._durations_s = np.diff(self.times_s)
        self._areas = np.concatenate([[0.0], np.cumsum(self._levels[:-1] * self._durations_s)])
        self._offsets = lru_cache(_RATES_KEPT)(self._lag_offsets)

    @property
    def moves(self) -> int:
        return len(self._durations_s)

    def level(self, time_s: Array) -> Array:
        return self._levels[self._last_change(time_s)[0]]

    def integral(self, time_s: Array) -> Array:
        change, since_s = self._last_change(time_s)
        return np.asarray(self._areas[change] + self._levels[change] * since_s)

    def lagged(self, time_s: Array, rate: complex) -> Inexact:
        """The exact response of `1 / (s / rate + 1)`, at any times."""
        change, since_s = self._last_change(time_s)
        offsets = self._offsets(rate)[change]
        return np.asarray(self._levels[change] + offsets * np.exp(-rate * since_s))

    def _lag_offsets(self, rate: complex) -> Inexact:
        """How far the lag is from the input, just after each change."""
        decay = np.exp(-rate * self._durations_s)
        # x[j+1] = decay x[j] + (1 - decay) u[j] is one bidiagonal system.
        bands = np.stack([np.ones_like(decay), np.append(-decay[1:], 0)])
        solve = ztbtrs if np.iscomplexobj(bands) else dtbtrs
        states, _ = solve(bands, (1 - decay) * self._levels[:-1], uplo="L", diag="U")
        return np.asarray(np.append(0, states) - self._levels)

    def _last_change(self, time_s: Array) -> tuple[NDArray[np.intp], Array]:
        time_s = np.maximum(time_s, self.times_s[0])
        change = np.searchsorted(self.times_s, time_s, side="right") - 1
        return change, time_s - self.times_s[change]


@dataclass(frozen=True)
class Experiment:
    """Each input acts from its row until the next. NaN is a value that is not known."""

    time_s: Array
    inputs: Mapping[str, Array]
    output: Array
    inputs_before: Mapping[str, float] = field(default_factory=dict)
    """What an input was before the first row, if not its first value."""

    def __post_init__(self) -> None:
        require_known("input", self.inputs_before, self.inputs)
        if not (np.isfinite(self.time_s).all() and (np.diff(self.time_s) > 0).all()):
            raise BadInputError("the time must rise from row to row")
        for name, values in [*self.inputs.items(), ("the output", self.output)]:
            if not np.isfinite(values).any():
                raise UnusableDataError(
                    f"{name} has no good value", "check that its column holds numbers"
                )
        if (rows := int(self.known.sum())) < _FEWEST_ROWS:
            raise UnusableDataError(
                f"only {rows} rows have a value for the output and every input",
                f"record at least {_FEWEST_ROWS}",
            )

    @cached_property
    def known(self) -> NDArray[np.bool_]:
        """The rows that have an output, from where every input has had a value."""
        begun = [np.logical_or.accumulate(np.isfinite(values)) for values in self.inputs.values()]
        return np.asarray(np.isfinite(self.output) & np.all(begun, axis=0))

    @cached_property
    def used(self) -> NDArray[np.bool_]:
        """The known rows, less the spikes: far from their neighbours, by noise and by range."""
        values = self.output[self.known]
        smooth = scipy.ndimage.median_filter(values, _SPIKE_WINDOW, mode="mirror")
        sigma = white_deviation(values)
        used = self.known.copy()
        used[used] = np.abs(values - smooth) <= max(_SPIKE_SIGMAS * sigma, np.ptp(smooth) / 2)
        return used

    @cached_property
    def held(self) -> dict[str, HeldInput]:
        """An input keeps its last value where it has none."""
        held = {}
        for name, values in self.inputs.items():
            known = np.isfinite(values)
            before = self.inputs_before.get(name, values[known][0])
            held[name] = HeldInput(self.time_s[known], values[known], float(before))
        return held

    @cached_property
    def interval_s(self) -> float:
        return float(np.median(np.diff(self.time_s[self.used])))

    @cached_property
    def duration_s(self) -> float:
        return float(np.ptp(self.time_s[self.used]))

    def response_s(self, name: str) -> float:
        """The time from the input's first move to the last output."""
        return float(self.time_s[self.used][-1] - self.held[name].times_s[1])
