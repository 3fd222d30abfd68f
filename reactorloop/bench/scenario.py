"""The scenario file: a start, timed events, and what is expected of the run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, StrictBool, model_validator

from controller_service.config import MAX_LOOPS, RequestedMode
from controller_service.loop.commands import Command
from controller_service.loop.modes import Mode
from plant_emulator.config import InstrumentChanges
from plant_emulator.process.faults import Fault
from reactor_core.errors import BadInputError, CheckFailedError, located, require_known
from reactor_core.files import (
    Count,
    FormatVersion,
    NameOrValues,
    NonNegative,
    Number,
    Positive,
    Schema,
    load_toml,
    parse,
)
from reactorloop.bench.metrics import METRICS
from reactorloop.rigs import find_file, find_rig, is_rig

MAX_SAMPLES = 2_000_000
MAX_EVENTS = 20_000
MAX_EXPECTATIONS = 1000


class ScenarioStart(Schema):
    state: NameOrValues | None = None
    outputs: dict[str, Number] = Field(default_factory=dict)
    setpoints: dict[str, Number] = Field(default_factory=dict)
    parameters: dict[str, Any] = Field(default_factory=dict)
    mode: RequestedMode | None = None
    options: dict[str, StrictBool] = Field(default_factory=dict)
    law: Literal["bumpless", "nominal"] = "bumpless"
    estimates: dict[str, Number] = Field(default_factory=dict)


class Event(Command):
    """An operator's command, a change of the plant, or both."""

    at_s: NonNegative
    loop: str | None = None
    """Of several, the one that is commanded. Set-points and outputs find theirs by name."""
    parameters: dict[str, Number] = Field(default_factory=dict)
    fault: Fault | None = None
    reset_trip: StrictBool = False

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if self.experiment or self.end_experiment:
            raise ValueError("a scenario cannot run an `experiment`; autotune a live loop instead")
        if self.ramp_s and not (self.setpoints or self.parameters):
            raise ValueError("`ramp_s` needs `setpoints` or `parameters` to ramp")
        if not (self.command or self.changes_plant):
            raise ValueError("this event changes nothing")
        return self

    @property
    def changes_plant(self) -> bool:
        return bool(self.parameters or self.fault or self.reset_trip)

    @property
    def command(self) -> Command | None:
        """The controller's part of the event."""
        parts = {key: getattr(self, key) for key in Command.model_fields}
        changes_something = any(part for key, part in parts.items() if key != "ramp_s")
        return Command(**parts) if changes_something else None


def refused(event: Event, reason: object) -> CheckFailedError:
    """For an event that was sound as written, but not in the state that the run had reached."""
    return CheckFailedError(f"the event at {event.at_s:g} s was refused: {reason}")


class Expectation(Schema):
    """Bounds on a metric of a signal, or the actual mode or an alarm throughout a window."""

    metric: str | None = None
    signal: str | None = None
    min: Number | None = None
    max: Number | None = None
    band: Positive | None = None
    mode: Mode | None = None
    alarm: str | None = None
    active: StrictBool = True
    from_s: NonNegative = 0.0
    to_s: Positive | None = None
    design: str | None = None
    """Judge it only when the run starts with this design."""
    loop: str | None = None
    """Whose mode, alarm or set-point. By default of every loop, of any, and of the first."""

    @model_validator(mode="after")
    def _can_be_judged(self) -> Self:
        if self.to_s is not None and self.to_s <= self.from_s:
            raise ValueError("`to_s` must be after `from_s`")
        of_a_metric = (self.metric, self.signal, self.min, self.max, self.band)
        kinds = (any(key is not None for key in of_a_metric), self.mode, self.alarm is not None)
        if sum(map(bool, kinds)) != 1:
            raise ValueError("needs exactly one of `metric`, `mode` and `alarm`")
        if self.alarm is None and not self.active:
            raise ValueError("only an `alarm` takes `active`")
        if kinds[0]:
            if self.metric is None or self.signal is None or self.min is self.max is None:
                raise ValueError("needs `metric`, `signal`, and `min` or `max`")
            require_known("metric", [self.metric], METRICS)
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("`min` must not be above `max`")
        if self.band is not None and self.metric != "settling_s":
            raise ValueError("only `settling_s` takes a `band`")
        return self


class ScenarioFile(InstrumentChanges):
    format: FormatVersion = 1
    description: str = ""
    rig: str | None = None
    loop: str | None = None
    """By default the rig's first."""
    loops: tuple[str, ...] | None = Field(None, min_length=1, max_length=MAX_LOOPS)
    """In place of `loop`: these run together."""
    design: str | None = None
    """Of several loops, for the one that has its signals."""
    designs: dict[str, str] = Field(default_factory=dict)
    """By loop."""
    duration_s: Positive
    delay_samples: Count = Field(0, le=MAX_SAMPLES)
    measurement_delay_samples: Count = Field(0, le=MAX_SAMPLES)
    seed: Count = 0
    noise: dict[str, NonNegative] = Field(default_factory=dict)
    trips: StrictBool = True
    check_setpoints: StrictBool = True
    start: ScenarioStart = ScenarioStart()
    events: tuple[Event, ...] = Field((), max_length=MAX_EVENTS)
    expect: tuple[Expectation, ...] = Field((), max_length=MAX_EXPECTATIONS)

    def expectations_for(self, design: str, *others: str) -> list[Expectation]:
        """For a run that starts with these designs."""
        return [each for each in self.expect if each.design in (None, design, *others)]

    @model_validator(mode="after")
    def _names_its_loops_once(self) -> Self:
        if self.loops and self.loop is not None:
            raise ValueError("give `loop` or `loops`, not both")
        if self.loops and len(set(self.loops)) < len(self.loops):
            raise ValueError("loops: a loop is named twice")
        return self

    @model_validator(mode="after")
    def _stays_within_its_duration(self) -> Self:
        times = [(f"events[{i}].at_s", e.at_s) for i, e in enumerate(self.events, 1)]
        times += [(f"expect[{i}].from_s", e.from_s) for i, e in enumerate(self.expect, 1)]
        for key, time_s in times:
            if time_s >= self.duration_s:
                raise ValueError(
                    f"{key}: {time_s:g} s is not before the end, {self.duration_s:g} s"
                )
        return self


@dataclass(frozen=True)
class Scenario:
    """A scenario file, and the rig that it belongs to."""

    path: Path
    rig: Path
    file: ScenarioFile

    @property
    def name(self) -> str:
        return f"{self.rig.name}/{self.path.stem}"

    def changed(self, **keys: Any) -> "Scenario":
        """A copy with these top-level keys of the file replaced."""
        if not keys:
            return self
        with located(self.path):
            file = parse(ScenarioFile, {**dict(self.file), **keys})
            return Scenario(self.path, _rig_of(self.path, file), file)


def load_scenario(reference: str | Path) -> Scenario:
    """Read a shipped scenario, as `RIG/NAME`, or the user's own, by its path."""
    path = find_file(reference, "scenario", ".toml")
    file = load_toml(ScenarioFile, path)
    with located(path):
        return Scenario(path, _rig_of(path, file), file)


def _rig_of(path: Path, file: ScenarioFile) -> Path:
    folder = path.resolve().parent
    if file.rig is not None:
        with located("rig"):
            return find_rig(file.rig, relative_to=folder)
    if rig := next(filter(is_rig, (folder, folder.parent)), None):
        return rig
    raise BadInputError("rig: is required, since this file is not inside a rig's folder")
