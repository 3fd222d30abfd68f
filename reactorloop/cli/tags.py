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
    MODBUS = "modbus"


@app.command()
def tags(
    rig: flags.Rig,
    server: Annotated[Server, typer.Option(help="Whose tags to list.")] = Server.CONTROLLER,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Default: standard output.")
    ] = None,
) -> None:
    """List a rig's OPC UA tags or Modbus registers as CSV. No server is started."""
    from controller_service.station.history.export import csv_pieces
    from reactor_core.files import write_text
    from reactorloop.rigs import find_rig

    folder = find_rig(rig)
    rows = (
        _register_rows(folder) if server is Server.MODBUS else _tag_rows(_catalog(folder, server))
    )
    text = "".join(csv_pieces(list(rows[0]), [rows]))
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


def _register_rows(folder: Path) -> list[dict[str, Any]]:
    from plant_emulator.config import load_plant
    from plant_emulator.modbus.register_map import register_map

    return [
        {
            "name": entry.name,
            "table": entry.register.table,
            "address": entry.register.start,
            "type": entry.register.type,
            "access": "read-write" if entry.register.table == "holding" else "read",
            "unit": entry.signal and entry.signal.unit,
            "low": entry.signal and entry.signal.low,
            "high": entry.signal and entry.signal.high,
            "description": entry.description,
        }
        for entry in register_map(load_plant(folder).plant)
    ]


def _tag_rows(catalog: "Catalog") -> list[dict[str, Any]]:
    from reactor_core.opcua.catalog import NAMESPACE_INDEX

    return [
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
