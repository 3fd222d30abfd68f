"""What the services print once they listen."""

import json
import shlex
from typing import TYPE_CHECKING

from reactor_core.system.network import LOOPBACK, Endpoint
from reactorloop.cli.flags import CONSOLE_PORT, PLANT_PORT

if TYPE_CHECKING:
    from controller_service.loop.setup import LoopSetup
    from controller_service.station.service import StationOptions
    from reactor_core.access import Credentials


def announce_plant(
    endpoint: Endpoint, rig: str, speed: float, modbus: Endpoint | None = None
) -> None:
    where = endpoint.url("opc.tcp")
    print(f"Emulator (OPC UA)  {where}  {rig} at {speed:g} × real time", flush=True)
    if modbus:
        print(f"Emulator (Modbus)  {modbus.url('modbus')}  with no login", flush=True)


def announce_console(endpoint: Endpoint, credentials: "Credentials | None") -> None:
    """How to open one for the emulator that listens there."""
    command = ["reactorloop", "console"]
    if (url := endpoint.local_url("opc.tcp")) != Endpoint(LOOPBACK, PLANT_PORT).url("opc.tcp"):
        command += ["--plant-url", url]
    if credentials:
        command += ["--credentials", str(credentials.folder)]
    page = Endpoint(LOOPBACK, CONSOLE_PORT).url("https" if credentials else "http")
    print(f"Emulator console   run `{shlex.join(command)}`, then open {page}/", flush=True)


def announce_controller(options: "StationOptions", example: "LoopSetup") -> None:
    url = options.http.url("https" if options.credentials else "http")
    places = {
        "Operator page": f"{url}/",
        "Controller (REST)": f"{url}/api/v1/loops",
        "API docs": f"{url}/docs",
        "SCADA (OPC UA)": options.scada and options.scada.url("opc.tcp"),
        "Data folder": options.data_dir,
    }
    lines = [f"{title:<19}{place}" for title, place in places.items() if place]
    print(*lines, f"Try: {_request(url, example, options.credentials)}", sep="\n", flush=True)


def _request(url: str, setup: "LoopSetup", credentials: "Credentials | None") -> str:
    signal = next(iter(setup.setpoints.values()))
    body = json.dumps({signal.name: float(f"{signal.low + signal.span / 3:.4g}")})
    route = f"{url}/api/v1/loops/{setup.config.name}/setpoints"
    request = f"curl -X PUT {route} -H 'Content-Type: application/json' -d '{body}'"
    if credentials is None:
        return request
    trust = shlex.quote(str(credentials.https.certificate_file))
    return f'{request} --cacert {trust} -H "Authorization: Bearer $TOKEN"'
