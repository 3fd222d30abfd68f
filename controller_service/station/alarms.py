"""A loop's alarms after ISA-18.2: what raises them, and whether they are acknowledged."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Generic, Literal, NamedTuple, TypeVar, get_args

from controller_service.config import Priority
from controller_service.loop import alarms as ids
from controller_service.loop.alarms import AlarmDefinition, alarm_definitions
from controller_service.loop.record import Record
from controller_service.loop.setup import LoopSetup
from controller_service.runtime.messages import Report
from controller_service.station.history.events import Actor, bounded
from reactor_core.files import Schema

log = logging.getLogger(__name__)

ItemT = TypeVar("ItemT")

StateName = Literal["normal", "unacknowledged", "acknowledged", "returned_unacknowledged"]
Change = Literal["raised", "cleared", "acknowledged"]

_STATE_NAMES: dict[tuple[bool, bool], StateName] = {
    (False, True): "normal",
    (True, False): "unacknowledged",
    (True, True): "acknowledged",
    (False, False): "returned_unacknowledged",
}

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
    ids.FALLBACK,
    ids.CONNECTION_LOST,
    ids.WRITE_REFUSED,
    ids.PLANT_TRIP,
    ids.FAILSAFE,
    ids.FLAG_BAD,
)
_FIRST_CONTACT_WALL_S = 5.0
"""Services that start together are not ready together, and that is no cause for alarm."""
_OVERRUN_WINDOW_WALL_S, _OVERRUN_EVERY_WALL_S = 10.0, 0.5
_OVERRUN_RAISED, _OVERRUN_CLEARED = 0.10, 0.02


class Feed(Generic[ItemT]):
    def __init__(self) -> None:
        self._listeners: list[Callable[[ItemT], None]] = []

    def subscribe(self, listener: Callable[[ItemT], None]) -> Callable[[], None]:
        """The listener must not block. Call the result to unsubscribe."""
        self._listeners.append(listener)
        return lambda: self._listeners.remove(listener)

    def publish(self, item: ItemT) -> None:
        for listener in tuple(self._listeners):
            try:
                listener(item)
            except Exception:  # a display that fails must not take the station with it
                log.exception("a subscriber failed")


class AlarmState(Schema):
    active: bool = False
    acknowledged: bool = True
    detail: str | None = None
    """What was known of the cause when it was raised."""
    raised_utc: float | None = None
    changed_utc: float | None = None
    acknowledged_by: str | None = None
    count: int = 0
    """How often it has been raised. With the id, this names one occurrence."""

    @property
    def name(self) -> StateName:
        return _STATE_NAMES[self.active, self.acknowledged]


@dataclass(frozen=True, slots=True)
class Transition:
    definition: AlarmDefinition
    state: AlarmState
    change: Change
    actor: Actor | None = None


class Annunciator:
    def __init__(
        self, definitions: Iterable[AlarmDefinition], stored: Mapping[str, AlarmState]
    ) -> None:
        self.definitions = {definition.id: definition for definition in definitions}
        self.states = {each: stored.get(each, AlarmState()) for each in self.definitions}
        self.transitions: Feed[Transition] = Feed()

    def active(self) -> tuple[str, ...]:
        return tuple(each for each, state in self.states.items() if state.active)

    def standing(self) -> list[str]:
        """Those that are active or unacknowledged: the most urgent first, then the newest."""
        standing = (each for each, s in self.states.items() if s.active or not s.acknowledged)
        return sorted(standing, key=self.urgency, reverse=True)

    def urgency(self, alarm_id: str) -> tuple[int, float]:
        rank = get_args(Priority).index(self.definitions[alarm_id].priority)
        return rank, self.states[alarm_id].raised_utc or 0.0

    def set(self, alarm_id: str, is_active: bool, detail: str | None = None) -> None:
        state = self.states[alarm_id]
        if is_active and not state.active:
            now = time.time()
            raised = AlarmState(
                active=True,
                acknowledged=False,
                detail=detail and bounded(detail),
                raised_utc=now,
                changed_utc=now,
                count=state.count + 1,
            )
            self._change(alarm_id, raised, "raised")
        elif state.active and not is_active:
            changes = {"active": False, "changed_utc": time.time()}
            self._change(alarm_id, state.model_copy(update=changes), "cleared")

    def acknowledge(self, alarm_id: str, actor: Actor) -> bool:
        """Whether there was anything to acknowledge. Operators come through the proxy."""
        state = self.states[alarm_id]
        if not state.acknowledged:
            changes = {
                "acknowledged": True,
                "acknowledged_by": actor.user,
                "changed_utc": time.time(),
            }
            self._change(alarm_id, state.model_copy(update=changes), "acknowledged", actor)
        return not state.acknowledged

    def _change(
        self, alarm_id: str, state: AlarmState, change: Change, actor: Actor | None = None
    ) -> None:
        self.states[alarm_id] = state
        self.transitions.publish(Transition(self.definitions[alarm_id], state, change, actor))


def all_definitions(setup: LoopSetup) -> list[AlarmDefinition]:
    return [*alarm_definitions(setup).values(), *_STATION_ALARMS]


class _Count(NamedTuple):
    at: float
    cycles: int
    missed: int


class Conditions:
    def __init__(self, setup: LoopSetup, alarms: Annunciator) -> None:
        self._alarms = alarms
        self._of_the_loop = alarm_definitions(setup)
        self._patient_until: float | None = None
        self._followed: tuple[str, ...] | None = None
        """The record's alarms, once the annunciator shows just those."""
        self._window: deque[_Count] = deque()

    def follow(self, report: Report) -> None:
        if report.record is not None:
            self._follow_record(report.record, report.monotonic)
            self._judge_overruns(report)

    def _follow_record(self, record: Record, now: float) -> None:
        if record.time_s is not None:
            self._patient_until = now
        elif self._patient_until is None:
            self._patient_until = now + _FIRST_CONTACT_WALL_S
        if record.alarms == self._followed:
            return
        self._followed = record.alarms
        for alarm_id, definition in self._of_the_loop.items():
            if alarm_id not in record.alarms:
                self._alarms.set(alarm_id, False)
            elif alarm_id != ids.CONNECTION_LOST or now >= self._patient_until:
                self._alarms.set(alarm_id, True, _detail(definition, record))
            else:
                self._followed = None

    def _judge_overruns(self, report: Report) -> None:
        window, timing, now = self._window, report.timing, report.monotonic
        if timing.period_wall_s is None or (window and timing.cycles < window[-1].cycles):
            window.clear()  # paused, away or restarted: there is nothing to judge
            return
        if window and now - window[-1].at < _OVERRUN_EVERY_WALL_S:
            return
        window.append(_Count(now, timing.cycles, timing.missed))
        while len(window) > 2 and window[1].at < now - _OVERRUN_WINDOW_WALL_S:
            window.popleft()
        oldest = window[0]
        if now - oldest.at >= _OVERRUN_WINDOW_WALL_S / 2:
            missed = timing.missed - oldest.missed
            share = missed / max(missed + timing.cycles - oldest.cycles, 1)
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
