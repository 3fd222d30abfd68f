"""All that a process remembers, as plain data. A snapshot stores it, so this is a file format."""

from typing import Annotated, Any

from pydantic import ConfigDict, Field, StrictBool

from plant_emulator.process.faults import ActiveFault
from reactor_core.files import Count, NonNegative, Number, Positive, Schema

_Hex128 = Annotated[str, Field(pattern="^[0-9a-f]{1,32}$")]


class StageMemory(Schema):
    model_config = ConfigDict(allow_inf_nan=True, ser_json_inf_nan="strings")

    numbers: tuple[float, ...]
    """As `Stage.numbers` lists them. Behind a `nan` fault they may be NaN."""
    stream: tuple[_Hex128, _Hex128]
    """The state and increment of its PCG64. As text, since many JSON tools round long integers."""


class PathMemory(Schema):
    streams_begun: Count = Field(lt=2**32)
    faults: tuple[ActiveFault, ...]
    stages: tuple[StageMemory, ...]
    """The standing ones, then one for each fault."""


class WatchdogMemory(Schema):
    timeout_s: Positive
    fed_at_s: Number | None
    """None while it is not armed."""
    tripped: StrictBool


class ProcessMemory(Schema):
    time_s: NonNegative
    simulation: dict[str, Any]
    """The state, with whatever the plant hides."""
    commands: dict[str, Number]
    parameters: dict[str, Number]
    ramps: dict[str, tuple[NonNegative, NonNegative, Number, Number]]
    """Start, duration, origin and target."""
    paths: dict[str, PathMemory]
    watchdog: WatchdogMemory
    trip_reason: str | None
