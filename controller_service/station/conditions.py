"""What drives a loop's annunciator: the loop's own conditions, and those only the station sees."""

from collections import deque

from controller_service.loop import alarm_definitions as ids
from controller_service.loop.alarm_definitions import AlarmDefinition, alarm_definitions
from controller_service.loop.record import Record
from controller_service.loop.setup import LoopSetup
from controller_service.messages import Report
from controller_service.station.annunciator import Annunciator

CONTROL_SILENT = "control_silent"
OVERRUN = "overrun"
SETTINGS_LOST = "settings_lost"
STORAGE_FAILURE = "storage_failure"

_STATION_ALARMS = (
    AlarmDefinition(CONTROL_SILENT, "system", "critical", "The control process is not running"),
    AlarmDefinition(OVERRUN, "system", "medium", "The loop cannot keep up with the plant's speed"),
    AlarmDefinition(SETTINGS_LOST, "system", "high", "The loop could not resume as it was left"),
    AlarmDefinition(STORAGE_FAILURE, "system", "medium", "Settings or history cannot be kept"),
)
_EXPLAINED_BY_THE_MODE = (
    ids.CONNECTION_LOST,
    ids.WRITE_REFUSED,
    ids.PLANT_TRIP,
    ids.FAILSAFE,
    ids.FLAG_BAD,
)
_FIRST_CONTACT_WALL_S = 5.0
"""Services that start together are not ready together, and that is no cause for alarm."""
_OVERRUN_WINDOW_WALL_S = 10.0
_OVERRUN_RAISED, _OVERRUN_CLEARED = 0.10, 0.02


def all_definitions(setup: LoopSetup) -> list[AlarmDefinition]:
    return [*alarm_definitions(setup).values(), *_STATION_ALARMS]


class Conditions:
    def __init__(self, setup: LoopSetup, alarms: Annunciator) -> None:
        self._alarms = alarms
        self._of_the_loop = alarm_definitions(setup)
        self._patient_until: float | None = None
        self._window: deque[Report] = deque()

    def follow(self, report: Report) -> None:
        if report.record is not None:
            self._follow_record(report.record, report.monotonic)
            self._judge_overruns(report)

    def _follow_record(self, record: Record, now: float) -> None:
        if record.time_s is not None:
            self._patient_until = now
        elif self._patient_until is None:
            self._patient_until = now + _FIRST_CONTACT_WALL_S
        for alarm_id, definition in self._of_the_loop.items():
            if alarm_id not in record.alarms:
                self._alarms.set(alarm_id, False)
            elif alarm_id != ids.CONNECTION_LOST or now >= self._patient_until:
                self._alarms.set(alarm_id, True, _detail(definition, record))

    def _judge_overruns(self, report: Report) -> None:
        window = self._window
        if report.timing.period_wall_s is None or (
            window and report.timing.cycles < window[-1].timing.cycles
        ):
            window.clear()  # paused, away or restarted: there is nothing to judge
            return
        window.append(report)
        while len(window) > 2 and window[1].monotonic < report.monotonic - _OVERRUN_WINDOW_WALL_S:
            window.popleft()
        oldest = window[0]
        if report.monotonic - oldest.monotonic >= _OVERRUN_WINDOW_WALL_S / 2:
            missed = report.timing.missed - oldest.timing.missed
            share = missed / max(missed + report.timing.cycles - oldest.timing.cycles, 1)
            limit = _OVERRUN_CLEARED if self._alarms.states[OVERRUN].active else _OVERRUN_RAISED
            self._alarms.set(OVERRUN, share > limit, f"{share:.1%} of the samples were missed")


def _detail(definition: AlarmDefinition, record: Record) -> str | None:
    name = definition.signal
    if name is None:
        return record.reason if definition.id in _EXPLAINED_BY_THE_MODE else None
    if definition.kind == "bad":
        reading = record.measurements.get(name)
        return reading and f"its quality is {reading.quality}"
    if definition.kind == ids.NOT_FOLLOWING and name in record.applied:
        return f"it is at {record.applied[name]:.6g}, for a command of {record.outputs[name]:.6g}"
    reading = record.measurements.get(name)
    is_output = definition.kind == "saturated"
    value = record.outputs.get(name) if is_output or reading is None else reading.value
    return None if value is None else f"{name} = {value:.6g}"
