"""The process as tag values, and a Write as a request to the process."""

import math
from collections.abc import Mapping

from asyncua import ua

from plant_emulator.process.process import Process
from plant_emulator.process.watchdog import Refusal, WriteRefusedError
from plant_emulator.service import LiveProcess
from reactor_core.errors import BadInputError
from reactor_core.numerics.single import snapped
from reactor_core.opcua import plant_tags as ids
from reactor_core.opcua.catalog import Status, Value
from reactor_core.opcua.server.guard import status_name
from reactor_core.opcua.server.handler import WriteRequest
from reactor_core.opcua.server.values import NO_VALUE_YET, Qualified, TagValues

_SENSOR_FAILED = Qualified(None, ua.StatusCodes.BadSensorFailure)
_MODEL_FAILED = Qualified(None, ua.StatusCodes.BadDeviceFailure)


_STATUS_OF = {
    Refusal.OTHER_WRITER: ua.StatusCodes.BadResourceUnavailable,
    Refusal.STALE: ua.StatusCodes.BadInvalidTimestamp,
    Refusal.AHEAD: ua.StatusCodes.BadOutOfRange,
}


class PlantTags:
    def __init__(self, live: LiveProcess, values: TagValues) -> None:
        self._live = live
        self._values = values
        plant = live.process.plant
        self._parameters = [signal.name for signal in plant.parameter_signals()]
        self._measured = {ids.measurement(signal.name) for signal in plant.measurements}
        self._description = live.description.model_dump_json()
        self._instant: tuple[str, float] | None = None
        self._writes = live.writes.copy()

    async def refresh(self) -> None:
        """Set every tag from one instant of the process."""
        live, process = self._live, self._live.process
        heartbeat_s = process.watchdog.heartbeat_s
        writer, written_at_s = live.last_write or ("", 0.0)
        faults = (active.model_dump_json(exclude_none=True) for active in process.faults())
        values: dict[str, Value | Qualified] = {
            ids.TIME: process.time_s,
            ids.SPEED: live.speed,
            ids.LAG: live.lag_wall_s,
            ids.RUN_ID: live.run_id,
            ids.TRIP: process.trip_reason is not None,
            ids.TRIP_REASON: process.trip_reason or "",
            ids.HEARTBEAT: NO_VALUE_YET if heartbeat_s is None else heartbeat_s,
            ids.WATCHDOG_TRIPPED: process.watchdog.tripped,
            ids.WATCHDOG_ARMED: math.isfinite(process.watchdog.deadline_s),
            ids.OWNER: str(process.watchdog.owner or ""),
            ids.LAST_WRITER: str(writer),
            ids.LAST_WRITE: written_at_s,
            ids.DESCRIPTION: self._description,
            ids.FAULTS: f"[{','.join(faults)}]",
            ids.JOURNAL_LENGTH: float(live.journal.length),
            **{ids.command(name): value for name, value in process.commands.items()},
            **{ids.applied(name): value for name, value in process.applied().items()},
            **{ids.parameter(name): getattr(process.plant, name) for name in self._parameters},
            **{ids.setpoint(name): float(value) for name, value in live.setpoints.items()},
            **_modelled(process),
        }
        before, self._instant = self._instant, (live.run_id, process.time_s)
        # A write of the same value gets a new timestamp too, whichever face it came through.
        written = {ids.command(name) for name in live.writes - self._writes}
        self._writes = live.writes.copy()
        sampled = self._measured if self._instant != before else set()
        await self._values.update(values, sampled | written)


def _modelled(process: Process) -> dict[str, Value | Qualified]:
    """The tags that mean nothing once the model has failed."""
    plant = process.plant
    values: dict[str, Value | Qualified] = {}
    for name, (value, _) in process.readings().items():
        # Good is stated outright, because the `nan` fault passes a NaN off as good.
        good = Qualified(value, ua.StatusCodes.Good)
        values[ids.measurement(name)] = _SENSOR_FAILED if value is None else good
    for name, true in process.true_values().items():
        values[ids.true_value(name)] = true
    for name, state in plant.state_values(process.state).items():
        values[ids.state(name)] = state
    for name, profile in plant.profile_values(process.state).items():
        values[ids.profile(name)] = profile.tolist()
    return dict.fromkeys(values, _MODEL_FAILED) if process.failure else values


class Writes:
    """A request with a heartbeat stands or falls whole. Otherwise each kind of tag goes alone."""

    def __init__(self, live: LiveProcess) -> None:
        self._live, plant = live, live.process.plant
        self._inputs = {ids.command(s.name): s.name for s in plant.inputs}
        self._parameters = {ids.parameter(s.name): s.name for s in plant.parameter_signals()}
        self._setpoints = {ids.setpoint(s.name): s.name for s in plant.measurements}

    def apply(self, request: WriteRequest) -> dict[str, Status]:
        """Act on the request, and return the status of each value refused."""
        numbers = _numbers(self._live.process, request)
        if request.refused:
            reasons = (f"{tag}: {status_name(status)}" for tag, status in request.refused.items())
            self._live.log_refusal(request.client, "; ".join(reasons))
        if ids.HEARTBEAT in numbers or ids.HEARTBEAT in request.refused:
            if not request.is_intact:
                return dict.fromkeys(numbers, ua.StatusCodes.BadOperationAbandoned)
            return self._apply_whole(request, numbers)
        refused = {}
        for group in (self._inputs, self._parameters, self._setpoints):
            part = {tag: value for tag, value in numbers.items() if tag in group}
            refused.update(self._apply_whole(request, part))
        return refused

    def _apply_whole(
        self, request: WriteRequest, numbers: Mapping[str, float]
    ) -> dict[str, Status]:
        inputs, changes, setpoints = (
            {name: numbers[tag] for tag, name in group.items() if tag in numbers}
            for group in (self._inputs, self._parameters, self._setpoints)
        )
        try:
            self._live.write(request.client, inputs, changes, numbers.get(ids.HEARTBEAT), setpoints)
        except WriteRefusedError as error:
            return dict.fromkeys(numbers, _STATUS_OF[error.refusal])
        except BadInputError:
            return dict.fromkeys(numbers, ua.StatusCodes.BadOutOfRange)
        return {}


def _numbers(process: Process, request: WriteRequest) -> dict[str, float]:
    """Rounding to a Float must not put a heartbeat ahead of the plant, or before the last one."""
    last_s = process.watchdog.heartbeat_s
    marks = {ids.HEARTBEAT: [process.time_s] if last_s is None else [process.time_s, last_s]}
    return {
        tag: snapped(value, *marks.get(tag, ()))
        for tag, value in request.values.items()
        if isinstance(value, float)
    }
