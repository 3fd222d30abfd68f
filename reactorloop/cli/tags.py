"""`tags`: a server's tag list, for a SCADA tool to import."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from reactorloop.cli import flags

if TYPE_CHECKING:
    from reactor_core.opcua.catalog import Catalog

app = typer.Typer()


class Server(StrEnum):
    PLANT = "plant"
    CONTROLLER = "controller"


@app.command()
def tags(
    rig: flags.Rig,
    server: Annotated[Server, typer.Option(help="Whose tags to list.")] = Server.CONTROLLER,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Default: standard output.")
    ] = None,
) -> None:
    """List the OPC UA tags of a rig as CSV. No server is started."""
    from reactor_core.files import write_text
    from reactorloop.rigs import find_rig

    text = _as_csv(_catalog(find_rig(rig), server))
    if output is None:
        print(text, end="")
    else:
        write_text(output, text)


def _catalog(folder: Path, server: Server) -> "Catalog":
    if server is Server.PLANT:
        from plant_emulator.config import load_plant
        from plant_emulator.opcua.catalog import plant_catalog

        return plant_catalog(load_plant(folder).plant)
    from controller_service.rig import load_loops
    from controller_service.station.scada.catalog import controller_catalog

    return controller_catalog(load_loops(folder))


def _as_csv(catalog: "Catalog") -> str:
    from controller_service.station.history.export import csv_pieces
    from reactor_core.opcua.catalog import NAMESPACE_INDEX

    rows: list[dict[str, Any]] = [
        {
            "name": tag.id,
            "node_id": f"ns={NAMESPACE_INDEX};s={tag.id}",
            "namespace": catalog.namespace,
            "type": f"{tag.type}[]" if tag.is_array else tag.type,
            "access": "read-write" if tag.writable else "read",
            "write_role": tag.writer,
            "unit": tag.unit,
            "low": tag.limits and tag.limits[0],
            "high": tag.limits and tag.limits[1],
            "states": " ".join(f"{code}={name}" for code, name in enumerate(tag.states)),
            "history": "yes" if tag.has_history else "no",
            "description": tag.description,
        }
        for tag in catalog.tags
    ]
    return "".join(csv_pieces(list(rows[0]), [rows]))
