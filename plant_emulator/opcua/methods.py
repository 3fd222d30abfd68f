"""What each method of the catalog does. Arguments arrive with the declared types."""

import asyncio
import json
import logging
from collections.abc import Awaitable, Callable, Mapping

from asyncua import ua

from plant_emulator.config import MAX_SPEED, MIN_SPEED, RunStart
from plant_emulator.process.faults import Fault
from plant_emulator.service import LiveProcess
from reactor_core.errors import BadInputError
from reactor_core.files import parse
from reactor_core.opcua import plant_tags as ids
from reactor_core.opcua.server.guard import snapped
from reactor_core.opcua.server.handler import CallRefusedError
from reactor_core.signals import by_name

_log = logging.getLogger(__name__)


def _from_json(text: str) -> object:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise BadInputError(f"not valid JSON: {error}") from None


async def _reset_trip(live: LiveProcess) -> None:
    reason = live.process.trip_reason
    try:
        live.process.reset_trip()
    except BadInputError as error:
        raise CallRefusedError(ua.StatusCodes.BadInvalidState, str(error)) from None
    if reason:
        _log.info("Trip reset: %s", reason)


async def _pause(live: LiveProcess) -> None:
    live.set_pace(paused=True)
    _log.info("Paused at %.6g s", live.process.time_s)


async def _resume(live: LiveProcess) -> None:
    live.set_pace(paused=False)
    _log.info("Running at speed %g", live.speed)


async def _reset(live: LiveProcess) -> None:
    live.reset()
    _log.info("Reset: run %s begins", live.run_id)


async def _start(live: LiveProcess, text: str) -> None:
    start = parse(RunStart, _from_json(text))
    live.reset(start)
    _log.info("Run %s begins with %s", live.run_id, start.model_dump_json(exclude_defaults=True))


async def _set_speed(live: LiveProcess, speed: float) -> None:
    live.set_pace(speed=snapped(speed, MIN_SPEED, MAX_SPEED))
    _log.info("Speed set to %g", speed)


async def _step(live: LiveProcess, seconds: float) -> None:
    if not live.paused:
        raise CallRefusedError(ua.StatusCodes.BadInvalidState, "the plant is not paused")
    for _ in live.step(snapped(seconds, live.longest_step_s)):
        await asyncio.sleep(0)


async def _inject_fault(live: LiveProcess, text: str) -> None:
    fault = parse(Fault, _from_json(text))
    live.process.inject(fault)
    _log.info("Fault injected: %s", fault.model_dump_json(exclude_none=True))


async def _clear_faults(live: LiveProcess) -> None:
    live.process.clear_faults()
    _log.info("Faults cleared")


async def _ramp_parameter(live: LiveProcess, name: str, value: float, ramp_s: float) -> None:
    if signal := by_name(live.process.plant.parameter_signals()).get(name):
        value = snapped(value, signal.low, signal.high)
    live.process.set_parameters({name: value}, ramp_s)
    _log.info("Ramping %s to %g over %g s", name, value, ramp_s)


METHODS: Mapping[str, Callable[..., Awaitable[None]]] = {
    ids.RESET_TRIP: _reset_trip,
    ids.PAUSE: _pause,
    ids.RESUME: _resume,
    ids.RESET: _reset,
    ids.START: _start,
    ids.SET_SPEED: _set_speed,
    ids.STEP: _step,
    ids.INJECT_FAULT: _inject_fault,
    ids.CLEAR_FAULTS: _clear_faults,
    ids.RAMP_PARAMETER: _ramp_parameter,
}
