"""Runs a service until it is stopped, or several side by side for as long as all of them run."""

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
    Child,
    exit_with_parent,
    spawn,
    stop_child,
    stop_on_signals,
)

log = logging.getLogger(__name__)


def run_service(serve: Callable[[asyncio.Event], Coroutine[Any, Any, None]]) -> None:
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


async def run_together(commands: Sequence[Sequence[str]], stop: asyncio.Event) -> None:
    """If one ends by itself, stop the others and exit as it did."""
    children: dict[str, Child] = {}
    waits: list[asyncio.Task[object]] = [asyncio.create_task(stop.wait())]
    try:
        for command in commands:
            children[command[0]] = await spawn("reactorloop", *command)
        waits += [asyncio.create_task(child.wait()) for child in children.values()]
        await asyncio.wait(waits, return_when=asyncio.FIRST_COMPLETED)
        for name, child in children.items():
            if child.returncode is not None and not stop.is_set():
                log.error("the %s ended with status %d; stopping", name, child.returncode)
                raise typer.Exit(max(child.returncode, 1))
    finally:
        # The last one started is the client, and goes first: it need not see its server vanish.
        for child in reversed(children.values()):
            await stop_child(child)
