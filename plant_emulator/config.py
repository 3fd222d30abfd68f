"""The file `plant.toml`: which reactor to emulate, how it starts and what keeps it safe."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, StrictBool, model_validator

from reactor_core.errors import BadInputError, located, require_known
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
from reactor_core.models.building import build_plant
from reactor_core.numerics import Array
from reactor_core.plant import Plant
from reactor_core.signals import by_name, check_values, nominal_values

MIN_SPEED = 1e-3
MAX_SPEED = 1e4
Speed = Annotated[Number, Field(ge=MIN_SPEED, le=MAX_SPEED)]


class Trip(Schema):
    """A limit on the true value of a state or measurement. Past it, the safe inputs latch."""

    signal: str
    above: Number | None = None
    below: Number | None = None

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.above is None and self.below is None:
            raise ValueError("a trip needs `above` or `below`")
        return self

    def reason(self, value: float) -> str | None:
        """Why this value trips, if it does."""
        if self.above is not None and value > self.above:
            return f"{self.signal} rose above {self.above:g}"
        if self.below is not None and value < self.below:
            return f"{self.signal} fell below {self.below:g}"
        return None


class SensorConfig(Schema):
    """How a sensor falls short all the time. Sizes are in the unit of its signal."""

    lag_s: NonNegative = 0.0
    bias: Number = 0.0
    quantization: NonNegative = 0.0


class ActuatorConfig(Schema):
    """Likewise for an actuator."""

    bias: Number = 0.0
    backlash: NonNegative = 0.0
    stiction: NonNegative = 0.0
    rate_limit_per_s: NonNegative = 0.0
    lag_s: NonNegative = 0.0


class InstrumentChanges(Schema):
    """Keys of `plant.toml` that a run may replace. Whatever is left out stays as it is there."""

    command_delay_s: NonNegative | None = None
    measurement_delay_s: NonNegative | None = None
    sensors: dict[str, SensorConfig] = Field(default_factory=dict)
    actuators: dict[str, ActuatorConfig] = Field(default_factory=dict)
    """Each replaces that instrument's whole table."""


class PlantStart(Schema):
    state: NameOrValues = "nominal"
    inputs: dict[str, Number] = Field(default_factory=dict)


class PlantConfig(Schema):
    format: FormatVersion = 1
    description: str = ""
    model: str
    parameters: dict[str, Any] = Field(default_factory=dict)
    start: PlantStart = PlantStart()
    speed: Speed = 1.0
    seed: Count = 0
    noise: dict[str, NonNegative] = Field(default_factory=dict)
    """Standard deviations, by measurement."""
    command_delay_s: NonNegative = 0.0
    measurement_delay_s: NonNegative = 0.0
    sensors: dict[str, SensorConfig] = Field(default_factory=dict)
    actuators: dict[str, ActuatorConfig] = Field(default_factory=dict)
    safe_inputs: dict[str, Number]
    watchdog_s: Positive
    modbus_feeds_watchdog: StrictBool = False
    """Every write of a Modbus master counts as a heartbeat."""
    trips: tuple[Trip, ...] = ()

    def sensor_stages(self, name: str) -> dict[str, float]:
        """The size of each standing effect, by its kind of fault, from the plant to the reading."""
        own = self.sensors.get(name, SensorConfig())
        return {
            "lag": own.lag_s,
            "delay": self.measurement_delay_s,
            "bias": own.bias,
            "noise": self.noise.get(name, 0.0),
            "quantization": own.quantization,
        }

    def actuator_stages(self, name: str) -> dict[str, float]:
        """Likewise, from the command to the plant."""
        own = self.actuators.get(name, ActuatorConfig())
        return {
            "delay": self.command_delay_s,
            "bias": own.bias,
            "backlash": own.backlash,
            "stiction": own.stiction,
            "rate_limit": own.rate_limit_per_s,
            "lag": own.lag_s,
        }


class RunStart(InstrumentChanges):
    """How one run differs from `plant.toml`. Whatever is left out stays as it is there."""

    state: NameOrValues | None = None
    inputs: dict[str, Number] = Field(default_factory=dict)
    parameters: dict[str, Any] = Field(default_factory=dict)
    seed: Count | None = None
    noise: dict[str, NonNegative] | None = None
    trips: StrictBool = True


@dataclass(frozen=True)
class PlantSetup:
    """A configuration that has been checked against the plant it names."""

    config: PlantConfig
    plant: Plant
    start_state: Array
    start_inputs: dict[str, float]
    folder: Path | None = None
    """The rig's."""


def set_up_plant(config: PlantConfig, folder: Path | None = None) -> PlantSetup:
    return _checked(config, build_plant(config.model, config.parameters, folder), folder)


def start_anew(setup: PlantSetup, start: RunStart) -> PlantSetup:
    config = setup.config
    state = config.start.state if start.state is None else start.state
    if isinstance(state, dict):
        state = setup.plant.state_values(setup.start_state) | state
    changes = {
        "start": PlantStart(state=state, inputs=config.start.inputs | start.inputs),
        "parameters": config.parameters | start.parameters,
        "seed": config.seed if start.seed is None else start.seed,
        "noise": config.noise if start.noise is None else start.noise,
        "trips": config.trips if start.trips else (),
        "sensors": config.sensors | start.sensors,
        "actuators": config.actuators | start.actuators,
        **start.model_dump(include={"command_delay_s", "measurement_delay_s"}, exclude_none=True),
    }
    config = config.model_copy(update=changes)
    with located("start.parameters"):
        require_known("parameter", start.parameters, type(setup.plant).model_fields)
        plant = parse(type(setup.plant), config.parameters)
    return _checked(config, plant, setup.folder)


def _checked(config: PlantConfig, plant: Plant, folder: Path | None) -> PlantSetup:
    with located("noise"):
        require_known("measurement", config.noise, by_name(plant.measurements))
    with located("sensors"):
        require_known("measurement", config.sensors, by_name(plant.measurements))
    with located("actuators"):
        require_known("input", config.actuators, by_name(plant.inputs))
    with located("safe_inputs"):
        check_values("input", config.safe_inputs, plant.inputs)
        if missing := [name for name in by_name(plant.inputs) if name not in config.safe_inputs]:
            raise BadInputError(f"no safe value for {', '.join(missing)}")
    with located("trips"):
        watched = by_name(plant.states + plant.measurements)
        require_known("signal", (trip.signal for trip in config.trips), watched)
    with located("start"):
        check_values("input", config.start.inputs, plant.inputs)
        state = _start_state(plant, config.start.state)
    inputs = nominal_values(plant.inputs) | config.start.inputs
    return PlantSetup(config, plant, state, inputs, folder)


def load_plant(rig_folder: Path) -> PlantSetup:
    path = rig_folder / "plant.toml"
    config = load_toml(PlantConfig, path)
    with located(path):
        return set_up_plant(config, rig_folder)


def _start_state(plant: Plant, state: str | dict[str, float]) -> Array:
    if isinstance(state, dict):
        return plant.state_from(state)
    named = plant.named_states()
    require_known("state", [state], named)
    return named[state]
