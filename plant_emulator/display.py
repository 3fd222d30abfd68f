"""Showing the process to the outside: as tag values, and in the log when something trips."""

import logging

from asyncua import ua

from plant_emulator.live import LiveProcess
from plant_emulator.process import Process
from reactor_core.opcua import plant_tags as ids
from reactor_core.opcua.tags import Value
from reactor_core.opcua.values import NO_VALUE_YET, Qualified, TagValues

_SENSOR_FAILED = Qualified(None, ua.StatusCodes.BadSensorFailure)
_MODEL_FAILED = Qualified(None, ua.StatusCodes.BadDeviceFailure)

_log = logging.getLogger(__name__)


class Display:
    def __init__(self, live: LiveProcess, values: TagValues) -> None:
        self._live = live
        self._values = values
        plant = live.process.plant
        self._parameters = [signal.name for signal in plant.parameter_signals()]
        self._measured = {ids.measurement(signal.name) for signal in plant.measurements}
        self._instant: tuple[str, float] | None = None
        self._troubles: list[str] = []

    async def offer_setpoints(self) -> None:
        """These tags only pass on what clients write. The process never reads them."""
        measurements = self._live.process.plant.measurements
        await self._values.update({ids.setpoint(s.name): float(s.nominal) for s in measurements})

    async def refresh(self) -> None:
        """Set every tag from one instant of the process."""
        live, process = self._live, self._live.process
        heartbeat_s = process.watchdog.heartbeat_s
        values: dict[str, Value | Qualified] = {
            ids.TIME: process.time_s,
            ids.SPEED: live.speed,
            ids.LAG: live.lag_wall_s,
            ids.RUN_ID: live.run_id,
            ids.TRIP: process.trip_reason is not None,
            ids.TRIP_REASON: process.trip_reason or "",
            ids.HEARTBEAT: NO_VALUE_YET if heartbeat_s is None else heartbeat_s,
            ids.WATCHDOG_TRIPPED: process.watchdog.tripped,
            **{ids.command(name): value for name, value in process.commands.items()},
            **{ids.applied(name): value for name, value in process.applied().items()},
            **{ids.parameter(name): getattr(process.plant, name) for name in self._parameters},
            **_modelled(process),
        }
        before, self._instant = self._instant, (live.run_id, process.time_s)
        self._log_new_troubles(process)
        await self._values.update(values, self._measured if self._instant != before else ())

    def _log_new_troubles(self, process: Process) -> None:
        troubles = []
        if process.trip_reason:
            troubles.append(f"Process trip: {process.trip_reason}; the safe inputs apply")
        if process.watchdog.tripped:
            troubles.append("Watchdog trip: the heartbeat stopped; the safe inputs apply")
        if process.failure:
            troubles.append(f"No measurement is good until a reset: {process.failure}")
        for trouble in troubles:
            if trouble not in self._troubles:
                _log.warning("%s (plant time %.6g s)", trouble, process.time_s)
        self._troubles = troubles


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
