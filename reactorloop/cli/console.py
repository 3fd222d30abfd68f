"""`console`."""

from typing import Annotated

import typer

from reactor_core.errors import BadInputError, located
from reactor_core.system.logs import LogFormat, log_to_stderr
from reactor_core.system.network import LOOPBACK, Endpoint, check_opcua_url
from reactorloop.cli import flags
from reactorloop.cli.launcher import run_service

app = typer.Typer()

# Not REACTORLOOP_HTTP_PORT, which is the port of a controller that may run beside it.
ConsolePort = Annotated[
    int,
    typer.Option(envvar="REACTORLOOP_CONSOLE_PORT", min=1, max=65535, help="The page's port."),
]


@app.command()
def console(
    plant_url: flags.PlantUrl = None,
    plant_port: flags.PlantPort = flags.PLANT_PORT,
    host: flags.Host = LOOPBACK,
    advertise_host: flags.AdvertiseHost = None,
    http_port: ConsolePort = flags.CONSOLE_PORT,
    log_format: flags.Logs = LogFormat.TEXT,
    credentials: flags.CredentialsFolder = None,
    login: flags.Login = None,
    plant_certificate: flags.PlantCertificate = None,
    plain_plant: flags.PlainPlant = False,
    insecure: flags.Insecure = False,
) -> None:
    """Serve a page to watch and disturb a running emulator, whoever controls it."""
    from reactor_core.access.issuing import handout_folder
    from reactorloop.cli.security import load_credentials, warn_of_missing_name
    from reactorloop.emulator.console.monitor import EmulatorMonitor
    from reactorloop.emulator.console.server import serve_console
    from reactorloop.emulator.login import current_login, logged_in

    log_to_stderr("console", log_format)
    endpoint = Endpoint(host, http_port, advertise_host)
    url = plant_url or Endpoint(LOOPBACK, plant_port).url("opc.tcp")
    with located("--plant-url"):
        check_opcua_url(url)
    access = load_credentials(credentials, host, insecure)
    if plain_plant and login:
        raise BadInputError("--login is for a secured emulator, so it excludes --plain-plant")
    if access:
        warn_of_missing_name(endpoint, access.https)
        if not (login or plain_plant):
            login = handout_folder(access.folder, "engineer")
    with logged_in(url, login, plant_certificate):
        monitor = EmulatorMonitor(url, current_login.get())

    def announce() -> None:
        print(f"Console  {endpoint.url('https' if access else 'http')}/  for {url}", flush=True)

    run_service(lambda stop: serve_console(monitor, endpoint, access, stop=stop, on_ready=announce))
