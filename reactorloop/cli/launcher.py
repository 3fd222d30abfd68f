"""Runs a service until it is stopped, alone or beside another in a process of its own."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import typer

from reactor_core.errors import ReactorLoopError
from reactor_core.system.network import Endpoint
from reactor_core.system.processes import (
    exit_with_parent,
    spawn,
    stop_child,
    stop_on_signals,
)

log = logging.getLogger(__name__)

Service = Callable[[asyncio.Event], Coroutine[Any, Any, None]]


def run_service(serve: Service) -> None:
    async def until_stopped() -> None:
        await serve(stop_on_signals())

    exit_with_parent()
    try:
        asyncio.run(until_stopped())
    except* ReactorLoopError as errors:
        raise errors.exceptions[0] from None


def require_free(host: str, **ports: int | None) -> None:
    """Holds all at once, which also catches one port given twice."""
    with ExitStack() as held:
        for name, port in ports.items():
            if port is not None:
                held.enter_context(Endpoint(host, port).listen(_flag(name)))


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def command_line(command: str, rig: Path, **flags: object) -> list[str]:
    """The arguments of a service. Flags that are None or False are left out."""
    arguments = [command, str(rig)]
    for name, value in flags.items():
        if value is not None and value is not False:
            arguments.append(_flag(name) + ("" if value is True else f"={value}"))
    return arguments


async def run_beside(command: Sequence[str], serve: Service, stop: asyncio.Event) -> None:
    """If the other ends by itself, stop ours and exit as it did."""
    other = await spawn("reactorloop", *command)
    ended = asyncio.create_task(other.wait())
    ended.add_done_callback(lambda _: stop.set())
    try:
        await serve(stop)
        if other.returncode is not None:
            log.error("the %s ended with status %d; stopping", command[0], other.returncode)
            raise typer.Exit(max(other.returncode, 1))
    finally:
        # Ours is the client, and has gone first: it need not see its server vanish.
        await stop_child(other)
