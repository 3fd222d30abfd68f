"""What each study prints: for people, and as JSON."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from reactorloop.bench.result import Result
from reactorloop.bench.scenario import Scenario
from reactorloop.studies import page
from reactorloop.studies.compare import Comparison
from reactorloop.studies.replay import (
    DIFFERENCE_HEADER,
    Replay,
    designs_of,
    difference_rows,
    failures_of,
    verdict_of,
)
from reactorloop.studies.report import figure_text
from reactorloop.studies.robustness import DECADE, RUNS, Axis, Margin, Robustness
from reactorloop.studies.sweep import Sweep
from reactorloop.studies.sweep_report import pass_rate_text

_HEADLINE_METRICS = ("iae", "peak_error", "overshoot", "settling_s")


class Summary(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    remarks: list[str]
    data: dict[str, Any]


def as_section(summary: Summary) -> page.Html:
    table = [page.table(summary.header, summary.rows, "numbers")] if summary.rows else []
    return page.section(summary.title, *table, *map(page.note, summary.remarks))


def of_comparison(comparison: Comparison) -> Summary:
    results, failures = comparison
    first = results[0]
    # With several loops, a terminal has room for fewer metrics of each.
    metrics = _HEADLINE_METRICS if len(first.controlled) == 1 else _HEADLINE_METRICS[:2]
    shown = [(signal, metric) for signal in first.controlled for metric in metrics]
    shown += [(signal, "travel") for signal in first.trace.signals("applied")]
    header = ["design", *(f"{metric}\n{signal}" for signal, metric in shown), "expectations\nmet"]
    rows = [
        [result.design, *(figure_text(result.metrics[s][m]) for s, m in shown), _met(result)]
        for result in results
    ]
    designs: dict[str, Any] = {
        result.design: {
            "metrics": result.metrics,
            "verdicts": [verdict._asdict() for verdict in result.verdicts],
        }
        for result in results
    }
    remarks = [f"{design} was not run: {why}" for design, why in failures.items()]
    data = {"scenario": first.scenario.name, "designs": designs, "failures": failures}
    return Summary(first.scenario.name, header, rows, remarks, data)


def _met(result: Result) -> str:
    passed = [verdict.passed for verdict in result.verdicts]
    return f"{sum(passed)} of {len(passed)}" if passed else "–"


def of_robustness(robustness: Robustness, scenario: Scenario) -> Summary:
    axes, margins, left_out = robustness
    rows = [
        [_axis_text(axis), *(_margin_text(own.get(axis)) for own in margins.values())]
        for axis in axes
    ]
    steps = ", ".join(f"{step:g}" for step in DECADE)
    remarks = [
        f"Each is the result of {RUNS} runs that bisect the series {steps}, 10 …; the next amount "
        "fails.",
        "≥: the search ends here. <: the least amount tried fails. –: that sensor is not read.",
    ]
    if any(expected.design for expected in scenario.file.expect):
        remarks.append("Some expectations are for one design only, so the columns do not compare.")
    unjudged = [f"{design} has no margins: {why}" for design, why in left_out.items()]
    data = {
        design: [_margin_data(axis, margin) for axis, margin in own.items()]
        for design, own in margins.items()
    }
    return Summary(
        "The most that each design takes of one change, and still passes",
        ["change", *(design.replace(" + ", "\n+ ") for design in margins)],
        rows,
        [*(remarks if rows else ()), *unjudged],
        {"robustness": data, "no_margins": left_out},
    )


def _axis_text(axis: Axis) -> str:
    return f"{axis.name} {'+' if axis.sign > 0 else '−'}" + (f" ({axis.unit})" if axis.unit else "")


def _margin_text(margin: Margin | None) -> str:
    if margin is None:
        return "–"
    if margin.fails_at is None:
        return f"≥{margin.passes_at:g}"
    return f"{margin.passes_at:g}" if margin.passes_at else f"<{margin.fails_at:g}"


def _margin_data(axis: Axis, margin: Margin) -> dict[str, Any]:
    return {
        "variable": axis.name,
        "nominal": axis.variable.value,
        "sign": axis.sign,
        "unit": axis.unit,
        "searched": [axis.amounts[0], axis.amounts[-1]],
        **margin._asdict(),
    }


def of_sweep(sweep: Sweep, worst_file: Path) -> Summary:
    nominal, worst = sweep.nominal, sweep.worst
    nominal_value = nominal.metric(*sweep.criterion)
    expectations = list(zip(nominal.verdicts, sweep.met, strict=True))
    rate = f"{pass_rate_text(sweep)} ({sweep.passed:,} of {sweep.runs:,} runs)"
    point = ", ".join(f"{name} = {value:.6g}" for name, value in worst.point.items())
    outcome = (
        f"{sweep.criterion} is {figure_text(worst.value)}; nominal {figure_text(nominal_value)}"
    )
    remarks = [
        f"Pass rate:  {rate if expectations else 'none, since the scenario expects nothing'}",
        *([f"Unfinished: {sweep.unfinished:,} of {sweep.runs:,} runs"] if sweep.unfinished else []),
        f"Worst case: {point}",
        f"            {worst.error or outcome}",
        f"Rerun it:   reactorloop simulate {shlex.quote(str(worst_file))}",
    ]
    data = {
        "scenario": nominal.scenario.name,
        "design": nominal.design,
        "ranges": sweep.points.ranges,
        "runs": sweep.runs,
        "unfinished": sweep.unfinished,
        "pass_rate": sweep.pass_rate,
        "expectations": [
            {"subject": verdict.subject, "expected": verdict.expected, "met": met}
            for verdict, met in expectations
        ],
        **sweep.criterion._asdict(),
        "nominal": nominal_value,
        "worst": {
            "parameters": worst.point,
            "value": worst.value,
            "error": worst.error,
            "scenario": str(worst_file),
        },
    }
    return Summary(
        f"{nominal.scenario.name} with {nominal.design}: {sweep.runs:,} runs {sweep.points}",
        ["expectation", "expected", "nominal", "met in"],
        [
            [v.subject, v.expected, v.measured, f"{met:,} of {sweep.runs:,}"]
            for v, met in expectations
        ],
        remarks,
        data,
    )


def of_replay(replays: Sequence[Replay], source: Path) -> Summary:
    """Of one loop, or of several that ran together."""
    samples = sum(len(each.trace["time_s"]) for each in replays)
    compared = sum(each.compared for each in replays)
    remarks = [f"{verdict_of(replays)}; {compared:,} of {samples:,} samples compared."]
    data = {
        "designs": [name for each in replays for name in each.setup.designs],
        "samples": samples,
        "compared": compared,
        "differs": any(each.differs for each in replays),
        "failure": next((each.failure for each in replays if each.failure), None),
        "outputs": {n: d._asdict() for each in replays for n, d in each.differences.items()},
    }
    title, rows = f"{source} through {designs_of(replays)}", difference_rows(replays)
    return Summary(title, DIFFERENCE_HEADER, rows, [*remarks, *failures_of(replays)], data)
