"""`simulate`."""

import json
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()


@app.command()
def simulate(
    scenario: Annotated[str, typer.Argument(help="RIG/NAME, or the path of a scenario file.")],
    design: Annotated[
        str | None, typer.Option(help="One of the rig's designs, or the path of a design file.")
    ] = None,
    csv: Annotated[Path | None, typer.Option(help="Write one row for each sample here.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the metrics as JSON.")] = False,
) -> None:
    """Run one scenario and print its metrics."""
    from reactorloop import api
    from reactorloop.cli.display import number, print_table

    result = api.simulate(scenario, design)
    if csv is not None:
        result.trace.write_csv(csv)
    if as_json:
        summary = {"scenario": result.scenario.name, "design": result.design}
        print(json.dumps({**summary, "metrics": result.metrics}, indent=2))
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
