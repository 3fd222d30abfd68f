"""The state of each alarm of a loop, after ISA-18.2: active or not, acknowledged or not."""

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal, get_args

from controller_service.config import Priority
from controller_service.loop.alarm_definitions import AlarmDefinition
from controller_service.station.events import Actor, bounded
from controller_service.station.feed import Feed
from reactor_core.files import Schema

StateName = Literal["normal", "unacknowledged", "acknowledged", "returned_unacknowledged"]
Change = Literal["raised", "cleared", "acknowledged"]

_STATE_NAMES: dict[tuple[bool, bool], StateName] = {
    (False, True): "normal",
    (True, False): "unacknowledged",
    (True, True): "acknowledged",
    (False, False): "returned_unacknowledged",
}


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

        def urgency(alarm_id: str) -> tuple[int, float]:
            rank = get_args(Priority).index(self.definitions[alarm_id].priority)
            return rank, self.states[alarm_id].raised_utc or 0.0

        standing = (each for each, state in self.states.items() if state.name != "normal")
        return sorted(standing, key=urgency, reverse=True)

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
        """Whether there was anything to acknowledge. Operators come through `Desk.acknowledge`."""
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
