"""Which of a scenario's loops a design, a start or an event is meant for."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import TypeVar

from controller_service.config import LoopConfig
from controller_service.design import Design
from controller_service.loop.commands import Command
from controller_service.loop.setup import LoopSetup
from controller_service.rig import is_for
from reactor_core.errors import BadInputError, require_known
from reactorloop.bench.scenario import Event

ValueT = TypeVar("ValueT")

_ABOUT_SIGNALS = {"setpoints", "ramp_s", "outputs", "program"}


def require_own_outputs(loops: Sequence[LoopConfig]) -> None:
    drivers: dict[str, str] = {}
    for loop in loops:
        for name in loop.safe_outputs:
            if (other := drivers.setdefault(name, loop.name)) != loop.name:
                raise BadInputError(
                    f"{other!r} and {loop.name!r} both drive {name}, "
                    "so they cannot run in one scenario"
                )


def loop_for(design: Design, loops: Sequence[LoopConfig]) -> str:
    """A loop that runs alone takes any design, and says for itself what does not fit."""
    for loop in loops:
        if len(loops) == 1 or is_for(design, loop):
            return loop.name
    raise BadInputError(
        f"the design controls {', '.join(design.setpoints)} with {', '.join(design.outputs)}, "
        f"as none of the loops {', '.join(loop.name for loop in loops)} does"
    )


def shares(
    kind: str,
    values: Mapping[str, ValueT],
    loops: Sequence[LoopSetup],
    names_of: Callable[[LoopSetup], Collection[str]],
) -> list[dict[str, ValueT]]:
    """For each loop, the values that it has a name for. One that runs alone gets them all."""
    if len(loops) == 1:
        return [dict(values)]
    known = [names_of(loop) for loop in loops]
    require_known(kind, values, [name for names in known for name in names])
    return [{name: value for name, value in values.items() if name in names} for names in known]


def route(event: Event, loops: Sequence[LoopSetup]) -> dict[str, Event]:
    """By loop, the event with only that loop's part of its command."""
    names = [loop.config.name for loop in loops]
    require_known("loop", [] if event.loop is None else [event.loop], names)
    if event.command is None:
        return {}
    if event.loop or len(loops) == 1:
        return {event.loop or names[0]: event}
    for key in Command.model_fields:
        if key not in _ABOUT_SIGNALS and getattr(event, key):
            raise BadInputError(f"`{key}` needs a `loop`: one of {', '.join(names)}")
    setpoints = shares("set-point", event.setpoints, loops, lambda loop: loop.setpoints)
    outputs = shares("output", event.outputs, loops, lambda loop: loop.outputs)
    moved = dict.fromkeys(event.program.names if event.program else ())
    programmed = shares("set-point", moved, loops, lambda loop: loop.setpoints)
    if sum(map(bool, programmed)) > 1:
        raise BadInputError("a program is for one loop; give each its own event, with its `loop`")
    parts = [
        {"setpoints": own[0], "outputs": own[1], "program": event.program if own[2] else None}
        for own in zip(setpoints, outputs, programmed, strict=True)
    ]
    return {
        name: event.model_copy(update=part)
        for name, part in zip(names, parts, strict=True)
        if any(part.values())
    }
