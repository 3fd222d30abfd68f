"""`compare`, `sweep` and `replay`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from reactor_core.errors import BadInputError, CheckFailedError, located, quote, require_known
from reactorloop.cli import run_flags
from reactorloop.cli.outputs import check_outputs, print_warnings

if TYPE_CHECKING:
    from reactorloop.studies.player import Script
    from reactorloop.studies.summaries import Summary

app = typer.Typer()

_DEFAULT_LEVELS = 3

Report = Annotated[Path | None, typer.Option(help="Write a self-contained HTML page here.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")]
Jobs = Annotated[int | None, typer.Option(min=1, help="Use at most this many cores. Default: all.")]


@app.command()
def compare(
    scenario: run_flags.Scenario,
    design: Annotated[
        list[str] | None, typer.Option(help="Only this design. Repeat it for more.")
    ] = None,
    robustness: Annotated[
        bool,
        typer.Option(
            "--robustness",
            help="Also find how much delay, valve lag, noise and error in each parameter each "
            "design takes before it fails the scenario.",
        ),
    ] = False,
    vary: Annotated[
        list[str] | None,
        typer.Option(help="With --robustness: only this variable, named as for sweep. Repeatable."),
    ] = None,
    report: Report = None,
    as_json: AsJson = False,
    jobs: Jobs = None,
) -> None:
    """Run every design of the rig on one scenario. Exit 1 if one could not be run."""
    from reactorloop.bench.scenario import load_scenario
    from reactorloop.cli.display import progress_bars
    from reactorloop.studies import compare, summaries
    from reactorloop.studies.report import warnings_of, write_report
    from reactorloop.studies.robustness import choose_axes, find_margins

    if vary and not robustness:
        raise BadInputError("--vary needs --robustness")
    loaded = load_scenario(scenario)
    check_outputs([report], [loaded.path])
    axes = choose_axes(loaded, vary or ()) if robustness else []
    designs = design or compare.designs_for(loaded)
    with progress_bars() as progress:
        comparison = compare.compare(loaded, jobs, progress, designs)
        margins = []
        if robustness:
            found = find_margins(comparison, designs, axes, jobs, progress)
            margins.append(summaries.of_robustness(found, loaded))
    print_warnings(warnings_of(comparison.results))
    _show(summaries.of_comparison(comparison), as_json, *margins)
    if report is not None:
        sections = [summaries.as_section(summary) for summary in margins]
        write_report(comparison.results, report, comparison.failures, sections)
    if comparison.failures:
        raise CheckFailedError(f"could not run {', '.join(comparison.failures)}")


@app.command()
def sweep(
    scenario: run_flags.Scenario,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            help="NAME=LOW:HIGH or NAME=10%, of a parameter or of a key such as command_delay_s, "
            "noise.T, sensors.T.lag_s or actuators.P.backlash. Repeat it for more."
        ),
    ] = None,
    grid: Annotated[
        int | None,
        typer.Option(min=2, max=100_000, help=f"Levels per parameter. Default: {_DEFAULT_LEVELS}."),
    ] = None,
    random: Annotated[
        int | None, typer.Option(min=1, help="This many random points, instead of a grid.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Of the random points.")] = 0,
    design: run_flags.Design = None,
    metric: Annotated[str, typer.Option(help="The metric that ranks the runs.")] = "iae",
    signal: Annotated[
        str | None, typer.Option(help="The metric's signal. Default: the first controlled one.")
    ] = None,
    worst: Annotated[
        Path | None,
        typer.Option(help="Write the worst case here, as a scenario. Default: NAME-worst.toml."),
    ] = None,
    min_pass_rate: Annotated[
        float | None, typer.Option(help="Exit 1 if a smaller share of the runs passes; 0 to 1.")
    ] = None,
    report: Report = None,
    as_json: AsJson = False,
    jobs: Jobs = None,
) -> None:
    """Run a scenario over ranges of parameters, delays or noise, and find the worst case."""
    from reactorloop.bench.scenario import load_scenario
    from reactorloop.cli.display import progress_bars
    from reactorloop.studies import summaries, sweep
    from reactorloop.studies.points import Grid, Scatter, parse_ranges
    from reactorloop.studies.sweep_report import write_sweep_report
    from reactorloop.studies.variables import variables

    if grid and random:
        raise BadInputError("give --grid or --random, not both")
    plan = sweep.plan_sweep(load_scenario(scenario), design)
    if min_pass_rate is not None:
        _check_share("--min-pass-rate", min_pass_rate)
        if not plan.scenario.file.expectations_for(*plan.designs):
            raise BadInputError("--min-pass-rate: the scenario expects nothing of this design")
    ranges = parse_ranges(vary or [], variables(plan.scenario))
    points = Scatter(ranges, random, seed) if random else Grid(ranges, grid or _DEFAULT_LEVELS)
    criterion = sweep.choose_criterion(plan, metric, signal)
    worst = worst or Path(f"{plan.scenario.path.stem}-worst.toml")
    check_outputs([worst, report], [plan.scenario.path])
    with progress_bars() as progress:
        totals = sweep.sweep(plan, points, criterion, jobs, progress)
    nominal = totals.nominal.warnings
    own = [f"worst case: {text}" for text in totals.worst.warnings if text not in nominal]
    print_warnings([*nominal, *own])
    sweep.write_scenario(totals.worst_case, worst)
    _show(summaries.of_sweep(totals, worst), as_json)
    if report is not None:
        write_sweep_report(totals, report)
    if min_pass_rate is not None and totals.passed / totals.runs < min_pass_rate:
        raise CheckFailedError(f"the pass rate is below {min_pass_rate:g}")


@app.command()
def replay(
    recording: Annotated[
        Path, typer.Argument(help="A CSV file, from `simulate --csv` or the controller's history.")
    ],
    rig: Annotated[str | None, typer.Option(help="The rig that it was recorded on.")] = None,
    scenario: Annotated[
        str | None, typer.Option(help="The scenario that it was recorded from, instead of --rig.")
    ] = None,
    design: run_flags.Design = None,
    loop: Annotated[
        str | None, typer.Option(help="Default: the rig's first, or all of the scenario's.")
    ] = None,
    option: Annotated[
        list[str] | None, typer.Option(help="With --rig: NAME=true or NAME=false. Repeatable.")
    ] = None,
    tolerance: Annotated[
        float, typer.Option(help="What counts as equal, as a share of each output's range.")
    ] = 1e-9,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Feed recorded measurements through a design. Exit 1 if its outputs differ."""
    from reactorloop.studies import replay, summaries

    _check_share("--tolerance", tolerance)
    check_outputs([report], [recording])
    if scenario is None:
        folder = _rig(rig, design)
        scripts = [replay.script_for_rig(recording, folder, loop, design, _options(option))]
    elif rig or option:
        raise BadInputError("a scenario names its own rig and options; give --scenario alone")
    else:
        scripts = _scripts_for_scenario(scenario, design, loop)
    replays = [replay.replay(recording, script, tolerance) for script in scripts]
    _show(summaries.of_replay(replays, recording), as_json)
    if report is not None:
        replay.write_replay_report(replays, recording, report)
    if any(replayed.differs for replayed in replays):
        raise typer.Exit(CheckFailedError.exit_status)


