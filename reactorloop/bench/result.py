"""What a run leaves: its trace, its metrics, and the verdict on each expectation."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from reactor_core.errors import require_known
from reactor_core.signals import Signal
from reactorloop.bench.metrics import measure, metrics_for, rows_between
from reactorloop.bench.scenario import Expectation, Scenario
from reactorloop.bench.trace import Trace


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

    def metric(
        self,
        metric: str,
        signal: str,
        from_s: float = 0.0,
        to_s: float | None = None,
        band: float | None = None,
    ) -> float | None:
        """One metric over a window; None where it is undefined."""
        require_known("signal", [signal], self.signals)
        return measure(self.trace, metric, self.signals[signal], from_s, to_s, band)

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
        expectations = self.scenario.file.expect
        return [self._judge(e) for e in expectations if e.design in (None, self.design)]

    def _judge(self, expected: Expectation) -> Verdict:
        from_s, to_s = expected.from_s, expected.to_s
        window = f" from {from_s:g} s" * (from_s > 0) + ("" if to_s is None else f" to {to_s:g} s")
        if expected.metric is None or expected.signal is None:
            modes = self.trace["mode"][rows_between(self.trace, from_s, to_s)].tolist()
            seen = list(dict.fromkeys(modes))
            return Verdict(
                f"mode{window}", str(expected.mode), ", ".join(seen), seen == [expected.mode]
            )
        value = self.metric(expected.metric, expected.signal, from_s, to_s, expected.band)
        low, high = expected.min, expected.max
        bounds = [
            f"{sign} {bound:g}" for sign, bound in (("≥", low), ("≤", high)) if bound is not None
        ]
        passed = (
            value is not None and (low is None or value >= low) and (high is None or value <= high)
        )
        return Verdict(
            f"{expected.metric} of {expected.signal}{window}",
            " and ".join(bounds),
            "undefined" if value is None else f"{value:.6g}",
            passed,
        )
