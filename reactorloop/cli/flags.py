"""The flags of the services. Each can also be given as `REACTORLOOP_<FLAG>`."""

import zlib
from pathlib import Path
from typing import Annotated, Any

import typer

from reactor_core.system.logs import LogFormat

PLANT_PORT = 4840
SCADA_PORT = 4841
HTTP_PORT = 8000
CONSOLE_PORT = 8001


def flag(name: str, description: str, **limits: Any) -> Any:
    variable = f"REACTORLOOP_{name.upper().replace('-', '_')}"
    return typer.Option(f"--{name}", envvar=variable, help=description, **limits)


def _port(name: str, description: str) -> Any:
    return flag(name, description, min=1, max=65535)


def _access(name: str, description: str) -> Any:
    return flag(name, description, rich_help_panel="Access")


Rig = Annotated[str, typer.Argument(help="A shipped rig, or the folder of your own.")]
Host = Annotated[str, flag("host", "The address to listen on.")]
AdvertiseHost = Annotated[
    str | None, flag("advertise-host", "The name under which clients reach this machine.")
]
PlantPort = Annotated[int, _port("plant-port", "The emulator's OPC UA port.")]
ModbusPort = Annotated[
    int | None, _port("modbus-port", "Let the emulator serve Modbus TCP too, on this port.")
]
ScadaPort = Annotated[int, _port("scada-port", "The controller's OPC UA port.")]
HttpPort = Annotated[int, _port("http-port", "The controller's HTTP port.")]
PlantUrl = Annotated[
    str | None, flag("plant-url", "The plant's server. Default: the emulator, here.")
]
Speed = Annotated[float | None, flag("speed", "Plant seconds per wall second. Default: the rig's.")]
DataDir = Annotated[
    Path | None,
    flag("data-dir", "Where the controller stores. Default: your data folder, per rig."),
]
RealtimePriority = Annotated[
    int | None,
    flag("realtime-priority", "For the control process and the emulator (Linux).", min=1, max=99),
]
Cpu = Annotated[
    int | None,
    flag("cpu", "Pin the control process and the emulator to this CPU (Linux).", min=0, max=8191),
]
Logs = Annotated[LogFormat, flag("log-format", "How the log on standard error is written.")]
CredentialsFolder = Annotated[
    Path | None,
    _access("credentials", "Encrypt and ask for logins, with a folder that `credentials` made."),
]
Insecure = Annotated[
    bool, _access("insecure", "Allow listening beyond loopback with no credentials.")
]
PlainPlant = Annotated[
    bool, _access("plain-plant", "Reach the plant unencrypted, although there are credentials.")
]
PlantCertificate = Annotated[
    Path | None,
    _access("plant-certificate", "The one that the plant must show. Default: the emulator's."),
]
Login = Annotated[
    Path | None, _access("login", "For a secured emulator: the folder of a user's handout.")
]
PlantUser = Annotated[str | None, _access("plant-user", "Log in to the plant under this name.")]
PlantPasswordFile = Annotated[
    Path | None, _access("plant-password-file", "A file that holds that user's password.")
]


def default_data_dir(rig: Path) -> Path:
    """A shipped rig keeps its folder across installations; users' rigs of one name get one each."""
    from platformdirs import user_data_path

    from reactorloop.rigs import is_shipped

    name = rig.name if is_shipped(rig) else f"{rig.name}-{zlib.crc32(bytes(rig)):08x}"
    return user_data_path("reactorloop") / name
