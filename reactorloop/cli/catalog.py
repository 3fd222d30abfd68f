"""`list`, `init` and `check`: what ships, and how to make it your own."""

import shlex
import shutil
from pathlib import Path
from typing import Annotated

import typer

from reactor_core.errors import CheckFailedError
from reactorloop.cli.outputs import empty_folder

app = typer.Typer()


@app.command("list")
def list_rigs() -> None:
    """Show the shipped rigs, with their designs and scenarios, and the examples."""
    from controller_service.config import load_controller_config
    from controller_service.design import Design
    from plant_emulator.config import PlantConfig
    from reactor_core.files import files_by_name, load_json, load_toml
    from reactorloop.rigs import shipped_examples, shipped_rigs

    for name, rig in shipped_rigs().items():
        default = load_controller_config(rig).loops[0].design
        designs = files_by_name(rig / "designs", ".json")
        studies = [design for design, file in designs.items() if load_json(Design, file).study]
        others = [design for design in designs if design not in (default, *studies)]
        print(f"{name}: {load_toml(PlantConfig, rig / 'plant.toml').description}")
        print(f"  designs:   {' '.join([default, '(default)', *others])}")
        if studies:
            print(f"  studies:   {' '.join(studies)}")
        print(f"  scenarios: {' '.join(files_by_name(rig / 'scenarios', '.toml'))}\n")
    for name, summary in shipped_examples().items():
        print(f"{name}: {summary}")
    print("\nCopy a rig or an example for editing: reactorloop init examples/own-plant my-rig")
    print("Name a design or a scenario as RIG/NAME: reactorloop simulate vdv-isothermal/steps")


@app.command()
def init(
    rig: Annotated[str, typer.Argument(help="A shipped rig or example, or the folder of a rig.")],
    folder: Annotated[Path, typer.Argument(help="A new or empty folder.")],
) -> None:
    """Copy a rig or an example out for editing."""
    from reactorloop.rigs import find_rig, locate, shipped_examples

    is_example = str(Path(rig)) in shipped_examples() and any(locate(rig).glob("*.toml"))
    source = locate(rig) if is_example else find_rig(rig)
    files = [file for file in source.rglob("*") if file.is_file() and file.suffix != ".pyc"]
    with empty_folder(folder):
        # Contents only: the copy is to be writable even if the installed package is not.
        for file in files:
            copy = folder / file.relative_to(source)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(file, copy)
    print(f"Copied {source.name} to {folder}. {_next_step(folder)}")


def _next_step(folder: Path) -> str:
    name = shlex.quote(str(folder.resolve()))
    match (folder / "plant.toml").is_file(), (folder / "controller.toml").is_file():
        case True, True:
            return f"Run it with: reactorloop up {name}"
        case True, False:
            return f"It has no controller. Run its plant with: reactorloop plant {name}"
        case False, True:
            return (
                "It has no plant, and waits for the one at each `plant_url` in controller.toml. "
                f"Run it with: reactorloop controller {name}"
            )
    return f"It is not a rig; the first lines of {min(folder.glob('*.toml'))} say how to run it."


@app.command()
def check(rig: Annotated[str, typer.Argument(help="A shipped rig, or the folder of one.")]) -> None:
    """Hold a rig's plant, laws and files to the contracts that the shipped ones keep."""
    from reactorloop.contracts import check_rig
    from reactorloop.rigs import find_rig

    failures = 0
    for subject, contract, failure in check_rig(find_rig(rig)):
        print(
            f"FAIL  {subject} {contract}: {failure}" if failure else f"ok    {subject} {contract}"
        )
        failures += failure is not None
    if failures:
        raise CheckFailedError(f"{failures} of the contracts do not hold")
