"""The file `controller.toml`: a list of loops, each with its signals, tags and alarms."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, StrictBool, model_validator

from reactor_core.errors import BadInputError
from reactor_core.files import FormatVersion, NonNegative, Number, Positive, Schema, load_toml
from reactor_core.link.tags import ServerTags, Tag
from reactor_core.opcua import plant_tags
from reactor_core.system.network import check_link_url, is_modbus_url

FLAGS = ("trip", "watchdog_tripped", "remote")
"""The status tags that are true unless they are zero."""

MAX_LOOPS = 1000
MAX_ALARMS = 256

RequestedMode = Literal["manual", "auto"]
Priority = Literal["low", "medium", "high", "critical"]


class TagMap(ServerTags):
    measurements: dict[str, Tag]
    outputs: dict[str, Tag]
    applied: dict[str, Tag] = Field(default_factory=dict)
    """Read-backs. An output without one is read back from its own node."""
    stale_after_wall_s: Positive | None = None
    """A measurement whose source timestamp stands still for this long is stale.

    Off by default, because many servers stamp a value only when it changes.
    """
    counter: Tag | None = None
    """Changes while the PLC's program runs. It stands in for the timestamps, which Modbus lacks."""
    # A real PLC has few of these, or none.
    time: Tag | None = None
    speed: Tag | None = None
    run_id: Tag | None = None
    trip: Tag | None = None
    trip_reason: Tag | None = None
    trip_reset: Tag | None = None
    """A flag that is pulsed when an operator resets the trip."""
    heartbeat: Tag | None = None
    watchdog_tripped: Tag | None = None
    remote: Tag | None = None
    """True while the PLC uses our outputs."""

    @property
    def status(self) -> dict[str, Tag]:
        """What is read besides the signals, by key."""
        keys = ("time", "speed", "run_id", "trip_reason", "counter", *FLAGS)
        return {key: tag for key in keys if (tag := getattr(self, key))}

    @property
    def can_reset_trip(self) -> bool:
        """The emulator needs no flag: it has a method."""
        return self.trip_reset is not None or self.namespace == plant_tags.NAMESPACE

    def read_tags(self) -> list[Tag]:
        return [*self.measurements.values(), *self.applied.values(), *self.status.values()]

    def written_tags(self) -> list[Tag]:
        return [tag for tag in (*self.outputs.values(), self.heartbeat, self.trip_reset) if tag]


def emulator_tags(measurements: Iterable[str], outputs: Iterable[str]) -> TagMap:
    def tag(tag_id: str) -> Tag:
        return Tag(node=f"s={tag_id}")

    outputs = list(outputs)
    return TagMap(
        namespace=plant_tags.NAMESPACE,
        measurements={name: tag(plant_tags.measurement(name)) for name in measurements},
        outputs={name: tag(plant_tags.command(name)) for name in outputs},
        applied={name: tag(plant_tags.applied(name)) for name in outputs},
        time=tag(plant_tags.TIME),
        speed=tag(plant_tags.SPEED),
        run_id=tag(plant_tags.RUN_ID),
        trip=tag(plant_tags.TRIP),
        trip_reason=tag(plant_tags.TRIP_REASON),
        heartbeat=tag(plant_tags.HEARTBEAT),
        watchdog_tripped=tag(plant_tags.WATCHDOG_TRIPPED),
    )


def _loop_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_-]{0,63}", name):
        raise ValueError("must start with a letter, and have at most 64 letters, digits, _ and -")
    return name


class SetpointConfig(Schema):
    low: Number
    high: Number
    start: Number | None = None
    """By default the nominal value of the measurement."""
    rate_per_s: Positive | None = None
    """The fastest that the working set-point follows a change."""
    track: StrictBool = False
    """In manual and tracking, follow the measurement, so that auto begins with no error."""


class SignalConfig(Schema):
    unit: str = ""
    low: Number
    high: Number
    description: str = ""


