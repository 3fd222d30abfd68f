"""Faults of sensors and actuators, as a scenario or a client writes them."""

import math
from collections.abc import Collection
from typing import Self

from pydantic import StrictBool, model_validator

from reactor_core.errors import require_known
from reactor_core.files import Number, Positive, Schema
from reactor_core.plant import Plant
from reactor_core.signals import by_name

SENSOR_FAULTS = ("noise", "bias", "drift", "stuck", "delay", "lag", "quantization", "bad", "nan")
ACTUATOR_FAULTS = ("stuck", "delay", "lag", "rate_limit", "stiction", "backlash", "bias")

_SIZE_KEYS = {
    "noise": "std",
    "bias": "offset",
    "drift": "rate_per_s",
    "delay": "delay_s",
    "lag": "time_constant_s",
    "rate_limit": "rate_per_s",
    "stiction": "band",
    "backlash": "band",
    "quantization": "resolution",
}


class Fault(Schema):
    """One fault on a measurement or an input. Sizes are in the unit of the signal."""

    signal: str
    kind: str
    for_s: Positive | None = None
    """How long it lasts. Without it, until faults are cleared."""
    std: Positive | None = None
    offset: Number | None = None
    rate_per_s: Number | None = None
    delay_s: Positive | None = None
    time_constant_s: Positive | None = None
    band: Positive | None = None
    resolution: Positive | None = None
    outlasts_trip: StrictBool = False
    """The safe inputs pass through this fault of an actuator too, where they bypass others."""

    @model_validator(mode="after")
    def _has_the_size_of_its_kind(self) -> Self:
        require_known("fault kind", [self.kind], dict.fromkeys(SENSOR_FAULTS + ACTUATOR_FAULTS))
        wanted = _SIZE_KEYS.get(self.kind)
        for key in _SIZE_KEYS.values():
            if (getattr(self, key) is None) == (key == wanted):
                verb = "needs" if key == wanted else "takes no"
                raise ValueError(f"a {self.kind} fault {verb} `{key}`")
        if self.kind == "rate_limit" and self.size <= 0:
            raise ValueError("a rate limit must be above 0")
        return self

    @property
    def size(self) -> float:
        """The one number that this kind takes, or 0 if it takes none."""
        key = _SIZE_KEYS.get(self.kind)
        return 0.0 if key is None else float(getattr(self, key))

    def __str__(self) -> str:
        size = f", {_SIZE_KEYS[self.kind]} = {self.size:g}" if self.kind in _SIZE_KEYS else ""
        return f"{self.signal} {self.kind}{size}" + (", outlasts a trip" * self.outlasts_trip)

    def check_against(self, plant: Plant) -> None:
        self.check_signal(by_name(plant.measurements), by_name(plant.inputs))

    def check_signal(self, measurements: Collection[str], inputs: Collection[str]) -> None:
        require_known("signal", [self.signal], [*measurements, *inputs])
        if self.signal in measurements:
            require_known("sensor fault", [self.kind], SENSOR_FAULTS)
        else:
            require_known("actuator fault", [self.kind], ACTUATOR_FAULTS)


def keys_of(kind: str, *, of_sensor: bool) -> dict[str, bool | None]:
    """What a form asks for once signal and kind are chosen, with the defaults. The size first."""
    unused = {"signal", "kind", *_SIZE_KEYS.values(), *(["outlasts_trip"] if of_sensor else [])}
    size = {_SIZE_KEYS[kind]: None} if kind in _SIZE_KEYS else {}
    return size | {k: field.default for k, field in Fault.model_fields.items() if k not in unused}


class ActiveFault(Schema):
    fault: Fault
    since_s: Number

    @property
    def until_s(self) -> float:
        return self.since_s + (self.fault.for_s or math.inf)
