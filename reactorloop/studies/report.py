"""The report of one run, or of several runs of one scenario."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import cycle
from pathlib import Path

import numpy as np

from reactor_core.errors import BadInputError
from reactorloop.bench.result import Result
from reactorloop.bench.scenario import Event, Scenario
from reactorloop.studies import page
from reactorloop.studies.page import Html, Tile
from reactorloop.studies.trends import INK, MOST_EVENTS, PALETTE, Mark, Pen, Trends

SETPOINT = Pen("set-point", INK, 1.2, "dash")
_PENS = {  # in the order of drawing
    "pv": Pen("measured", "#cdd4db", 5),  # wider than the true value, so that its gaps show
    "true": Pen("true", PALETTE[0], 2),
    "est": Pen("estimate", PALETTE[1], 1.6, "dot"),
    "sp": SETPOINT,
    "applied": Pen("applied", PALETTE[2], 2),
    "out": Pen("commanded", PALETTE[6], 1.2, "dot"),
}
_HELD = ("sp", "out", "applied")


def write_report(
    results: Sequence[Result],
    path: str | Path,
    failures: Mapping[str, str] | None = None,
    sections: Sequence[Html] = (),
) -> None:
    """Write one self-contained page. `failures` says, by design, why a run has no result."""
    if not results:
        raise BadInputError(f"{path}: there is no run to report")
    scenario = results[0].scenario
    if len(results) == 1:
        title = f"{scenario.name} with {results[0].design}"
        parts = [_summary(results[0]), _single_trends(results[0]), *_verdicts(results[0])]
        parts.append(_metrics_by_signal(results[0]))
    else:
        title = f"{scenario.name}: {len(results)} designs"
        parts = [_overlaid_trends(results), *_metrics_by_design(results), *_verdict_grid(results)]
    parts[1:1] = sections
    if warnings := warnings_of(results):
        parts.insert(0, page.section("Warnings", *(page.element("p", text) for text in warnings)))
    if failures:
        parts.insert(0, page.section("Not run", page.table(["design", "why"], failures.items())))
    page.write_page(path, title, scenario.file.description, [*parts, *event_list(scenario)])


def warnings_of(results: Sequence[Result]) -> list[str]:
    """With the name of the design, if there are several."""
    if len(results) == 1:
        return list(results[0].warnings)
    return [f"{result.design}: {warning}" for result in results for warning in result.warnings]


def empty_trends(result: Result, states: Sequence[str] = ()) -> Trends:
    """Panels for the controlled signals, the other measurements, these states, and the inputs."""
    trace = result.trace
    names = dict.fromkeys([*result.controlled, *trace.signals("pv"), *states])
    names |= dict.fromkeys(trace.signals("applied"))
    signals = [result.signals[name] for name in names]
    trends = Trends(signals, result.controlled, (float(trace["time_s"][0]), trace.duration_s))
    trends.events(_marks(result.scenario))
    return trends


def draw_plant_side(trends: Trends, result: Result, pen: Pen) -> None:
    """The true values and the applied inputs of a run, with one pen."""
    trace = result.trace
    for column in plant_columns(result):
        group, _, name = column.partition(".")
        trends.line(name, trace["time_s"], trace[column], pen, held=group in _HELD)


def draw_modes(trends: Trends, runs: Mapping[str, Result]) -> None:
    """For each loop a lane for each run, or one for all if their modes are the same."""
    traces = {label: result.trace for label, result in runs.items()}
    first = next(iter(traces.values()))
    for column in (name for name in first if name.partition(".")[0] == "mode"):
        loop = column.partition(".")[2]
        if all(np.array_equal(first[column], trace[column]) for trace in traces.values()):
            lanes = {loop or "mode": first}
        else:
            lanes = {f"{loop}: {run}" if loop else run: trace for run, trace in traces.items()}
        for lane, trace in lanes.items():
            trends.modes(lane, trace["time_s"], trace[column], trace.duration_s)


def draw_setpoints(trends: Trends, result: Result) -> None:
    trace = result.trace
    for column in trace.signals("sp"):
        if (name := column.partition(".")[0]) in result.controlled:
            trends.line(name, trace["time_s"], trace[f"sp.{column}"], SETPOINT, held=True)


def plant_columns(result: Result) -> list[str]:
    measured, inputs = result.trace.signals("pv"), result.trace.signals("applied")
    return [*(f"true.{name}" for name in measured), *(f"applied.{name}" for name in inputs)]


def event_list(scenario: Scenario) -> Iterator[Html]:
    if marks := _marks(scenario):
        rows = ([f"{mark.time_s:g} s", mark.text] for mark in marks[:MOST_EVENTS])
        parts = [page.table(["time", "event"], rows)]
        if len(marks) > MOST_EVENTS:
            parts.append(page.note(f"The first {MOST_EVENTS} of {len(marks):,} are shown."))
        yield page.section("Events", *parts)


def figure_text(value: float | None) -> str:
    return "–" if value is None else f"{value:.5g}"


def with_unit(result: Result, name: str) -> str:
    unit = result.signals[name].unit
    return f"{name} ({unit})" if unit else name


def _summary(result: Result) -> Html:
    passed = [verdict.passed for verdict in result.verdicts]
    return page.tiles(
        Tile("Expectations met", f"{sum(passed)} of {len(passed)}" if passed else "none stated"),
        *(
            Tile(f"IAE of {name}", figure_text(result.metric("iae", name)))
            for name in result.controlled
        ),
        Tile("Duration", f"{result.trace.duration_s:g} s"),
        Tile("Samples", f"{len(result.trace['time_s']):,}"),
    )


def _single_trends(result: Result) -> Html:
    trace = result.trace
    trends = empty_trends(result, [name for name in trace.signals("est") if name in result.signals])
    for group, pen in _PENS.items():
        for column in trace.signals(group):  # it may end in the name of a loop
            if trends.shows(name := column.partition(".")[0]):
                trends.line(name, trace["time_s"], trace[f"{group}.{column}"], pen, group in _HELD)
    draw_modes(trends, {"mode": result})
    return page.section("Trends", page.plot(trends.figure()))


def _overlaid_trends(results: Sequence[Result]) -> Html:
    trends = empty_trends(results[0])
    for index, (result, colour) in enumerate(zip(results, cycle(PALETTE))):
        dash = "solid" if index < len(PALETTE) else "dot"
        draw_plant_side(trends, result, Pen(result.design, colour, dash=dash))
    draw_setpoints(trends, results[0])
    draw_modes(trends, {result.design: result for result in results})
    hint = "True values and applied inputs. Click a name to hide it; double-click to see it alone."
    return page.section("Trends", page.plot(trends.figure()), page.note(hint))


def _verdicts(result: Result) -> Iterator[Html]:
    if result.verdicts:
        rows = (
            [v.subject, v.expected, v.measured, _verdict_badge(v.passed)] for v in result.verdicts
        )
        yield page.section("Expectations", page.table(["of", "expected", "measured", ""], rows))


def _verdict_grid(results: Sequence[Result]) -> Iterator[Html]:
    rows = []
    for result in results:
        if verdicts := result.verdicts:
            failed = [v for v in verdicts if not v.passed]
            met = page.badge(f"{len(verdicts) - len(failed)} of {len(verdicts)}", not failed)
            details = (f"{v.subject} is {v.measured}, expected {v.expected}" for v in failed)
            rows.append([result.design, met, "; ".join(details)])
    if rows:
        yield page.section("Expectations", page.table(["design", "met", "not met"], rows))


def _verdict_badge(passed: bool) -> Html:
    return page.badge("pass" if passed else "fail", passed)


def _metrics_by_signal(result: Result) -> Html:
    metrics = result.metrics
    names = list(dict.fromkeys(name for of_signal in metrics.values() for name in of_signal))
    header = ["", *(with_unit(result, signal) for signal in metrics)]
    rows = (
        [name, *(figure_text(own[name]) if name in own else "" for own in metrics.values())]
        for name in names
    )
    hint = "From true values, over the whole run. Integrals are in the signal's unit × seconds."
    return page.section("Metrics", page.table(header, rows, "numbers"), page.note(hint))


def _metrics_by_design(results: Sequence[Result]) -> Iterator[Html]:
    for signal, names in results[0].metrics.items():
        rows = (
            [result.design, *(figure_text(result.metrics[signal][name]) for name in names)]
            for result in results
        )
        title = f"Metrics of {with_unit(results[0], signal)}"
        yield page.section(title, page.table(["design", *names], rows, "numbers"))


def _marks(scenario: Scenario) -> list[Mark]:
    events = sorted(scenario.file.events, key=lambda event: event.at_s)
    return [Mark(event.at_s, _describe(event), event.fault is not None) for event in events]


def _describe(event: Event) -> str:
    changes = event.model_dump(exclude={"at_s", "loop"}, exclude_defaults=True)
    text = "; ".join(f"{key}: {_words(value)}" for key, value in changes.items())
    return f"loop: {event.loop}; {text}" if event.loop else text


def _words(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_words(part)}" for key, part in value.items())
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value)
