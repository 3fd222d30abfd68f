"""The file `controller.toml`: a list of loops."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from controller_service.tag_map import TagMap
from reactor_core.files import FormatVersion, NonNegative, Number, Positive, Schema, load_toml
from reactor_core.network import check_opcua_url

MAX_LOOPS = 64

RequestedMode = Literal["manual", "auto"]


class SetpointConfig(Schema):
    low: Number
    high: Number
    start: Number | None = None
    """By default the nominal value of the measurement."""
    rate_per_s: Positive | None = None
    """The fastest that the working set-point follows a change."""


class SignalConfig(Schema):
    unit: str = ""
    low: Number
    high: Number
    description: str = ""


class LoopConfig(Schema):
    name: Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_-]{0,63}$")]
    model: str | None = None
    """The plant class that declares the signals. Without one, the next two keys do."""
    measurements: dict[str, SignalConfig] = Field(default_factory=dict)
    outputs: dict[str, SignalConfig] = Field(default_factory=dict)
    design: str
    designs: tuple[str, ...] | None = None
    """Those that an operator may choose from; by default all of the rig's."""
    mode: RequestedMode = "auto"
    setpoints: dict[str, SetpointConfig] = Field(min_length=1)
    safe_outputs: dict[str, Number]
    hold_limit_s: NonNegative
    resume_after_watchdog: bool = True
    reference_filter_s: Positive | None = None
    """Offers the option `reference_filter`: a first-order lag on the set-points."""
    plant_url: Annotated[str, AfterValidator(check_opcua_url)] | None = None
    tags: TagMap | None = None

    @model_validator(mode="after")
    def _declares_its_signals_once(self) -> Self:
        own = (bool(self.measurements), bool(self.outputs))
        if own != (self.model is None, self.model is None):
            raise ValueError("a loop needs either `model`, or both `measurements` and `outputs`")
        return self


class ControllerConfig(Schema):
    format: FormatVersion = 1
    loops: tuple[LoopConfig, ...] = Field(min_length=1, max_length=MAX_LOOPS)

    @model_validator(mode="after")
    def _names_are_unique(self) -> Self:
        names = [loop.name for loop in self.loops]
        if repeated := {name for name in names if names.count(name) > 1}:
            raise ValueError(f"two loops are named {repeated.pop()!r}")
        return self


def load_controller_config(rig_folder: Path) -> ControllerConfig:
    return load_toml(ControllerConfig, rig_folder / "controller.toml")
