"""`simulate`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from reactor_core.system.logs import silence_asyncua
from reactorloop.cli import run_flags
from reactorloop.cli.outputs import check_outputs, print_warnings

app = typer.Typer()


@app.command()
def simulate(
    scenario: run_flags.Scenario,
    design: run_flags.Design = None,
    via: run_flags.Via = "offline",
    speed: run_flags.Speed = None,
    plant_url: run_flags.PlantUrl = None,
    login: run_flags.Login = None,
    plant_certificate: run_flags.PlantCertificate = None,
    csv: Annotated[Path | None, typer.Option(help="Write one row for each sample here.")] = None,
    report: Annotated[Path | None, typer.Option(help="Write a page of trends here.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the metrics as JSON.")] = False,
) -> None:
    """Run one scenario and print its metrics."""
    from reactorloop import api
    from reactorloop.bench.scenario import load_scenario
    from reactorloop.cli.display import number, print_table

    silence_asyncua()
    loaded = load_scenario(scenario)
    check_outputs([csv, report], [loaded.path])
    result = api.simulate(
        loaded,
        design,
        via=via,
        speed=speed,
        plant_url=plant_url,
        login=login,
        plant_certificate=plant_certificate,
    )
    print_warnings(result.warnings)
    if csv is not None:
        result.trace.write_csv(csv)
    if report is not None:
        from reactorloop.studies.report import write_report

        write_report([result], report)
    if as_json:
        summary = {"scenario": result.scenario.name, "design": result.design}
        warnings = {"warnings": result.warnings} if result.warnings else {}
        print(json.dumps({**summary, "metrics": result.metrics, **warnings}, indent=2))
        return
    print(f"{result.scenario.name} with {result.design}\n")
    metrics = result.metrics
    names = dict.fromkeys(name for of_signal in metrics.values() for name in of_signal)
    print_table(
        ["metric", *(f"{signal} ({result.signals[signal].unit})" for signal in metrics)],
        (
            [name, *(number(m[name]) if name in m else "" for m in metrics.values())]
            for name in names
        ),
    )
