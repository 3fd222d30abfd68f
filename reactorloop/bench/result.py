"""What a run leaves: its trace, its metrics, and the verdict on each expectation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from reactor_core.errors import BadInputError, require_known
from reactor_core.signals import Signal
from reactorloop.bench.metrics import measure, metrics_for, rows_between
from reactorloop.bench.scenario import Expectation, Scenario
from reactorloop.bench.trace import Trace

_ALARM_STATES = {True: "active", False: "inactive"}


class Verdict(NamedTuple):
    subject: str
    expected: str
    measured: str
    passed: bool


@dataclass(frozen=True)
class Result:
    scenario: Scenario
    design: str
    trace: Trace
    signals: Mapping[str, Signal]
    controlled: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    """What made the run other than asked: a speed not kept, old gains, an unforeseen failsafe."""

    def metric(
        self,
        metric: str,
        signal: str,
        from_s: float = 0.0,
        to_s: float | None = None,
        band: float | None = None,
        loop: str | None = None,
    ) -> float | None:
        """One metric over a window; None where it is undefined.

        Of several loops that control the signal, `loop` says whose set-point counts.
        """
        require_known("signal", [signal], self.signals)
        return measure(self.trace, metric, self.signals[signal], from_s, to_s, band, loop)

    @cached_property
    def metrics(self) -> dict[str, dict[str, float | None]]:
        """Every metric of every measurement and input, over the whole run."""
        inputs = self.trace.signals("applied")
        return {
            name: {
                metric: self.metric(metric, name)
                for metric in metrics_for(name in self.controlled, name in inputs)
            }
            for name in [*self.trace.signals("pv"), *inputs]
        }

    @cached_property
    def verdicts(self) -> list[Verdict]:
        """On those of the scenario's expectations that apply to this design."""
        return [self._judge(e) for e in self._expectations()]

    @property
    def passed(self) -> bool:
        """Whether there is a verdict, and all are good."""
        return bool(self.verdicts) and all(verdict.passed for verdict in self.verdicts)

    def _expectations(self) -> list[Expectation]:
        return self.scenario.file.expectations_for(self.design)

    def _modes(self, expected: Expectation) -> NDArray[np.str_]:
        return self.trace["mode"]

    def _alarm(self, expected: Expectation) -> NDArray[np.bool_]:
        return self.trace.alarm(str(expected.alarm))

    def _judge(self, expected: Expectation) -> Verdict:
        if expected.to_s is not None and expected.to_s > self.trace.duration_s:
            # The verdict must not name a time that the run never reached.
            expected = expected.model_copy(update={"to_s": self.trace.duration_s})
        try:
            rows = rows_between(self.trace, expected.from_s, expected.to_s)
        except BadInputError:  # in real time, the samples of a window can all be missed
            return Verdict(_subject(expected), _wanted(expected), "no sample", passed=False)
        if expected.metric and expected.signal:
            window = (expected.from_s, expected.to_s, expected.band)
            value = self.metric(expected.metric, expected.signal, *window, expected.loop)
            low = -math.inf if expected.min is None else expected.min
            high = math.inf if expected.max is None else expected.max
            measured = "undefined" if value is None else _figure(value, low, high)
            passed = value is not None and low <= value <= high
        else:
            if expected.alarm is None:
                states = self._modes(expected)[rows].ravel().tolist()
            else:
                states = [_ALARM_STATES[is_on] for is_on in self._alarm(expected)[rows].tolist()]
            measured = ", ".join(dict.fromkeys(states))
            passed = measured == _wanted(expected)
        return Verdict(_subject(expected), _wanted(expected), measured, passed)


@dataclass(frozen=True)
class JointResult(Result):
    """Of a scenario with `loops`."""

    designs: Mapping[str, str] = field(default_factory=dict)
    """By loop, the one that it started with. `design` is all of them in a line."""

    def _expectations(self) -> list[Expectation]:
        return self.scenario.file.expectations_for(*self.designs.values())

    def _modes(self, expected: Expectation) -> NDArray[np.str_]:
        return np.column_stack([self.trace[f"mode.{loop}"] for loop in self._meant(expected)])

    def _alarm(self, expected: Expectation) -> NDArray[np.bool_]:
        alarms = [self.trace.alarm(f"{expected.alarm}.{loop}") for loop in self._meant(expected)]
        return np.asarray(np.any(alarms, axis=0))

    def _meant(self, expected: Expectation) -> list[str]:
        return [loop for loop in self.designs if expected.loop in (None, loop)]


def _figure(value: float, low: float, high: float) -> str:
    """Six digits, or as many more as it takes to show on which side of a bound the value lies."""
    texts = (f"{value:.{digits}g}" for digits in range(6, 18))
    return next(text for text in texts if (low <= float(text) <= high) == (low <= value <= high))


def _exact(bound: float) -> str:
    return _figure(bound, bound, bound)


def _subject(expected: Expectation) -> str:
    if expected.metric:
        subject = f"{expected.metric} of {expected.signal}"
    else:
        subject = "mode" if expected.mode else f"alarm {expected.alarm}"
    if expected.loop:
        subject += f" {'in' if expected.metric else 'of'} {expected.loop}"
    start = f" from {expected.from_s:g} s" if expected.from_s else ""
    return subject + start + (f" to {expected.to_s:g} s" if expected.to_s else "")


def _wanted(expected: Expectation) -> str:
    if expected.metric is None:
        return str(expected.mode or _ALARM_STATES[expected.active])
    bounds = (("≥", expected.min), ("≤", expected.max))
    return " and ".join(f"{sign} {_exact(bound)}" for sign, bound in bounds if bound is not None)