def _scripts_for_scenario(scenario: str, design: str | None, loop: str | None) -> list["Script"]:
    from reactorloop.bench.plan import make_plan
    from reactorloop.bench.scenario import load_scenario
    from reactorloop.studies.player import Script

    plan = make_plan(load_scenario(scenario), design)
    names = list(plan.loops) if loop is None else [loop]
    with located("--loop"):
        require_known("loop", names, plan.loops)
    return [
        Script(plan.loops[name].setup, plan=plan.loops[name], start_inputs=plan.plant.start_inputs)
        for name in names
    ]


def _rig(rig: str | None, design: str | None) -> Path:
    from controller_service.designs.loading import rig_folder_of
    from reactorloop.rigs import find_file, find_rig, is_rig

    if rig is not None:
        return find_rig(rig)
    if design and "/" in design:
        folder = rig_folder_of(find_file(design, "design", ".json"))
        if is_rig(folder):
            return folder
    raise BadInputError("say where it was recorded: --scenario, --rig, or --design RIG/NAME")


def _options(texts: list[str] | None) -> dict[str, bool]:
    options = {}
    for text in texts or ():
        name, _, value = text.partition("=")
        if value.lower() not in ("true", "false"):
            raise BadInputError(f"--option {quote(text)}: write NAME=true or NAME=false")
        options[name] = value.lower() == "true"
    return options


def _check_share(flag: str, value: float) -> None:
    if not 0 <= value <= 1:
        raise BadInputError(f"{flag}: must be from 0 to 1, not {value:g}")


def _show(summary: "Summary", as_json: bool, *further: "Summary") -> None:
    from reactorloop.cli.display import print_table

    if as_json:
        data = {key: value for each in (summary, *further) for key, value in each.data.items()}
        print(json.dumps(data, indent=2))
        return
    for each in (summary, *further):
        print(each.title if each is summary else f"\n{each.title}", end="\n\n")
        if each.rows:
            print_table(each.header, each.rows)
        if each.remarks:
            print("", *each.remarks, sep="\n")
