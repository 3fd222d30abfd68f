"""A loop's alarms, and which of their conditions hold. The station keeps acknowledgements."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

from controller_service.config import AlarmConfig, Priority
from controller_service.loop.actuator import Actuator
from controller_service.loop.modes import Mode
from controller_service.loop.record import Scan
from controller_service.loop.setup import LoopSetup
from reactor_core.signals import TIME_TOLERANCE_S, Values

CONNECTION_LOST = "connection_lost"
WRITE_REFUSED = "write_refused"
PLANT_TRIP = "plant_trip"
WATCHDOG_TRIP = "watchdog_trip"
FAILSAFE = "failsafe"
FALLBACK = "fallback"
FLAG_BAD = "flag_bad"
NOT_FOLLOWING = "not_following"

_SATURATION_DELAY_SAMPLES = 100
_SATURATION_DEADBAND_SPANS = 0.01
_FOLLOWING_LIMIT_SPANS = 0.05
_LEAST_FOLLOWING_DELAY_SAMPLES = 3
"""With a hold limit of 0, no actuator would be quick enough."""


@dataclass(frozen=True, slots=True)
class AlarmDefinition:
    id: str
    kind: str
    """`high`, `low`, `deviation`, `bad`, `saturated`, `not_following` or `system`."""
    priority: Priority
    message: str
    signal: str | None = None
    limit: float | None = None
    deadband: float = 0.0
    delay_s: float = 0.0


_SYSTEM = (
    AlarmDefinition(PLANT_TRIP, "system", "critical", "The plant has tripped"),
    AlarmDefinition(FAILSAFE, "system", "critical", "The loop is in failsafe"),
    AlarmDefinition(WATCHDOG_TRIP, "system", "high", "The plant's watchdog has tripped"),
    AlarmDefinition(CONNECTION_LOST, "system", "high", "The loop is out of touch with the plant"),
    AlarmDefinition(WRITE_REFUSED, "system", "high", "The plant refuses the loop's outputs"),
    AlarmDefinition(FLAG_BAD, "system", "high", "A status tag of the plant cannot be read"),
)
_FALLBACK = AlarmDefinition(FALLBACK, "system", "high", "The fallback design has taken over")


def alarm_definitions(setup: LoopSetup) -> dict[str, AlarmDefinition]:
    """Every alarm that can appear in `Record.alarms`, by id."""
    fallback = [_FALLBACK] if setup.config.fallback else []
    built_in = [*_SYSTEM, *fallback, *_bad_measurements(setup), *_of_outputs(setup)]
    definitions = {definition.id: definition for definition in built_in}
    for config in setup.config.alarms:
        default = definitions.get(config.alarm_id) or _limit_alarm(setup, config)
        given = {"limit", "priority", "message", "deadband", "delay_s"}
        changes = config.model_dump(include=given, exclude_none=True)
        definitions[default.id] = replace(default, **changes)
    return definitions


def _bad_measurements(setup: LoopSetup) -> list[AlarmDefinition]:
    needed = {name for each in setup.designs.values() for name in each.law.needed_measurements}
    return [
        AlarmDefinition(
            f"{name}_bad",
            "bad",
            "high" if name in needed else "low",
            f"The measurement of {name} cannot be trusted",
            name,
        )
        for name in setup.measurements
    ]


def _of_outputs(setup: LoopSetup) -> Iterator[AlarmDefinition]:
    sample_time_s = max(each.design.sample_time_s for each in setup.designs.values())
    for name, signal in setup.outputs.items():
        yield AlarmDefinition(
            f"{name}_saturated",
            "saturated",
            "low",
            f"The output {name} is at its limit",
            name,
            deadband=_SATURATION_DEADBAND_SPANS * signal.span,
            delay_s=_SATURATION_DELAY_SAMPLES * sample_time_s,
        )
        yield AlarmDefinition(
            f"{name}_{NOT_FOLLOWING}",
            NOT_FOLLOWING,
            "high",
            f"{name} does not follow its command",
            name,
            limit=_FOLLOWING_LIMIT_SPANS * signal.span,
            delay_s=max(setup.config.hold_limit_s, _LEAST_FOLLOWING_DELAY_SAMPLES * sample_time_s),
        )
        if name not in setup.measurements:
            message = f"The read-back of {name} cannot be trusted"
            yield AlarmDefinition(f"{name}_bad", "bad", "low", message, name)


def _limit_alarm(setup: LoopSetup, config: AlarmConfig) -> AlarmDefinition:
    amount = f"{config.limit:g} {setup.measurements[config.signal].unit}".strip()
    wording = {
        "high": f"above {amount}",
        "low": f"below {amount}",
        "deviation": f"more than {amount} from its set-point",
    }
    message = f"{config.signal} is {wording[config.kind]}"
    return AlarmDefinition(
        config.alarm_id, config.kind, "medium", message, config.signal, config.limit
    )


@dataclass(slots=True)
class Situation:
    """What the conditions are judged on."""

    scan: Scan
    mode: Mode
    good: Values
    setpoints: Values
    outputs: Values
    output_limits: Mapping[str, tuple[float, float]]
    actuators: Mapping[str, Actuator]
    idle_setpoints: tuple[str, ...] = ()


class AlarmMonitor:
    """A condition that cannot be judged leaves its alarm, and its on-delay, as they are."""

    def __init__(self, setup: LoopSetup, active: Iterable[str] = ()) -> None:
        definitions = self.definitions = alarm_definitions(setup)
        # The actuator keeps the delay of `not_following`, since it acts on it too.
        self._of_signals = [
            (d, d.signal, _CONDITIONS[d.kind], 0.0 if d.kind == NOT_FOLLOWING else d.delay_s)
            for d in definitions.values()
            if d.signal is not None
        ]
        self._active = set(active) & set(definitions)
        self._held_for_s: dict[str, float] = {}

    def follow_flags(self, scan: Scan) -> None:
        """These are known from any scan, even one that the loop cannot act on."""
        if not (self._active or scan.unreadable or scan.trip_reason or scan.watchdog_tripped):
            return
        self._set(FLAG_BAD, bool(scan.unreadable))
        if scan.trip_reason or "trip" not in scan.unreadable:
            self._set(PLANT_TRIP, bool(scan.trip_reason))
        if "watchdog_tripped" not in scan.unreadable:
            self._set(WATCHDOG_TRIP, scan.watchdog_tripped)

    def follow_fallback(self, has_taken_over: bool) -> None:
        self._set(FALLBACK, has_taken_over)

    def update(self, now: Situation, elapsed_s: float) -> tuple[str, ...]:
        active, held_for_s = self._active, self._held_for_s
        if active or now.mode is Mode.FAILSAFE:
            active -= {CONNECTION_LOST, WRITE_REFUSED}
            self._set(FAILSAFE, now.mode is Mode.FAILSAFE)
        for alarm, signal, condition, delay_s in self._of_signals:
            holds = condition(alarm, signal, alarm.deadband if alarm.id in active else 0.0, now)
            if holds:
                held_s = held_for_s.get(alarm.id)
                held_s = held_for_s[alarm.id] = 0.0 if held_s is None else held_s + elapsed_s
                if held_s >= delay_s - TIME_TOLERANCE_S:
                    active.add(alarm.id)
            elif (active or held_for_s) and holds is not None:
                held_for_s.pop(alarm.id, None)
                active.discard(alarm.id)
        return self._listed()

    def disconnect(self, is_write_refused: bool, is_failsafe: bool) -> tuple[str, ...]:
        self._active.add(WRITE_REFUSED if is_write_refused else CONNECTION_LOST)
        self._set(FAILSAFE, is_failsafe)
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


def _is_bad(_: AlarmDefinition, signal: str, deadband: float, now: Situation) -> bool:
    if signal in now.scan.readings or signal not in now.actuators:
        return signal not in now.good
    return now.actuators[signal].read_back is None


def _is_not_following(_: AlarmDefinition, signal: str, deadband: float, now: Situation) -> bool:
    return not now.actuators[signal].is_following


def _is_saturated(_: AlarmDefinition, signal: str, deadband: float, now: Situation) -> bool:
    low, high = now.output_limits[signal]
    return not low + deadband < now.outputs[signal] < high - deadband and now.mode in _AIMING


def _deviates(alarm: AlarmDefinition, signal: str, deadband: float, now: Situation) -> bool | None:
    if now.mode not in _AIMING or signal in now.idle_setpoints:
        return False
    if (value := now.good.get(signal)) is None or alarm.limit is None:
        return None
    return abs(value - now.setpoints[signal]) > alarm.limit - deadband


def _is_beyond(alarm: AlarmDefinition, signal: str, deadband: float, now: Situation) -> bool | None:
    if (value := now.good.get(signal)) is None or alarm.limit is None:
        return None
    return value < alarm.limit + deadband if alarm.kind == "low" else value > alarm.limit - deadband


_AIMING = (Mode.AUTO, Mode.HOLD)
"""In the other modes nothing is trying to reach the set-point, so nothing falls short of it."""
_CONDITIONS = {
    "bad": _is_bad,
    NOT_FOLLOWING: _is_not_following,
    "saturated": _is_saturated,
    "deviation": _deviates,
    "high": _is_beyond,
    "low": _is_beyond,
}
"""By kind. Each gives None if it cannot be known."""
