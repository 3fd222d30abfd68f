"""The controller's tags, derived from its loops. Each id starts with the name of its loop."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product

from controller_service.config import RequestedMode
from controller_service.loop.commands import ENGINEERS_OPTIONS, REFERENCE_FILTER
from controller_service.loop.modes import Mode
from controller_service.loop.setup import LoopSetup
from controller_service.station.alarms import all_definitions
from controller_service.station.timing import LoopTiming
from reactor_core.access import Role
from reactor_core.opcua.catalog import Catalog, DataType, Variable
from reactor_core.signals import Quality, Signal

NAMESPACE = "urn:reactorloop:controller"

SETPOINTS = "Setpoints"
WORKING_SETPOINTS = "WorkingSetpoints"
OUTPUTS = "Outputs"
APPLIED = "Applied"
MEASUREMENTS = "Measurements"
QUALITY = "Quality"
ESTIMATES = "Estimates"
OPTIONS = "Options"
TUNING = "Tuning"
PROGRAM = "Program"
ALARMS = "Alarms"
CONDITIONS = "Conditions"
TIMING = "Timing"
MODE = "Mode"
ACTUAL_MODE = "ActualMode"
REASON = "Reason"
DESIGN = "Design"
DIFFERS_FROM_FILE = "DiffersFromFile"
LAST_REFUSAL = "LastRefusal"

REQUESTED_MODES: tuple[RequestedMode, ...] = ("manual", "auto")
"""In the order of their codes."""
GAINS = {
    "kp": "Proportional gain",
    "ti_s": "Integral time; 0 for no integral action",
    "td_s": "Derivative time",
    "filter_ratio": "The derivative time over that of its filter",
    "setpoint_weight": "Weight of the set-point in the proportional term",
    "filter_s": "Time constant of the measurement's filter",
    "deadband": "An error too small to act on",
}
"""There are tags for them even without a PID, since one can be loaded later."""
PROGRAM_TAGS = {
    "State": (DataType.STRING, "running, waiting, or done: also if it was cut short, or is none"),
    "Segment": (DataType.DOUBLE, "The segment that it is in or ended in, from 0"),
    "Completed": (DataType.BOOLEAN, "It has run to its end"),
    "Reason": (DataType.STRING, "Why its time stands, or why it ended; else empty"),
    "Remaining_s": (DataType.DOUBLE, "Plant time to its end, if nothing has to wait"),
}
"""Each is the key of `program` in REST, with a capital."""
HISTORY_COLUMNS = {
    SETPOINTS: "sp",
    WORKING_SETPOINTS: "sp",
    MEASUREMENTS: "pv",
    OUTPUTS: "out",
    APPLIED: "applied",
    ESTIMATES: "est",
}
TICK_WALL_S = 0.1
"""How often subscribers hear of changes, however fast the loops run."""


def tag_id(loop: str, group: str, name: str = "") -> str:
    return f"{loop}.{group}.{name}" if name else f"{loop}.{group}"


def split_id(identifier: str) -> tuple[str, str, str]:
    """The inverse of `tag_id`."""
    loop, _, rest = identifier.partition(".")
    group, _, name = rest.partition(".")
    return loop, group, name


def controller_catalog(setups: Iterable[LoopSetup]) -> Catalog:
    tags: list[Variable] = []
    conditions: list[str] = []
    for setup in setups:
        loop = setup.config.name
        tags += (replace(tag, id=f"{loop}.{tag.id}") for tag in _loop_tags(setup))
        conditions += (tag_id(loop, CONDITIONS, alarm.id) for alarm in all_definitions(setup))
    return Catalog(
        "reactorloop controller", NAMESPACE, tuple(tags), (), tuple(conditions), TICK_WALL_S
    )


def _loop_tags(setup: LoopSetup) -> Iterator[Variable]:
    setpoints = _setpoints(setup)
    yield from _analog(SETPOINTS, "set-point", setpoints, Role.OPERATOR)
    yield from _analog(WORKING_SETPOINTS, "working set-point", setpoints)
    yield from _analog(MEASUREMENTS, "measured", setup.measurements.values())
    for name in setup.measurements:
        yield Variable(f"{QUALITY}.{name}", DataType.STRING, f"One of {', '.join(Quality)}")
    yield from _analog(OUTPUTS, "output", setup.outputs.values(), Role.OPERATOR)
    yield from _analog(APPLIED, "read-back", setup.outputs.values())
    yield from _analog(ESTIMATES, "estimated", _estimates(setup))
    yield Variable(
        MODE, DataType.STATE, "The mode requested", Role.OPERATOR, states=REQUESTED_MODES
    )
    yield Variable(ACTUAL_MODE, DataType.STATE, "The mode in effect", states=tuple(map(str, Mode)))
    yield Variable(REASON, DataType.STRING, "Why the loop is not doing as requested; else empty")
    yield Variable(DESIGN, DataType.STRING, f"One of {', '.join(setup.designs)}", Role.ENGINEER)
    for name in _options(setup):
        role = Role.ENGINEER if name in ENGINEERS_OPTIONS else Role.OPERATOR
        yield Variable(
            f"{OPTIONS}.{name}", DataType.BOOLEAN, "Bad unless the design offers it", role
        )
    for name, (key, words) in product(setup.setpoints, GAINS.items()):
        unit = "s" if key.endswith("_s") else ""
        yield Variable(f"{TUNING}.{name}.{key}", DataType.DOUBLE, words, Role.ENGINEER, unit)
    yield Variable(
        DIFFERS_FROM_FILE,
        DataType.BOOLEAN,
        "The gains have been changed live; write false to return to the file's",
        Role.ENGINEER,
    )
    for name, (data_type, words) in PROGRAM_TAGS.items():
        unit = "s" if name.endswith("_s") else ""
        yield Variable(f"{PROGRAM}.{name}", data_type, words, unit=unit)
    for alarm in all_definitions(setup):
        yield Variable(f"{ALARMS}.{alarm.id}", DataType.BOOLEAN, alarm.message)
    yield from _timing()
    yield Variable(LAST_REFUSAL, DataType.STRING, "The last refused write or call, and why")


def _analog(
    group: str, aspect: str, signals: Iterable[Signal], writer: Role | None = None
) -> Iterator[Variable]:
    """Tools label a value with its description, where an estimate must not pass for a reading."""
    for signal in signals:
        tag = Variable.analog(f"{group}.{signal.name}", signal, writer=writer, has_history=True)
        yield replace(tag, description=f"{tag.description} ({aspect})")


def _setpoints(setup: LoopSetup) -> list[Signal]:
    """With the widest range that any design accepts. The active one's is checked at a write."""
    inner: dict[str, Signal] = {}
    for loaded in setup.designs.values():
        names = list(loaded.law.options())
        for switches in product((False, True), repeat=len(names)):
            for signal in loaded.law.open_setpoints(dict(zip(names, switches, strict=True))):
                known = inner.get(signal.name, signal)
                low, high = min(known.low, signal.low), max(known.high, signal.high)
                inner[signal.name] = replace(signal, low=low, high=high)
    own = setup.setpoints
    if not setup.check_setpoints:
        own = {name: setup.measurements[name] for name in own}
    return [*own.values(), *(signal for name, signal in inner.items() if name not in own)]


def _estimates(setup: LoopSetup) -> Iterable[Signal]:
    laws = [loaded.law for loaded in setup.designs.values()]
    states = (signal for law in laws if law.model and law.observer for signal in law.model.states)
    return {signal.name: signal for signal in states}.values()


def _options(setup: LoopSetup) -> Iterable[str]:
    names = [name for loaded in setup.designs.values() for name in loaded.law.options()]
    return dict.fromkeys([*names, REFERENCE_FILTER] if setup.config.reference_filter_s else names)


def _timing() -> Iterator[Variable]:
    """Counts are Doubles too: a UInt32 would overflow, and many tools cannot show a UInt64."""
    for name in LoopTiming.model_fields:
        unit = "s" if name.endswith("_s") else ""
        yield Variable(
            f"{TIMING}.{name}", DataType.DOUBLE, f"As `timing.{name}` in REST", unit=unit
        )
