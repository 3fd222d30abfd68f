"""The alarms of a loop: those that every loop has, and those that `controller.toml` adds."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from controller_service.config import AlarmConfig, Priority
from controller_service.loop.setup import LoopSetup

CONNECTION_LOST = "connection_lost"
WRITE_REFUSED = "write_refused"
PLANT_TRIP = "plant_trip"
WATCHDOG_TRIP = "watchdog_trip"
FAILSAFE = "failsafe"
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


def alarm_definitions(setup: LoopSetup) -> dict[str, AlarmDefinition]:
    """Every alarm that can appear in `Record.alarms`, by id."""
    built_in = [*_SYSTEM, *_bad_measurements(setup), *_of_outputs(setup)]
    definitions = {definition.id: definition for definition in built_in}
    for config in setup.config.alarms:
        default = definitions.get(config.alarm_id) or _limit_alarm(setup, config)
        given = {"limit", "priority", "message", "deadband", "delay_s"}
        changes = config.model_dump(include=given, exclude_none=True)
        definitions[default.id] = replace(default, **changes)
    return definitions


def _bad_measurements(setup: LoopSetup) -> list[AlarmDefinition]:
    needed = {name for each in setup.designs.values() for name in each.design.needed_measurements}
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
