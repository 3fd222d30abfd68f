"""What each method of the catalog does. Arguments arrive with the declared types."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping

from asyncua import ua

from plant_emulator.config import MAX_SPEED, MIN_SPEED, RunStart
from plant_emulator.journal import Intervention
from plant_emulator.process.faults import Fault
from plant_emulator.service import LiveProcess
from reactor_core.errors import BadInputError
from reactor_core.files import parse_json
from reactor_core.numerics.single import snapped
from reactor_core.opcua import plant_tags as ids
from reactor_core.opcua.server.handler import CallRefusedError
from reactor_core.signals import by_name


async def _reset_trip(live: LiveProcess) -> None:
    reason = live.process.trip_reason
    try:
        live.process.reset_trip()
    except BadInputError as error:
        raise CallRefusedError(ua.StatusCodes.BadInvalidState, str(error)) from None
    if reason:
        live.note(f"Trip reset: {reason}", Intervention(at_s=live.process.time_s, reset_trip=True))


async def _pause(live: LiveProcess) -> None:
    live.set_pace(paused=True)
    live.note("Paused")


async def _resume(live: LiveProcess) -> None:
    live.set_pace(paused=False)
    live.note(f"Running at speed {live.speed:g}")


async def _reset(live: LiveProcess) -> None:
    live.reset()


async def _start(live: LiveProcess, text: str) -> None:
    live.reset(parse_json(RunStart, text))


async def _set_speed(live: LiveProcess, speed: float) -> None:
    live.set_pace(speed=snapped(speed, MIN_SPEED, MAX_SPEED))
    live.note(f"Speed set to {speed:g}")


async def _step(live: LiveProcess, seconds: float) -> None:
    if not live.paused:
        raise CallRefusedError(ua.StatusCodes.BadInvalidState, "the plant is not paused")
    for _ in live.step(snapped(seconds, live.longest_step_s)):
        await asyncio.sleep(0)


async def _inject_fault(live: LiveProcess, text: str) -> None:
    fault = parse_json(Fault, text)
    live.process.inject(fault)
    length = f", for {fault.for_s:g} s" if fault.for_s else ""
    done = Intervention(at_s=live.process.time_s, fault=fault)
    live.note(f"Fault injected: {fault}{length}", done)


async def _clear_fault(live: LiveProcess, signal: str, kind: str) -> None:
    live.process.clear_fault(signal, kind)
    done = Intervention(at_s=live.process.time_s, cleared=(signal, kind))
    live.note(f"Fault cleared: {signal} {kind}", done)


async def _clear_faults(live: LiveProcess) -> None:
    for active in live.process.faults():
        await _clear_fault(live, active.fault.signal, active.fault.kind)


async def _ramp_parameter(live: LiveProcess, name: str, value: float, ramp_s: float) -> None:
    if signal := by_name(live.process.plant.parameter_signals()).get(name):
        value = snapped(value, signal.low, signal.high)
    live.process.set_parameters({name: value}, ramp_s)
    done = Intervention(at_s=live.process.time_s, parameters={name: value}, ramp_s=ramp_s)
    change = f"{name} to {value:g}"
    live.note(f"Ramping {change} over {ramp_s:g} s" if ramp_s else f"Set {change}", done)


async def _save(live: LiveProcess) -> str:
    snapshot = live.save()
    live.note("Snapshot saved")
    return snapshot


async def _restore(live: LiveProcess, text: str) -> None:
    live.restore(text)


async def _read_journal(live: LiveProcess, first: float) -> str:
    return live.journal.page(int(first))


METHODS: Mapping[str, Callable[..., Awaitable[str | None]]] = {
    ids.RESET_TRIP: _reset_trip,
    ids.PAUSE: _pause,
    ids.RESUME: _resume,
    ids.RESET: _reset,
    ids.START: _start,
    ids.SET_SPEED: _set_speed,
    ids.STEP: _step,
    ids.INJECT_FAULT: _inject_fault,
    ids.CLEAR_FAULTS: _clear_faults,
    ids.CLEAR_FAULT: _clear_fault,
    ids.RAMP_PARAMETER: _ramp_parameter,
    ids.SAVE: _save,
    ids.RESTORE: _restore,
    ids.READ_JOURNAL: _read_journal,
}
