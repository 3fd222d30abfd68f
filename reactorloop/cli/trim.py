"""`trim`: the steady state of a rig's plant."""

import json
from typing import TYPE_CHECKING, Annotated

import typer

from reactor_core.errors import BadInputError, located, quote

if TYPE_CHECKING:
    from reactor_core.models.trimming import SteadyState
    from reactor_core.plant import Plant

app = typer.Typer()


@app.command()
def trim(
    rig: Annotated[str, typer.Argument(help="A shipped rig, or the folder of one.")],
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="NAME=VALUE",
            help="An input, a measurement or a parameter. May repeat.",
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    more: Annotated[list[str] | None, typer.Argument(hidden=True, metavar="NAME=VALUE")] = None,
) -> None:
    """Find the steady state for given inputs or measurements, and whether it is stable."""
    from plant_emulator.config import load_plant
    from reactor_core.models import trimming
    from reactorloop.rigs import find_rig

    with located("--set"):
        values = _values([*(settings or []), *(more or [])])
    plant = load_plant(find_rig(rig)).plant
    nearest, *others = trimming.trim(plant, values)
    if as_json:
        print(json.dumps(nearest._asdict() | {"others": [each._asdict() for each in others]}))
        return
    _show(plant, nearest, "The steady state")
    for other in others:
        _show(plant, other, "\nAnother, further from the nominal point,")


def _values(settings: list[str]) -> dict[str, float]:
    values: dict[str, float] = {}
    for setting in settings:
        name, _, value = (part.strip() for part in setting.partition("="))
        if name in values:
            raise BadInputError(f"{quote(name)} is set twice")
        try:
            values[name] = float(value)
        except ValueError:
            raise BadInputError(
                f"write NAME=VALUE, such as T=350.5, not {quote(setting)}"
            ) from None
    return values


def _show(plant: "Plant", steady: "SteadyState", subject: str) -> None:
    print(f"{subject} is {'stable' if steady.stable else 'not stable'}:")
    for kind, signals, values in (
        ("input", plant.inputs, steady.inputs),
        ("state", plant.states if plant.states != plant.measurements else (), steady.states),
        ("measurement", plant.measurements, steady.measurements),
    ):
        for signal in signals:
            remark = "" if signal.contains(values[signal.name]) else " (out of range)"
            line = f"  {kind:<12}{signal.name} = {values[signal.name]:.10g} {signal.unit}"
            print(line.rstrip() + remark)
