"""The report of a sweep: pass rate, envelope, and the worst case."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from reactorloop.api import simulate
from reactorloop.studies import page, report
from reactorloop.studies.page import Figure, Html, Tile
from reactorloop.studies.report import figure_text
from reactorloop.studies.sweep import Run, Sweep
from reactorloop.studies.trends import ALARM, AXIS, LAYOUT, PALETTE, Pen, plain

_PLOTS_IN_A_ROW = 3


def write_sweep_report(sweep: Sweep, path: Path) -> None:
    nominal = sweep.nominal
    summary = page.tiles(
        Tile("Pass rate", "no expectations" if sweep.pass_rate is None else pass_rate_text(sweep)),
        Tile("Runs", f"{sweep.runs:,}"),
        Tile(f"Nominal {sweep.criterion}", figure_text(nominal.metric(*sweep.criterion))),
        Tile(f"Worst case's {sweep.criterion}", figure_text(sweep.worst.value)),
    )
    parts = [summary, _envelope(sweep), _worst_case(sweep), *_dependence(sweep), *_verdicts(sweep)]
    title = f"Sweep of {nominal.scenario.name} with {nominal.design}"
    description = nominal.scenario.file.description
    page.write_page(path, title, description, [*parts, *report.event_list(nominal.scenario)])


def pass_rate_text(sweep: Sweep) -> str:
    """Rounded down, so that only a clean sweep reads 100 %."""
    return f"{1000 * sweep.passed // sweep.runs / 10:g} %"


def _envelope(sweep: Sweep) -> Html:
    trends = report.empty_trends(sweep.nominal)
    for column, band in sweep.envelope.items():
        trends.band(column.partition(".")[2], band, "all runs")
    runs = {"nominal": sweep.nominal}
    if sweep.worst.error is None:
        runs["worst case"] = simulate(sweep.worst_case)
    for (label, result), colour in zip(runs.items(), PALETTE, strict=False):
        report.draw_plant_side(trends, result, Pen(label, colour))
    report.draw_modes(trends, runs)
    report.draw_setpoints(trends, sweep.nominal)
    hint = "True values and applied inputs."
    if sweep.unfinished:
        hint += f" Runs that did not finish ({sweep.unfinished:,}) are not in the band."
    return page.section("Envelope", page.plot(trends.figure()), page.note(hint))


def _worst_case(sweep: Sweep) -> Html:
    rows = (
        [name, *map(figure_text, (low, high, sweep.worst.point[name]))]
        for name, (low, high) in sweep.points.ranges.items()
    )
    parts = [page.table(["parameter", "from", "to", "worst case"], rows, "numbers")]
    parts.append(
        page.note(f"The worst of {sweep.runs:,} runs {sweep.points}. Other points may be worse.")
    )
    if sweep.worst.error:
        parts.append(page.note(f"It did not finish: {sweep.worst.error}"))
    return page.section("Parameters", *parts)


def _verdicts(sweep: Sweep) -> Iterator[Html]:
    in_worst = [verdict.measured for verdict in sweep.worst.verdicts] or ["–"] * len(sweep.met)
    rows = [
        [
            *(nominal.subject, nominal.expected, nominal.measured, worst),
            page.badge(f"{met:,} of {sweep.runs:,}", met == sweep.runs),
        ]
        for nominal, worst, met in zip(sweep.nominal.verdicts, in_worst, sweep.met, strict=True)
    ]
    if rows:
        header = ["of", "expected", "nominal", "worst case", "met in"]
        yield page.section("Expectations", page.table(header, rows))


def _dependence(sweep: Sweep) -> Iterator[Html]:
    if runs := [run for run in sweep.some_runs if run.value is not None]:
        shown = page.note(f"One dot for each of {len(runs):,} runs, out of {sweep.runs:,}.")
        title = f"{sweep.criterion} against each parameter"
        yield page.section(title, page.plot(_scatter_plots(sweep, runs)), shown)


def _scatter_plots(sweep: Sweep, runs: list[Run]) -> Figure:
    names = list(sweep.points.ranges)
    columns = min(len(names), _PLOTS_IN_A_ROW)
    rows = -(-len(names) // columns)
    grid = {"rows": rows, "columns": columns, "pattern": "independent", "xgap": 0.15}
    layout: dict[str, Any] = LAYOUT | {"height": 60 + 240 * rows, "grid": grid}
    groups = {
        ("passed" if sweep.met else "run", PALETTE[0], "circle"): [r for r in runs if r.passed],
        ("failed", ALARM, "x"): [r for r in runs if not r.passed],
    }
    data = []
    for index, name in enumerate(names):
        axis = str(index + 1) if index else ""
        layout[f"xaxis{axis}"] = AXIS | {"title": {"text": plain(name)}, "exponentformat": "e"}
        layout[f"yaxis{axis}"] = AXIS | {"exponentformat": "e"}
        data += [
            {
                "name": label,
                "legendgroup": label,
                "showlegend": index == 0,
                "mode": "markers",
                "marker": {"color": colour, "symbol": symbol, "size": 7, "opacity": 0.7},
                "x": [run.point[name] for run in group],
                "y": [run.value for run in group],
                "xaxis": f"x{axis}",
                "yaxis": f"y{axis}",
            }
            for (label, colour, symbol), group in groups.items()
        ]
    return {"data": data, "layout": layout}
