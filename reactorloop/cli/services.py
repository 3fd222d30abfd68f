"""`up`, `plant` and `controller`."""

import asyncio
import logging
import shlex
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from reactor_core.errors import BadInputError, located
from reactor_core.system.logs import LogFormat, log_to_stderr
from reactor_core.system.network import LOOPBACK, Endpoint, check_link_url
from reactor_core.system.scheduling import Scheduling
from reactorloop.cli import banner, flags
from reactorloop.cli.launcher import Service, command_line, require_free, run_beside, run_service

if TYPE_CHECKING:
    from reactor_core.access import Credentials
    from reactorloop.cli.security import PlantLogin

app = typer.Typer()
log = logging.getLogger(__name__)


@app.command()
def up(
    rig: flags.Rig = "vdv-isothermal",
    host: flags.Host = LOOPBACK,
    advertise_host: flags.AdvertiseHost = None,
    plant_port: flags.PlantPort = flags.PLANT_PORT,
    scada_port: flags.ScadaPort = flags.SCADA_PORT,
    http_port: flags.HttpPort = flags.HTTP_PORT,
    plant_url: flags.PlantUrl = None,
    speed: flags.Speed = None,
    data_dir: flags.DataDir = None,
    realtime_priority: flags.RealtimePriority = None,
    cpu: flags.Cpu = None,
    log_format: flags.Logs = LogFormat.TEXT,
    credentials: flags.CredentialsFolder = None,
    insecure: flags.Insecure = False,
    plain_plant: flags.PlainPlant = False,
    plant_certificate: flags.PlantCertificate = None,
    plant_user: flags.PlantUser = None,
    plant_password_file: flags.PlantPasswordFile = None,
    modbus_port: flags.ModbusPort = None,
) -> None:
    """Start the emulator and the controller as separate processes. Ctrl-C stops both."""
    from reactorloop.cli.security import PlantLogin, load_credentials, modbus_endpoint
    from reactorloop.rigs import find_rig

    log_to_stderr("controller", log_format)
    folder = find_rig(rig)
    for missing, present in (("plant", "controller"), ("controller", "plant")):
        if not (folder / f"{missing}.toml").is_file():
            command = shlex.join(["reactorloop", present, rig])
            raise BadInputError(f"{rig} has no {missing}.toml; run what it has with: {command}")
    login = PlantLogin(plain_plant, plant_certificate, plant_user, plant_password_file)
    modbus_endpoint(Endpoint(host, plant_port), modbus_port, insecure)
    login.resolve(access := load_credentials(credentials, host, insecure))
    if credentials and plain_plant and plant_url is None:
        raise BadInputError("--plain-plant needs --plant-url: --credentials secures the emulator")
    require_free(
        host,
        plant_port=plant_port,
        scada_port=scada_port,
        http_port=http_port,
        modbus_port=modbus_port,
    )
    emulator = command_line(
        "plant",
        folder,
        host=host,
        advertise_host=advertise_host,
        credentials=credentials,
        insecure=insecure,
        realtime_priority=realtime_priority,
        cpu=cpu,
        plant_port=plant_port,
        modbus_port=modbus_port,
        speed=speed,
    )
    http, scada = (Endpoint(host, port, advertise_host) for port in (http_port, scada_port))
    url = plant_url or Endpoint(host, plant_port).local_url("opc.tcp")

    async def serve(stop: asyncio.Event) -> None:
        """The rig is read only now, so that the emulator starts meanwhile."""
        scheduling = Scheduling(realtime_priority, cpu)
        await _station(folder, http, scada, url, url, data_dir, access, login, scheduling)(stop)

    run_service(partial(run_beside, emulator, serve))


