"""One instant of the emulator, as the console shows it."""

import hashlib
import math
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any, Literal, Self

from pydantic import BaseModel, Field

from plant_emulator.description import PlantDescription
from plant_emulator.process.faults import ActiveFault
from reactor_core.access import Role
from reactor_core.opcua import plant_tags as ids
from reactorloop.emulator.remote import Remote, faults_in

Condition = Literal["running", "paused", "watchdog", "tripped", "failed", "offline"]
Numbers = dict[str, float | None]

_STATUS_TAGS = {
    "run": ids.RUN_ID,
    "time_s": ids.TIME,
    "speed": ids.SPEED,
    "lag_wall_s": ids.LAG,
    "trip_reason": ids.TRIP_REASON,
    "watchdog_armed": ids.WATCHDOG_ARMED,
    "watchdog_tripped": ids.WATCHDOG_TRIPPED,
    "owner": ids.OWNER,
    "last_writer": ids.LAST_WRITER,
    "last_write_s": ids.LAST_WRITE,
    "journal_length": ids.JOURNAL_LENGTH,
}


class SensorReading(BaseModel):
    value: float | None
    quality: Literal["good", "bad", "NaN"] = Field(description="`NaN` has a Good status.")


class EmulatorState(BaseModel):
    """While the emulator is `offline`, nothing else is known."""

    condition: Condition = "offline"
    reason: str | None = Field(default=None, description="Why it is offline.")
    utc: datetime = Field(default_factory=lambda: datetime.now(UTC))
    role: Role | None = Field(default=None, description="That of the console's own login.")
    plant_sha256: str | None = Field(default=None, description="Changes with `/plant`.")
    run: str | None = None
    time_s: float | None = None
    speed: float | None = None
    lag_wall_s: float | None = None
    trip_reason: str | None = None
    watchdog_armed: bool | None = None
    watchdog_tripped: bool | None = None
    owner: str | None = Field(default=None, description="Who holds the inputs by a heartbeat.")
    last_writer: str | None = None
    last_write_s: float | None = None
    journal_length: int | None = None
    measurements: dict[str, SensorReading] = {}
    true_values: Numbers = {}
    outputs: Numbers = Field(default={}, description="What the controller commands.")
    applied: Numbers = {}
    parameters: Numbers = {}
    states: Numbers = {}
    profiles: dict[str, list[float] | None] = Field(default={}, exclude=True)
    faults: list[ActiveFault] = []

    def row(self) -> dict[str, Any]:
        """For trends, with the names of a scenario's columns."""
        row = self.model_dump(mode="json", include={"utc", "run", "time_s", "condition"})
        for name, reading in self.measurements.items():
            row |= {f"pv.{name}": reading.value, f"quality.{name}": reading.quality}
        groups = {"true": self.true_values, "out": self.outputs, "applied": self.applied}
        return row | {f"{key}.{n}": v for key, group in groups.items() for n, v in group.items()}


class KnownPlant(BaseModel):
    description: PlantDescription
    sha256: str

    @classmethod
    def of(cls, description: PlantDescription) -> Self:
        digest = hashlib.sha256(description.model_dump_json().encode())
        return cls(description=description, sha256=digest.hexdigest())


async def read_state(remote: Remote, known: KnownPlant, role: Role) -> EmulatorState:
    plant = known.description
    groups = {
        "measurements": {s.name: ids.measurement(s.name) for s in plant.measurements},
        "true_values": {s.name: ids.true_value(s.name) for s in plant.measurements},
        "outputs": {s.name: ids.command(s.name) for s in plant.inputs},
        "applied": {s.name: ids.applied(s.name) for s in plant.inputs},
        "parameters": {s.name: ids.parameter(s.name) for s in plant.parameters},
        "states": {s.name: ids.state(s.name) for s in plant.states},
        "profiles": {s.name: ids.profile(s.name) for s in plant.profiles},
    }
    tags = [ids.FAULTS, *_STATUS_TAGS.values(), *(t for g in groups.values() for t in g.values())]
    read = dict(zip(tags, await remote.values(*tags), strict=True))
    found: dict[str, Any] = {
        key: None if read[tag] == "" else read[tag] for key, tag in _STATUS_TAGS.items()
    }
    for key, group in groups.items():
        found[key] = {name: read[tag] for name, tag in group.items()}
    found["measurements"] = {name: _reading(v) for name, v in found["measurements"].items()}
    condition = _condition(found, found["true_values"].values())
    return EmulatorState(
        condition=condition,
        role=role,
        plant_sha256=known.sha256,
        faults=faults_in(read[ids.FAULTS]),
        **found,
    )


def _reading(value: float | None) -> SensorReading:
    if value is None:
        return SensorReading(value=None, quality="bad")
    if math.isfinite(value):
        return SensorReading(value=value, quality="good")
    return SensorReading(value=None, quality="NaN")


def _condition(found: dict[str, Any], true_values: Iterable[float | None]) -> Condition:
    """The gravest that holds."""
    if None in true_values:
        return "failed"
    if found["trip_reason"]:
        return "tripped"
    if found["watchdog_tripped"]:
        return "watchdog"
    return "running" if found["speed"] else "paused"
