"""`design` and `verify`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from reactor_core.errors import BadInputError, CheckFailedError, located
from reactorloop.cli.outputs import check_outputs, print_warnings

if TYPE_CHECKING:
    from controller_service.law import LoadedDesign

app = typer.Typer()


@app.command()
def design(
    design: Annotated[str, typer.Argument(help="RIG/NAME, or the path of a design's TOML file.")],
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            help="Default: beside the TOML file; for a shipped one, NAME.json here.",
        ),
    ] = None,
) -> None:
    """Synthesize gains offline, and write a design file with its certificate."""
    from controller_service.design import Specification
    from controller_service.designs.loading import rig_folder_of
    from controller_service.designs.synthesis import synthesize
    from reactor_core.files import load_toml, write_text
    from reactorloop.cli.display import progress_bars
    from reactorloop.design_choice import outdated_origin
    from reactorloop.rigs import find_file, is_shipped, locate

    path = find_file(design, "design", ".toml")
    if path.suffix.lower() == ".json":
        raise BadInputError(f"{path} is a result; `design` takes the TOML file beside it")
    specification = load_toml(Specification, path)
    if output is None:
        is_ours = is_shipped(path) or locate(design) != Path(design)
        named_as_shipped = is_ours and not Path(design).is_file()
        output = Path(f"{path.stem}.json") if named_as_shipped else path.with_suffix(".json")
    check_outputs([output], [path])
    with located(path), progress_bars() as progress:
        loaded = synthesize(specification, rig_folder_of(path), progress)
    warnings = outdated_origin(specification, loaded.design, output)
    write_text(output, loaded.design.to_json())
    print(f"Wrote {output}")
    _print_certificate(loaded)
    print_warnings(warnings)


@app.command()
def verify(
    design: Annotated[str, typer.Argument(help="RIG/NAME, or the path of a design's JSON file.")],
) -> None:
    """Recheck a design file's certificate from its gains and its model, without a solver."""
    from controller_service.designs.loading import load_design
    from reactorloop.design_choice import edited_model, staleness
    from reactorloop.rigs import find_file

    path = find_file(design, "design", ".json")
    if path.suffix.lower() == ".toml":
        path = path.with_suffix(".json")
    loaded = load_design(path)
    if edit := edited_model(path, loaded.design):
        raise CheckFailedError(f"{path}: {edit}")
    is_certified = loaded.design.certificate.claim != "none"
    print(f"{path}: {'the certificate holds' if is_certified else 'it loads, and claims nothing'}")
    _print_certificate(loaded)
    print_warnings(staleness(path, loaded.design))


def _print_certificate(loaded: "LoadedDesign") -> None:
    certificate = loaded.design.certificate
    print(f"claim: {certificate.claim}. {certificate.statement}")
    for name, value in loaded.findings.items():
        print(f"  {name} = {value:.6g}")
    print(f"origin: {loaded.design.origin}")
    if loaded.design.study:
        print("This is a study design, known to fail; the live service refuses it.")
