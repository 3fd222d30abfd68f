"""The console's REST API. The emulator judges each change, and gives the reason for a refusal."""

import csv
import io
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Body, Depends, HTTPException, Path, Query, Request, Response
from pydantic import AwareDatetime

from controller_service.station.rest.access import RoleCheck
from controller_service.station.rest.loops import only_parameters
from controller_service.station.rest.stream import EventStream
from plant_emulator.config import Speed
from plant_emulator.journal import MAX_ENTRIES, JournalEntry, story_of
from plant_emulator.process.faults import Fault
from plant_emulator.snapshot import compacted
from reactor_core.access import Role
from reactor_core.errors import ReactorLoopError, quote
from reactor_core.files import Number, Positive, decode_text, parse
from reactor_core.opcua import plant_tags as ids
from reactor_core.opcua.catalog import MAX_TEXT_LENGTH
from reactor_core.signals import by_name, check_values
from reactorloop.emulator.console.drill import scenario_of
from reactorloop.emulator.console.monitor import EmulatorMonitor
from reactorloop.emulator.console.state import EmulatorState, KnownPlant
from reactorloop.emulator.remote import Call, RefusedError, Remote

_PATIENCE_WALL_S = 60.0
_Name = Annotated[str, Path(max_length=MAX_TEXT_LENGTH)]

router = APIRouter()


async def _monitor(request: Request) -> EmulatorMonitor:
    monitor: EmulatorMonitor = request.app.state.monitor
    return monitor


Monitor = Annotated[EmulatorMonitor, Depends(_monitor)]


class _Hand:
    """Changes the plant for one request, in a session that tells the journal whose it was."""

    def __init__(self, monitor: EmulatorMonitor, user: str | None) -> None:
        self._monitor = monitor
        self._name = f"console, for {user}" if user else "console"

    @asynccontextmanager
    async def session(self) -> AsyncIterator[Remote]:
        try:
            async with self._monitor.session(self._name, _PATIENCE_WALL_S) as remote:
                yield remote
        except RefusedError as refusal:
            raise HTTPException(409 if refusal.is_untimely else 422, refusal.reason) from None
        except ReactorLoopError as error:
            raise HTTPException(503, str(error)) from None

    async def call(self, method: str, *arguments: float | str) -> list[Any]:
        async with self.session() as remote:
            return await remote.call(Call(method, arguments))


def _as(needed: Role) -> Callable[..., Any]:
    async def hand(
        request: Request, monitor: Monitor, _: Annotated[None, Depends(RoleCheck(needed))]
    ) -> _Hand:
        state = monitor.state
        if state.role is None:
            raise HTTPException(503, state.reason)
        if not state.role.includes(needed):
            detail = f"this needs the role {needed}, and the console's --login has {state.role}"
            raise HTTPException(403, detail)
        return _Hand(monitor, getattr(request.state, "user", None))

    return hand


Operator = Annotated[_Hand, Depends(_as(Role.OPERATOR))]
Engineer = Annotated[_Hand, Depends(_as(Role.ENGINEER))]


@router.get("/plant")
async def get_plant(monitor: Monitor) -> KnownPlant:
    """The signals, trips and kinds of fault of the plant last seen."""
    if monitor.plant is None:
        raise HTTPException(503, monitor.state.reason)
    return monitor.plant


@router.get("/state")
async def get_state(monitor: Monitor) -> EmulatorState:
    return monitor.state


@router.get("/profiles")
async def get_profiles(monitor: Monitor) -> dict[str, Any]:
    """True values along a distributed plant, from inlet to outlet."""
    return {"profiles": {name: {"values": v} for name, v in monitor.state.profiles.items()}}


@router.get("/stream", response_class=EventStream, status_code=200)
async def stream_state(monitor: Monitor, request: Request) -> EventStream:
    """The state, as server-sent events."""
    return EventStream.of(request, lambda: monitor.state, monitor.changed)


@router.get(
    "/history", response_model=None, dependencies=only_parameters("from", "to", "points", "format")
)
async def get_history(
    monitor: Monitor,
    since: Annotated[AwareDatetime | None, Query(alias="from")] = None,
    until: Annotated[AwareDatetime | None, Query(alias="to")] = None,
    points: Annotated[int | None, Query(ge=1)] = None,
    form: Annotated[Literal["json", "csv"], Query(alias="format")] = "json",
) -> Response | dict[str, Any]:
    """What the console has seen in the last hour."""
    rows = monitor.rows(since, until, points)
    if form == "json":
        return {"rows": rows}
    table = io.StringIO()
    writer = csv.DictWriter(table, max(rows, key=len, default=EmulatorState().row()))
    writer.writeheader()
    writer.writerows(rows)
    return _file(table.getvalue(), "trends.csv", "text/csv")


