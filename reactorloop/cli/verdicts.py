"""`test`."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from reactor_core.errors import CheckFailedError
from reactor_core.system.logs import silence_asyncua
from reactorloop.cli import run_flags
from reactorloop.cli.outputs import check_outputs

if TYPE_CHECKING:
    from reactorloop.bench.suite import Outcome

app = typer.Typer()


@app.command("test")
def judge_scenarios(
    targets: Annotated[
        list[str],
        typer.Argument(
            metavar="SCENARIO|RIG...", help="A rig or a folder stands for all its scenarios."
        ),
    ],
    design: run_flags.Design = None,
    via: run_flags.Via = "offline",
    speed: run_flags.Speed = None,
    plant_url: run_flags.PlantUrl = None,
    login: run_flags.Login = None,
    plant_certificate: run_flags.PlantCertificate = None,
    junit: Annotated[Path | None, typer.Option(help="Write JUnit XML here.")] = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, help="Offline runs at a time. Default: one for each core.")
    ] = None,
) -> None:
    """Run scenarios and judge their expectations. Exit status 1 if any fails."""
    from reactor_core.files import write_text
    from reactorloop.bench.jobs import RunOptions
    from reactorloop.bench.suite import collect, judge, junit_xml
    from reactorloop.emulator.login import logged_in
    from reactorloop.studies.workers import map_in_order

    silence_asyncua()
    outcomes = []
    with logged_in(plant_url, login, plant_certificate):
        cases = collect(targets, design, RunOptions(via, speed, plant_url))
        check_outputs([junit], [case.path for case in cases])
        for outcome in map_in_order(judge, cases, len(cases), jobs if via == "offline" else 1):
            _print_outcome(outcome)
            outcomes.append(outcome)
    if junit is not None:
        write_text(junit, junit_xml(outcomes))
    counts = Counter(outcome.status for outcome in outcomes)
    print("Scenarios: " + ", ".join(f"{count} {status}" for status, count in counts.items()))
    if counts["failed"] or counts["error"]:
        raise typer.Exit(CheckFailedError.exit_status)
    if not counts["passed"]:
        raise CheckFailedError("nothing was judged; give a scenario an [[expect]] that applies")


def _print_outcome(outcome: "Outcome") -> None:
    from reactorloop.cli.display import print_table

    print(f"{outcome.status.upper()}  {outcome.scenario} with {outcome.design}, {outcome.via}")
    if outcome.verdicts:
        print_table(
            ["", "expectation", "measured", "expected"],
            (
                ["ok" if v.passed else "FAIL", v.subject, v.measured, v.expected]
                for v in outcome.verdicts
            ),
        )
    else:
        print(outcome.error or "No expectation applies, so it was not run.")
    for warning in outcome.warnings:
        print(f"warning: {warning}")
    print(flush=True)