class AlarmConfig(Schema):
    """A limit or a deviation; the other kinds retune an alarm that exists."""

    signal: str
    kind: Literal["high", "low", "deviation", "bad", "saturated", "not_following"]
    limit: Number | None = None
    label: Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]{0,31}$")] | None = None
    """Ends the id, after the signal and the kind, so that one signal can have two high limits."""
    priority: Priority | None = None
    message: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    deadband: NonNegative | None = None
    delay_s: NonNegative | None = None

    @property
    def alarm_id(self) -> str:
        return "_".join(part for part in (self.signal, self.kind, self.label) if part)

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        if self.kind in ("bad", "saturated"):
            if self.limit is not None or self.label is not None:
                raise ValueError(f"an alarm of the kind {self.kind} has no `limit` or `label`")
        elif self.kind == "not_following" and self.label is not None:
            raise ValueError("an alarm of the kind not_following has no `label`")
        elif self.limit is None:
            if self.kind != "not_following":
                raise ValueError(f"an alarm of the kind {self.kind} needs a `limit`")
        elif self.kind not in ("high", "low") and self.limit <= (self.deadband or 0.0):
            raise ValueError("the `limit` of a deviation must be above 0 and above its `deadband`")
        return self


class HistoryConfig(Schema):
    max_age_days: Annotated[Positive, Field(le=36500)] = 30.0
    max_size_mb: Annotated[Number, Field(ge=1, le=1e9)] = 2000.0
    keep_free_mb: NonNegative = 50.0
    """Samples leave this much of the disk to settings and events."""


class LoopConfig(Schema):
    name: Annotated[str, AfterValidator(_loop_name)]
    model: str | None = None
    """The class or the model file that declares the signals. Without one, the next two keys do."""
    measurements: dict[str, SignalConfig] = Field(default_factory=dict)
    outputs: dict[str, SignalConfig] = Field(default_factory=dict)
    design: str
    designs: tuple[str, ...] | None = None
    """Those that an operator may choose from; by default all of the rig's."""
    fallback: str | None = None
    """The design that takes over when the active law or its observer fails."""
    mode: RequestedMode = "auto"
    setpoints: dict[str, SetpointConfig] = Field(min_length=1)
    safe_outputs: dict[str, Number]
    output_rate_per_s: dict[str, Positive] = Field(default_factory=dict)
    """The fastest that a law may move an output. Manual and failsafe are not limited."""
    hold_limit_s: NonNegative
    resume_after_watchdog: bool = True
    reference_filter_s: Positive | None = None
    """Offers the option `reference_filter`: a first-order lag on the set-points."""
    plant_url: Annotated[str, AfterValidator(check_link_url)] | None = None
    timeout_wall_s: Annotated[Number, Field(ge=0.05, le=60)] = 1.0
    """For one request. Loops that share a plant share the longest of theirs."""
    tags: TagMap | None = None
    alarms: tuple[AlarmConfig, ...] = Field(default=(), max_length=MAX_ALARMS)

    @model_validator(mode="after")
    def _declares_its_signals_once(self) -> Self:
        own = (bool(self.measurements), bool(self.outputs))
        if own != (self.model is None, self.model is None):
            raise ValueError("a loop needs either `model`, or both `measurements` and `outputs`")
        return self

    @model_validator(mode="after")
    def _has_tags_for_its_plant(self) -> Self:
        if self.plant_url:
            self.require_tags_for(self.plant_url)
        return self

    def require_tags_for(self, plant_url: str) -> None:
        if self.tags:
            self.tags.require_protocol_of(plant_url)
        elif is_modbus_url(plant_url):
            raise BadInputError(f"{plant_url} needs `tags` that say which register holds what")


class ControllerConfig(Schema):
    format: FormatVersion = 1
    loops: tuple[LoopConfig, ...] = Field(min_length=1, max_length=MAX_LOOPS)
    history: HistoryConfig = Field(default_factory=HistoryConfig)

    @model_validator(mode="after")
    def _names_are_unique(self) -> Self:
        names = [loop.name for loop in self.loops]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise ValueError(f"two loops are named {repeated.pop()!r}")
        return self


def load_controller_config(rig_folder: Path) -> ControllerConfig:
    return load_toml(ControllerConfig, rig_folder / "controller.toml")
