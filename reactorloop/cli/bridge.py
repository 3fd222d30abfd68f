"""`bridge`."""

from pathlib import Path
from typing import Annotated

import typer

from reactor_core.errors import located
from reactor_core.system.logs import LogFormat, log_to_stderr
from reactor_core.system.network import LOOPBACK, Endpoint, check_opcua_url
from reactorloop.cli import flags
from reactorloop.cli.launcher import run_service

app = typer.Typer()


@app.command()
def bridge(
    file: Annotated[Path, typer.Argument(help="A TOML file that names the PLC and its tags.")],
    plant_url: flags.PlantUrl = None,
    plant_port: flags.PlantPort = flags.PLANT_PORT,
    log_format: flags.Logs = LogFormat.TEXT,
    login: flags.Login = None,
    plant_certificate: flags.PlantCertificate = None,
) -> None:
    """Join a running emulator to a PLC that is an OPC UA or a Modbus server."""
    from reactorloop.emulator.bridge import run_bridge
    from reactorloop.emulator.login import logged_in

    log_to_stderr("bridge", log_format)
    with located("--plant-url"):
        url = check_opcua_url(plant_url or Endpoint(LOOPBACK, plant_port).url("opc.tcp"))
    with logged_in(url, login, plant_certificate):
        run_service(lambda stop: run_bridge(file, url, stop))
