"""The flags of the services. Each can also be given as `REACTORLOOP_<FLAG>`."""

import zlib
from pathlib import Path
from typing import Annotated, Any

import typer

from reactor_core.errors import BadInputError
from reactor_core.logs import LogFormat
from reactor_core.network import Endpoint

PLANT_PORT = 4840
HTTP_PORT = 8000


def flag(name: str, description: str, **limits: Any) -> Any:
    variable = f"REACTORLOOP_{name.upper().replace('-', '_')}"
    return typer.Option(f"--{name}", envvar=variable, help=description, **limits)


def _port(name: str, description: str) -> Any:
    return flag(name, description, min=1, max=65535)


Rig = Annotated[str, typer.Argument(help="A shipped rig, or the folder of your own.")]
Host = Annotated[str, flag("host", "The address to listen on.")]
AdvertiseHost = Annotated[
    str | None, flag("advertise-host", "The name under which clients reach this machine.")
]
PlantPort = Annotated[int, _port("plant-port", "The emulator's OPC UA port.")]
HttpPort = Annotated[int, _port("http-port", "The controller's HTTP port.")]
PlantUrl = Annotated[
    str | None, flag("plant-url", "The plant's OPC UA server. Default: the emulator, here.")
]
Speed = Annotated[float | None, flag("speed", "Plant seconds per wall second. Default: the rig's.")]
DataDir = Annotated[
    Path | None,
    flag("data-dir", "Where the controller stores. Default: your data folder, per rig."),
]
Logs = Annotated[LogFormat, flag("log-format", "How the log on standard error is written.")]
Insecure = Annotated[bool, flag("insecure", "Allow listening beyond loopback with no credentials.")]


def guarded(endpoint: Endpoint, insecure: bool) -> Endpoint:
    if not (endpoint.is_loopback or insecure):
        raise BadInputError(
            f"--host {endpoint.host} would let anyone who can reach it operate the plant; "
            "add --insecure if that is what you want"
        )
    return endpoint


def default_data_dir(rig: Path) -> Path:
    """A shipped rig keeps its folder across installations; users' rigs of one name get one each."""
    from platformdirs import user_data_path

    from reactorloop.rigs import is_shipped

    name = rig.name if is_shipped(rig) else f"{rig.name}-{zlib.crc32(bytes(rig)):08x}"
    return user_data_path("reactorloop") / name