@router.get("/log", response_model_exclude={"__all__": {"story", "intervention"}})
async def get_log(
    monitor: Monitor, limit: Annotated[int, Query(ge=1, le=MAX_ENTRIES)] = 100
) -> list[JournalEntry]:
    """What was done to the plant by anyone, and its trips. The newest first."""
    return list(reversed(monitor.entries))[:limit]


@router.get("/scenario", dependencies=only_parameters("run"))
async def get_scenario(monitor: Monitor, run: str | None = None) -> Response:
    """A run of the log, by default the last, as a scenario that replays it."""
    plant = (await get_plant(monitor)).description
    run = run or (monitor.entries[-1].run if monitor.entries else "")
    story = story_of(monitor.entries, run)
    if story is None:
        detail = f"the log, of {MAX_ENTRIES} entries, does not hold all of the run {quote(run)}"
        raise HTTPException(404, detail)
    return _file(
        scenario_of(story, plant.rig, monitor.end_of(run)), "drill.toml", "application/toml"
    )


@router.post("/faults", status_code=204)
async def inject_fault(fault: dict[str, Any], hand: Engineer, monitor: Monitor) -> None:
    """As a scenario writes it, such as `{"signal": "cB", "kind": "bias", "offset": 0.05}`."""
    wanted, plant = parse(Fault, fault), (await get_plant(monitor)).description
    wanted.check_signal(by_name(plant.measurements), by_name(plant.inputs))
    await hand.call(ids.INJECT_FAULT, wanted.model_dump_json(exclude_defaults=True))


@router.delete("/faults", status_code=204)
async def clear_faults(hand: Engineer) -> None:
    await hand.call(ids.CLEAR_FAULTS)


@router.delete("/faults/{signal}/{kind}", status_code=204)
async def clear_fault(signal: _Name, kind: _Name, hand: Engineer) -> None:
    await hand.call(ids.CLEAR_FAULT, signal, kind)


@router.put("/parameters", status_code=204, dependencies=only_parameters("ramp_s"))
async def set_parameters(
    values: dict[str, Number],
    hand: Engineer,
    monitor: Monitor,
    ramp_s: Annotated[float, Query(ge=0, allow_inf_nan=False)] = 0.0,
) -> None:
    """Step or ramp disturbances."""
    check_values("parameter", values, (await get_plant(monitor)).description.parameters)
    calls = [Call(ids.RAMP_PARAMETER, (name, value, ramp_s)) for name, value in values.items()]
    async with hand.session() as remote:
        await remote.call(*calls)


@router.post("/pause", status_code=204)
async def pause(hand: Engineer) -> None:
    await hand.call(ids.PAUSE)


@router.post("/resume", status_code=204)
async def resume(hand: Engineer) -> None:
    await hand.call(ids.RESUME)


@router.post("/step", status_code=204)
async def step(seconds: Annotated[Positive, Body(embed=True)], hand: Engineer) -> None:
    """Advance a paused plant."""
    await hand.call(ids.STEP, seconds)


@router.put("/speed", status_code=204)
async def set_speed(speed: Annotated[Speed, Body(embed=True)], hand: Engineer) -> None:
    await hand.call(ids.SET_SPEED, speed)


@router.post("/reset", status_code=204)
async def reset(hand: Engineer) -> None:
    """Begin a new run from the rig's start."""
    await hand.call(ids.RESET)


@router.post("/trip/reset", status_code=204)
async def reset_trip(hand: Operator) -> None:
    await hand.call(ids.RESET_TRIP)


@router.post("/snapshot")
async def save_snapshot(hand: Engineer) -> Response:
    async with hand.session() as remote:
        return _file(await remote.save(), "snapshot.json", "application/json")


@router.put("/snapshot", status_code=204)
async def restore_snapshot(request: Request, hand: Engineer) -> None:
    """Begin a new run from the snapshot that is the body."""
    await hand.call(ids.RESTORE, compacted(decode_text(await request.body())))


def _file(text: str, name: str, media_type: str) -> Response:
    return Response(
        text, 200, {"Content-Disposition": f'attachment; filename="{name}"'}, media_type
    )