@app.command()
def plant(
    rig: flags.Rig,
    host: flags.Host = LOOPBACK,
    advertise_host: flags.AdvertiseHost = None,
    plant_port: flags.PlantPort = flags.PLANT_PORT,
    speed: flags.Speed = None,
    realtime_priority: flags.RealtimePriority = None,
    cpu: flags.Cpu = None,
    log_format: flags.Logs = LogFormat.TEXT,
    credentials: flags.CredentialsFolder = None,
    insecure: flags.Insecure = False,
    modbus_port: flags.ModbusPort = None,
) -> None:
    """Start the emulator alone."""
    from plant_emulator.config import load_plant
    from plant_emulator.server import serve
    from plant_emulator.service import check_speed
    from reactorloop.cli.security import load_credentials, modbus_endpoint, warn_of_missing_name
    from reactorloop.rigs import find_rig

    log_to_stderr("plant", log_format)
    endpoint = Endpoint(host, plant_port, advertise_host)
    modbus = modbus_endpoint(endpoint, modbus_port, insecure)
    access = load_credentials(credentials, host, insecure)
    if access:
        warn_of_missing_name(endpoint, access.plant)
    folder = find_rig(rig)
    setup = load_plant(folder)
    pace = setup.config.speed if speed is None else speed
    with located("--speed"):
        check_speed(pace)
    scheduling = Scheduling(realtime_priority, cpu)

    def announce() -> None:
        banner.announce_plant(endpoint, folder.name, pace, modbus)
        banner.announce_console(endpoint, access)

    run_service(
        lambda stop: serve(
            setup,
            endpoint,
            modbus=modbus,
            speed=pace,
            credentials=access,
            scheduling=scheduling,
            stop=stop,
            on_ready=announce,
        )
    )


@app.command()
def controller(
    rig: flags.Rig,
    host: flags.Host = LOOPBACK,
    advertise_host: flags.AdvertiseHost = None,
    scada_port: flags.ScadaPort = flags.SCADA_PORT,
    http_port: flags.HttpPort = flags.HTTP_PORT,
    plant_url: flags.PlantUrl = None,
    plant_port: flags.PlantPort = flags.PLANT_PORT,
    data_dir: flags.DataDir = None,
    realtime_priority: flags.RealtimePriority = None,
    cpu: flags.Cpu = None,
    log_format: flags.Logs = LogFormat.TEXT,
    credentials: flags.CredentialsFolder = None,
    insecure: flags.Insecure = False,
    plain_plant: flags.PlainPlant = False,
    plant_certificate: flags.PlantCertificate = None,
    plant_user: flags.PlantUser = None,
    plant_password_file: flags.PlantPasswordFile = None,
) -> None:
    """Start the controller alone. It waits for its plant, and reconnects for ever."""
    from reactorloop.cli.security import PlantLogin, load_credentials
    from reactorloop.rigs import find_rig

    log_to_stderr("controller", log_format)
    http, scada = (Endpoint(host, port, advertise_host) for port in (http_port, scada_port))
    access = load_credentials(credentials, host, insecure)
    login = PlantLogin(plain_plant, plant_certificate, plant_user, plant_password_file)
    urls = plant_url, Endpoint(LOOPBACK, plant_port).url("opc.tcp")
    scheduling = Scheduling(realtime_priority, cpu)
    run_service(_station(find_rig(rig), http, scada, *urls, data_dir, access, login, scheduling))


def _station(
    folder: Path,
    http: Endpoint,
    scada: Endpoint,
    plant_url: str | None,
    emulator_url: str,
    data_dir: Path | None,
    access: "Credentials | None",
    login: "PlantLogin",
    scheduling: Scheduling,
) -> Service:
    """`plant_url` overrides a loop's own, and `emulator_url` is for a loop that has none."""
    from controller_service.config import load_controller_config
    from controller_service.rig import design_files, load_loops
    from controller_service.station.service import ServedLoop, StationOptions, serve
    from reactorloop.cli.security import warn_of_missing_name
    from reactorloop.design_choice import staleness

    if access:
        warn_of_missing_name(http, access.https, access.controller)
    plant_credentials = login.resolve(access)
    if plant_url is not None:
        with located("--plant-url"):
            check_link_url(plant_url)
    loops = [
        ServedLoop(
            setup,
            plant_url or setup.config.plant_url or emulator_url,
            plant_credentials=plant_credentials,
        )
        for setup in load_loops(folder)
    ]
    files = design_files(folder)
    designs = {name: each.design for loop in loops for name, each in loop.setup.designs.items()}
    for name, design in designs.items():
        for warning in staleness(files[name], design):
            log.warning("%s", warning)
    options = StationOptions(
        http,
        data_dir or flags.default_data_dir(folder),
        load_controller_config(folder).history,
        scada=scada,
        credentials=access,
        scheduling=scheduling,
    )

    def announce() -> None:
        banner.announce_controller(options, loops[0].setup)

    return lambda stop: serve(loops, options, stop=stop, on_ready=announce)
