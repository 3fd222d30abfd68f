"""`fault` and `emulator`: acting on an emulator that is running."""

from collections.abc import Awaitable, Callable
from functools import wraps
from inspect import Signature, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from reactor_core.errors import BadInputError, CheckFailedError, located
from reactor_core.opcua import plant_tags as ids
from reactor_core.system.logs import silence_asyncua
from reactor_core.system.network import LOOPBACK, Endpoint
from reactorloop.cli.flags import PLANT_PORT, Login, PlantCertificate, PlantPort, PlantUrl

if TYPE_CHECKING:
    from reactorloop.emulator.remote import Remote

app = typer.Typer()
emulator = typer.Typer(
    help="Pause, disturb, save or restore a running emulator.", no_args_is_help=True
)
app.add_typer(emulator, name="emulator")

_PATIENCE_WALL_S = 10.0

Size = float | None


class _Target(NamedTuple):
    """The flags that say which emulator is meant."""

    plant_url: PlantUrl = None
    plant_port: PlantPort = PLANT_PORT
    login: Login = None
    plant_certificate: PlantCertificate = None


def _on_target(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags of `_Target`, which it gets as its first argument."""
    _, *own = signature(command).parameters.values()
    whole = Signature([*own, *signature(_Target).parameters.values()])

    @wraps(command)
    def run(*args: Any, **kwargs: Any) -> None:
        given = whole.bind(*args, **kwargs).arguments
        target = _Target(**{name: given.pop(name) for name in given.keys() & _Target._fields})
        command(target, **given)

    run.__signature__ = whole  # type: ignore[attr-defined]
    run.__annotations__ = {name: each.annotation for name, each in whole.parameters.items()}
    return run


@app.command()
@_on_target
def fault(
    target: _Target,
    signal: Annotated[str | None, typer.Argument(help="A measurement or an input.")] = None,
    kind: Annotated[
        str | None,
        typer.Argument(
            help="Of a sensor: noise, bias, drift, stuck, delay, lag, quantization, bad, nan. "
            "Of an actuator: stuck, delay, lag, rate_limit, stiction, backlash, bias."
        ),
    ] = None,
    for_s: Annotated[Size, typer.Option(help="How long it lasts. Default: until cleared.")] = None,
    std: Annotated[Size, typer.Option(help="Of noise.")] = None,
    offset: Annotated[Size, typer.Option(help="Of a bias.")] = None,
    rate_per_s: Annotated[Size, typer.Option(help="Of a drift or a rate limit.")] = None,
    delay_s: Annotated[Size, typer.Option(help="Of a delay.")] = None,
    time_constant_s: Annotated[Size, typer.Option(help="Of a lag.")] = None,
    band: Annotated[Size, typer.Option(help="Of stiction or backlash.")] = None,
    resolution: Annotated[Size, typer.Option(help="Of quantization.")] = None,
    outlasts_trip: Annotated[
        bool, typer.Option("--outlasts-trip", help="The safe inputs do not bypass this fault.")
    ] = False,
    clear: Annotated[bool, typer.Option("--clear", help="End every fault instead.")] = False,
) -> None:
    """Put a fault on a sensor or an actuator of a running emulator, or clear all faults."""
    from plant_emulator.process.faults import Fault
    from reactor_core.files import parse
    from reactorloop.emulator.remote import Call

    keys = {"signal": signal, "kind": kind, "for_s": for_s, "std": std, "offset": offset}
    keys |= {"rate_per_s": rate_per_s, "delay_s": delay_s, "time_constant_s": time_constant_s}
    keys |= {"band": band, "resolution": resolution, "outlasts_trip": outlasts_trip or None}
    given = {key: value for key, value in keys.items() if value is not None}
    if clear == bool(given):
        raise BadInputError("give either SIGNAL and KIND, as in `fault cB stuck`, or --clear")
    if clear:
        _call(target, ids.CLEAR_FAULTS)
        return
    wanted = parse(Fault, given)

    async def inject(remote: "Remote") -> None:
        wanted.check_signal(await remote.signals("Measurements"), await remote.signals("Inputs"))
        await remote.call(Call(ids.INJECT_FAULT, (wanted.model_dump_json(exclude_none=True),)))

    _act(target, inject)


@emulator.command()
@_on_target
def status(target: _Target) -> None:
    """Print the plant's time, speed and trips."""
    _act(target)


@emulator.command()
@_on_target
def pause(target: _Target) -> None:
    """Stop plant time."""
    _call(target, ids.PAUSE)


@emulator.command()
@_on_target
def resume(target: _Target) -> None:
    """Let plant time run."""
    _call(target, ids.RESUME)


@emulator.command()
@_on_target
def reset(target: _Target) -> None:
    """Begin a new run from the rig's start, keeping speed and pause."""
    _call(target, ids.RESET)


@emulator.command()
@_on_target
def speed(
    target: _Target,
    speed: Annotated[float, typer.Argument(help="Plant seconds per wall second.")],
) -> None:
    """Change how fast plant time runs."""
    from plant_emulator.service import check_speed

    check_speed(speed)
    _call(target, ids.SET_SPEED, speed)


# Unknown options pass, so that a negative value is not taken for one.
@emulator.command("set", context_settings={"ignore_unknown_options": True})
@_on_target
def set_parameter(
    target: _Target,
    parameter: Annotated[str, typer.Argument(help="As under Sim.Parameters.")],
    value: float,
    ramp_s: Annotated[float, typer.Option(min=0, help="Plant seconds that it takes.")] = 0.0,
) -> None:
    """Step or ramp a parameter of the reactor."""
    from reactor_core.signals import check_values
    from reactorloop.emulator.remote import Call, RefusedError

    async def ramp(remote: "Remote") -> None:
        parameters = await remote.signals("Sim.Parameters")
        check_values("parameter", {parameter: value}, parameters.values())
        try:
            await remote.call(Call(ids.RAMP_PARAMETER, (parameter, value, ramp_s)))
        except RefusedError as error:
            raise BadInputError(str(error)) from None

    _act(target, ramp)


@emulator.command()
@_on_target
def reset_trip(target: _Target) -> None:
    """Release a process trip whose cause has gone."""
    from reactorloop.emulator.remote import RefusedError

    try:
        _call(target, ids.RESET_TRIP)
    except RefusedError:
        raise CheckFailedError("the trip cannot be reset while its cause remains") from None


@emulator.command()
@_on_target
def faults(target: _Target) -> None:
    """List the active faults."""
    from reactorloop.emulator.remote import faults_in

    async def show(remote: "Remote") -> None:
        await remote.description()  # refuses an emulator that cannot tell
        active_faults = faults_in(*await remote.values(ids.FAULTS))
        for active in active_faults:
            end = f"{active.until_s:.6g} s" if active.fault.for_s else "cleared"
            print(f"{active.fault}: from {active.since_s:.6g} s until {end}")
        if not active_faults:
            print("No fault is active")

    _act(target, show)


@emulator.command()
@_on_target
def save(
    target: _Target,
    file: Annotated[Path, typer.Argument(help="The JSON file to write.")],
) -> None:
    """Save a snapshot of the plant. The run goes on undisturbed."""
    from reactor_core.files import write_text

    async def write(remote: "Remote") -> None:
        write_text(file, await remote.save())

    _act(target, write)


@emulator.command()
@_on_target
def restore(
    target: _Target,
    file: Annotated[Path, typer.Argument(help="A snapshot, as `save` wrote it.")],
) -> None:
    """Begin a new run from a snapshot, keeping speed and pause."""
    from plant_emulator.snapshot import compacted
    from reactor_core.files import read_text
    from reactorloop.emulator.remote import Call, RefusedError

    text = read_text(file)
    with located(file):
        snapshot = compacted(text)

    async def send(remote: "Remote") -> None:
        try:
            await remote.call(Call(ids.RESTORE, (snapshot,)))
        except RefusedError as refusal:
            raise BadInputError(f"{file}: {refusal.reason}") from None

    _act(target, send)


def _call(target: _Target, method: str, *arguments: float) -> None:
    from reactorloop.emulator.remote import Call

    _act(target, lambda remote: remote.call(Call(method, arguments)))


def _act(target: _Target, action: Callable[["Remote"], Awaitable[object]] | None = None) -> None:
    """Do something to the emulator, then print where it stands."""
    from reactorloop.emulator.login import logged_in
    from reactorloop.emulator.remote import ask

    async def act(remote: "Remote") -> list[Any]:
        if action:
            await action(remote)
        return await remote.values(ids.TIME, ids.SPEED, ids.TRIP_REASON, ids.WATCHDOG_TRIPPED)

    silence_asyncua()
    url = target.plant_url or Endpoint(LOOPBACK, target.plant_port).url("opc.tcp")
    with logged_in(url, target.login, target.plant_certificate):
        time_s, pace, trip, has_watchdog_tripped = ask(url, act, _PATIENCE_WALL_S)
    print(f"{url} is at {time_s:.6g} s, " + (f"running at speed {pace:g}" if pace else "paused"))
    if trip:
        print(f"Process trip: {trip}")
    if has_watchdog_tripped:
        print("The watchdog has tripped")
