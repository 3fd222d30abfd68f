"""Figures of merit of a trace. They use the true value and the unfiltered set-point."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from reactor_core.errors import BadInputError, require_known
from reactor_core.numerics import Array
from reactor_core.signals import TIME_TOLERANCE_S, Signal
from reactorloop.bench.trace import Trace

_SETTLING_FRACTION = 0.05
_SMALLEST_INITIAL_STEP = 1e-3
"""A smaller error at the start of a window, in spans of the signal, counts as being at rest."""


class _Step(NamedTuple):
    """The rows from one change of the set-point to the next. A ramp is one change."""

    rows: slice
    target: float
    size: float


@dataclass(frozen=True)
class _Window:
    time_s: Array
    dt_s: Array
    value: Array
    setpoint: Array
    setpoint_before: float
    rest_tolerance: float
    band: float | None

    @property
    def error(self) -> Array:
        return self.setpoint - self.value

    def segments(self) -> Iterator[_Step]:
        before = np.concatenate([[self.setpoint_before], self.setpoint[:-1]])
        moves = self.setpoint != before
        begins = np.flatnonzero(moves & ~np.concatenate([[False], moves[:-1]])).tolist()
        edges = sorted({0, *begins, len(moves)})
        for first, end in pairwise(edges):
            target = float(self.setpoint[end - 1])
            size = target - float(before[first] if moves[first] else self.value[first])
            is_step = moves[first] or abs(size) > self.rest_tolerance
            yield _Step(slice(first, end), target, size if is_step else 0.0)

    def steps(self) -> list[_Step]:
        return [segment for segment in self.segments() if segment.size]


def _overshoot(w: _Window) -> float:
    past = [np.max(np.sign(s.size) * (w.value[s.rows] - s.target)) for s in w.steps()]
    return max(0.0, *(past or [np.max(-w.error)]))


def _undershoot(w: _Window) -> float:
    wrong = [np.max(np.sign(s.size) * (w.value[s.rows][0] - w.value[s.rows])) for s in w.steps()]
    return max(0.0, *(wrong or [np.max(w.error)]))


def _settling_s(w: _Window) -> float:
    """NaN if a step does not settle before the next, or there is neither a step nor a band."""
    times = []
    for step in w.segments() if w.band else w.steps():
        band = w.band or _SETTLING_FRACTION * abs(step.size)
        outside = np.abs(w.value[step.rows] - step.target) > band
        if outside[-1]:
            return math.nan
        first_inside = np.flatnonzero(outside)[-1] + 1 if outside.any() else 0
        times.append(w.time_s[step.rows][first_inside] - w.time_s[step.rows][0])
    return float(max(times, default=math.nan))


_Metrics = dict[str, Callable[[_Window], float]]

_OF_AN_ERROR: _Metrics = {
    "iae": lambda w: np.sum(np.abs(w.error) * w.dt_s),
    "ise": lambda w: np.sum(w.error**2 * w.dt_s),
    "error_norm": lambda w: math.sqrt(np.sum(w.error**2)),
    "peak_error": lambda w: np.max(np.abs(w.error)),
    "final_error": lambda w: abs(w.error[-1]),
    "overshoot": _overshoot,
    "undershoot": _undershoot,
    "settling_s": _settling_s,
}
_OF_ANY_SIGNAL: _Metrics = {"min": lambda w: np.min(w.value), "max": lambda w: np.max(w.value)}
_OF_AN_INPUT: _Metrics = {
    "travel": lambda w: np.sum(np.abs(np.diff(w.value))),
    "consumption": lambda w: np.sum(w.value * w.dt_s),
}
METRICS = _OF_AN_ERROR | _OF_ANY_SIGNAL | _OF_AN_INPUT


def metrics_for(is_controlled: bool, is_input: bool) -> list[str]:
    return [
        *(_OF_AN_ERROR if is_controlled else ()),
        *_OF_ANY_SIGNAL,
        *(_OF_AN_INPUT if is_input else ()),
    ]


def rows_between(trace: Trace, from_s: float, to_s: float | None) -> slice:
    """From the first sample at or after `from_s` up to, but not including, that at `to_s`."""
    edges = np.array([from_s, trace.duration_s if to_s is None else to_s]) - TIME_TOLERANCE_S
    first, end = np.searchsorted(trace["time_s"], edges).tolist()
    if first >= end:
        raise BadInputError(f"no sample lies in the window from {from_s:g} s")
    return slice(first, end)


def measure(
    trace: Trace,
    metric: str,
    signal: Signal,
    from_s: float = 0.0,
    to_s: float | None = None,
    band: float | None = None,
    loop: str | None = None,
) -> float | None:
    """One metric over a window; None where it is undefined, as for a step that never settles."""
    is_input = f"applied.{signal.name}" in trace
    is_controlled = f"sp.{signal.name}" in trace
    require_known(f"metric of {signal.name}", [metric], metrics_for(is_controlled, is_input))
    rows = rows_between(trace, from_s, to_s)
    values = trace[f"{'applied' if is_input else 'true'}.{signal.name}"]
    setpoints = trace[trace.column_of(loop, f"sp.{signal.name}")] if is_controlled else values
    window = _Window(
        time_s=trace["time_s"][rows],
        dt_s=np.diff(trace["time_s"], append=trace.duration_s)[rows],
        value=values[rows],
        setpoint=setpoints[rows],
        setpoint_before=setpoints[max(rows.start - 1, 0)],
        rest_tolerance=_SMALLEST_INITIAL_STEP * signal.span,
        band=band,
    )
    if metric in _OF_AN_ERROR and np.isnan(window.error).any():
        return None
    result = float(METRICS[metric](window))
    return result if math.isfinite(result) else None
