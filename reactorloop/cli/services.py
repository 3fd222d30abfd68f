"""`up`, `plant` and `controller`."""

import asyncio
import json
from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any

import typer

from reactor_core.errors import located
from reactor_core.logs import LogFormat, log_to_stderr
from reactor_core.network import LOOPBACK, Endpoint, check_opcua_url
from reactor_core.processes import exit_with_parent, stop_on_signals
from reactorloop.cli import flags
from reactorloop.cli.launcher import command_line, run_together

if TYPE_CHECKING:
    from controller_service.loop.setup import LoopSetup

app = typer.Typer()


@app.command()
def up(
    rig: flags.Rig = "vdv-isothermal",
    host: flags.Host = LOOPBACK,
    advertise_host: flags.AdvertiseHost = None,
    plant_port: flags.PlantPort = flags.PLANT_PORT,
    http_port: flags.HttpPort = flags.HTTP_PORT,
    plant_url: flags.PlantUrl = None,
    speed: flags.Speed = None,
    data_dir: flags.DataDir = None,
    insecure: flags.Insecure = False,
    log_format: flags.Logs = LogFormat.TEXT,
) -> None:
    """Start the emulator and the controller as separate processes. Ctrl-C stops both."""
    from reactorloop.rigs import find_rig

    folder = find_rig(rig)
    ports = {"--plant-port": plant_port, "--http-port": http_port}
    # Holding all at once also catches one port given twice.
    for listener in [
        flags.guarded(Endpoint(host, p), insecure).listen(f) for f, p in ports.items()
    ]:
        listener.close()
    shared = {"host": host, "advertise_host": advertise_host, "insecure": insecure}
    emulator = command_line("plant", folder, **shared, plant_port=plant_port, speed=speed)
    controller = command_line(
        "controller",
        folder,
        **shared,
        http_port=http_port,
        plant_url=plant_url or Endpoint(host, plant_port).local_url("opc.tcp"),
        data_dir=data_dir,
    )
    _run_service("up", log_format, lambda stop: run_together([emulator, controller], stop))


@app.command()
def plant(
    rig: flags.Rig,
    host: flags.Host = LOOPBACK,
    advertise_host: flags.AdvertiseHost = None,
    plant_port: flags.PlantPort = flags.PLANT_PORT,
    speed: flags.Speed = None,
    insecure: flags.Insecure = False,
    log_format: flags.Logs = LogFormat.TEXT,
) -> None:
    """Start the emulator alone."""
    from plant_emulator.config import load_plant
    from plant_emulator.live import check_speed
    from plant_emulator.server import serve
    from reactorloop.rigs import find_rig

    endpoint = flags.guarded(Endpoint(host, plant_port, advertise_host), insecure)
    folder = find_rig(rig)
    setup = load_plant(folder)
    pace = setup.config.speed if speed is None else speed
    with located("--speed"):
        check_speed(pace)

    def announce() -> None:
        where = endpoint.url("opc.tcp")
        print(f"Emulator (OPC UA)  {where}  {folder.name} at {pace:g} × real time", flush=True)

    _run_service(
        "plant",
        log_format,
        lambda stop: serve(setup, endpoint, speed=pace, stop=stop, on_ready=announce),
    )


@app.command()
def controller(
    rig: flags.Rig,
    host: flags.Host = LOOPBACK,
    advertise_host: flags.AdvertiseHost = None,
    http_port: flags.HttpPort = flags.HTTP_PORT,
    plant_url: flags.PlantUrl = None,
    plant_port: flags.PlantPort = flags.PLANT_PORT,
    data_dir: flags.DataDir = None,
    insecure: flags.Insecure = False,
    log_format: flags.Logs = LogFormat.TEXT,
) -> None:
    """Start the controller alone. It waits for its plant, and reconnects for ever."""
    from controller_service.config import load_controller_config
    from controller_service.loop.setup import load_loops
    from controller_service.station.service import ServedLoop, StationOptions, serve
    from reactorloop.rigs import find_rig

    http = flags.guarded(Endpoint(host, http_port, advertise_host), insecure)
    if plant_url is not None:
        with located("--plant-url"):
            check_opcua_url(plant_url)
    folder = find_rig(rig)
    setups = load_loops(folder)
    emulator_url = Endpoint(LOOPBACK, plant_port).url("opc.tcp")
    loops = [ServedLoop(s, plant_url or s.config.plant_url or emulator_url) for s in setups]
    history = load_controller_config(folder).history
    options = StationOptions(http, data_dir or flags.default_data_dir(folder), history)

    def announce() -> None:
        url = http.url("http")
        print(
            f"Controller (REST)  {url}/api/v1/loops\n"
            f"API docs           {url}/docs\n"
            f"Data folder        {options.data_dir}\n"
            f"Try: {_example_request(url, setups[0])}",
            flush=True,
        )

    _run_service(
        "controller", log_format, lambda stop: serve(loops, options, stop=stop, on_ready=announce)
    )


def _example_request(url: str, setup: "LoopSetup") -> str:
    signal = next(iter(setup.setpoints.values()))
    body = json.dumps({signal.name: float(f"{signal.low + signal.span / 3:.4g}")})
    route = f"{url}/api/v1/loops/{setup.config.name}/setpoints"
    return f"curl -X PUT {route} -H 'Content-Type: application/json' -d '{body}'"


def _run_service(
    name: str, log_format: LogFormat, serve: Callable[[asyncio.Event], Coroutine[Any, Any, None]]
) -> None:
    async def until_stopped() -> None:
        await serve(stop_on_signals())

    log_to_stderr(name, log_format)
    exit_with_parent()
    asyncio.run(until_stopped())
