"""Which alarm conditions hold, sample by sample. Acknowledgement is the station's business."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from controller_service.loop import alarm_definitions as ids
from controller_service.loop.actuator import Actuator
from controller_service.loop.alarm_definitions import AlarmDefinition, alarm_definitions
from controller_service.loop.modes import Mode
from controller_service.loop.record import Scan
from controller_service.loop.setup import LoopSetup
from reactor_core.signals import TIME_TOLERANCE_S, Values


class Situation(NamedTuple):
    """What the conditions are judged on."""

    scan: Scan
    mode: Mode
    good: Values
    setpoints: Values
    outputs: Values
    output_limits: Mapping[str, tuple[float, float]]
    actuators: Mapping[str, Actuator]


class AlarmMonitor:
    """A condition that cannot be judged leaves its alarm, and its on-delay, as they are."""

    def __init__(self, setup: LoopSetup, active: Iterable[str] = ()) -> None:
        definitions = self.definitions = alarm_definitions(setup)
        self._of_signals = [(d, d.signal) for d in definitions.values() if d.signal is not None]
        self._active = set(active) & set(definitions)
        self._held_for_s: dict[str, float] = {}

    def follow_flags(self, scan: Scan) -> None:
        """These are known from any scan, even one that the loop cannot act on."""
        self._set(ids.FLAG_BAD, bool(scan.unreadable))
        if scan.trip_reason or "trip" not in scan.unreadable:
            self._set(ids.PLANT_TRIP, bool(scan.trip_reason))
        if "watchdog_tripped" not in scan.unreadable:
            self._set(ids.WATCHDOG_TRIP, scan.watchdog_tripped)

    def update(self, now: Situation, elapsed_s: float) -> tuple[str, ...]:
        self._set(ids.CONNECTION_LOST, False)
        self._set(ids.WRITE_REFUSED, False)
        self._set(ids.FAILSAFE, now.mode is Mode.FAILSAFE)
        for alarm, signal in self._of_signals:
            if alarm.kind == ids.NOT_FOLLOWING:  # the actuator keeps this delay: it acts on it too
                self._set(alarm.id, not now.actuators[signal].is_following)
                continue
            deadband = alarm.deadband if alarm.id in self._active else 0.0
            holds = _condition(alarm, signal, deadband, now)
            if holds:
                held_s = self._held_for_s.get(alarm.id)
                held_s = self._held_for_s[alarm.id] = 0.0 if held_s is None else held_s + elapsed_s
                if held_s >= alarm.delay_s - TIME_TOLERANCE_S:
                    self._active.add(alarm.id)
            elif holds is not None:
                self._held_for_s.pop(alarm.id, None)
                self._active.discard(alarm.id)
        return self._listed()

    def disconnect(self, is_write_refused: bool, is_failsafe: bool) -> tuple[str, ...]:
        self._active.add(ids.WRITE_REFUSED if is_write_refused else ids.CONNECTION_LOST)
        self._set(ids.FAILSAFE, is_failsafe)
        return self._listed()

    def _set(self, alarm_id: str, is_active: bool) -> None:
        if is_active:
            self._active.add(alarm_id)
        else:
            self._active.discard(alarm_id)

    def _listed(self) -> tuple[str, ...]:
        return (
            tuple(each for each in self.definitions if each in self._active) if self._active else ()
        )


def _condition(alarm: AlarmDefinition, signal: str, deadband: float, now: Situation) -> bool | None:
    """None if it cannot be known."""
    if alarm.kind == "bad":
        is_measured = signal in now.scan.readings or signal not in now.actuators
        return signal not in now.good if is_measured else now.actuators[signal].read_back is None
    if alarm.kind in ("deviation", "saturated") and now.mode not in (Mode.AUTO, Mode.HOLD):
        # Nothing is trying to reach the set-point, so there is nothing to fall short of.
        return False
    if alarm.kind == "saturated":
        low, high = now.output_limits[signal]
        return not low + deadband < now.outputs[signal] < high - deadband
    if (value := now.good.get(signal)) is None or alarm.limit is None:
        return None
    if alarm.kind == "low":
        return value < alarm.limit + deadband
    if alarm.kind == "deviation":
        value = abs(value - now.setpoints[signal])
    return value > alarm.limit - deadband
