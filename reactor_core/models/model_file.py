"""What every kind of model file has: its signals, and the class of plant that it defines."""

import functools
import hashlib
import json
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, Self, TypeVar

import tomli_w
from pydantic import Field, create_model, model_validator

from reactor_core.errors import BadInputError, located
from reactor_core.files import FormatVersion, Number, Positive, Schema
from reactor_core.plant import Plant, parameter
from reactor_core.signals import Signal

MAX_SIGNALS = 100
"""Of each group: inputs, disturbances, measurements."""


class ModelSignal(Schema):
    unit: str = ""
    low: Number
    high: Number
    nominal: Number
    description: str = ""


def signals_of(table: Mapping[str, ModelSignal]) -> tuple[Signal, ...]:
    return tuple(
        Signal(name, s.unit, s.low, s.high, s.nominal, s.description) for name, s in table.items()
    )


class ModelFile(Schema):
    """The keys that all kinds share. A kind adds its own, and narrows `kind`."""

    format: FormatVersion = 1
    kind: str
    description: str = ""
    max_step_s: Positive | None = Field(default=None, ge=1e-4, le=3600)
    inputs: Mapping[str, ModelSignal] = Field(max_length=MAX_SIGNALS)
    disturbances: Mapping[str, ModelSignal] = Field(default_factory=dict, max_length=MAX_SIGNALS)
    measurements: Mapping[str, ModelSignal] = Field(max_length=MAX_SIGNALS)

    @model_validator(mode="after")
    def _has_valid_signals(self) -> Self:
        for key in ("inputs", "disturbances", "measurements"):
            with located(key):
                if not signals_of(getattr(self, key)) and key != "disturbances":
                    raise BadInputError("needs at least one signal")
        require_distinct([*self.inputs, *self.disturbances, *self.measurements])
        return self

    def to_toml(self) -> str:
        keys = self.model_dump(mode="json", by_alias=True, exclude_defaults=True)
        return tomli_w.dumps({"format": self.format, "kind": self.kind} | keys)


def require_distinct(names: Iterable[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise BadInputError(f"two signals have the name {', '.join(repeated)}")


class FilePlant(Plant):
    """A plant that a model file defines. `plant_class` makes a subclass for each file."""

    model_file: ClassVar[ModelFile]
    _remake: ClassVar[Callable[[dict[str, float]], "FilePlant"]]

    def fingerprint(self) -> str:
        """SHA-256 of what the file says, whatever its layout, comments and descriptions."""
        content = _without_descriptions(self.model_file.model_dump(exclude_defaults=True))
        return hashlib.sha256(json.dumps(content, default=str).encode()).hexdigest()

    def _definition(self) -> object:
        """Not the class, which each reading of the file makes anew."""
        return self.fingerprint()

    def __reduce__(self) -> tuple[Any, ...]:
        """No module holds the subclass, so a worker process makes it again."""
        return type(self)._remake, (self.model_dump(),)


def _without_descriptions(table: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _without_descriptions(value) if isinstance(value, dict) else value
        for key, value in table.items()
        if not (key == "description" and isinstance(value, str))
    }


FilePlantT = TypeVar("FilePlantT", bound=FilePlant)


def plant_class(
    base: type[FilePlantT], file: ModelFile, parameters: Iterable[Signal] = (), **attributes: Any
) -> type[FilePlantT]:
    """The subclass of `base` with the file's signals, and with these class attributes.

    Its parameters are the file's disturbances, then `parameters`. Unless `attributes` has
    `states`, the measurements stand for them.
    """
    parameters = tuple(parameters)
    fields: dict[str, Any] = {
        s.name: (float, parameter(s.nominal, s.unit, s.low, s.high, s.description))
        for s in (*signals_of(file.disturbances), *parameters)
    }
    taken = {*dir(base), *base.__class_vars__}  # a parameter is an attribute of its plant
    for name in fields:
        if name in taken or name.startswith(("_", "model_")):
            raise BadInputError(f"the name {name!r} is reserved; choose another")
    made = create_model(base.__name__, __base__=base, **fields)
    measurements = signals_of(file.measurements)
    declared = {
        "model_file": file,
        "_remake": functools.partial(_remake, base, file, parameters, attributes),
        "inputs": signals_of(file.inputs),
        "measurements": measurements,
        "states": measurements,
    }
    stated = {"max_step_s": file.max_step_s} if file.max_step_s else {}
    for name, value in (declared | attributes | stated).items():
        setattr(made, name, value)
    return made


def _remake(
    base: type[FilePlant],
    file: ModelFile,
    parameters: tuple[Signal, ...],
    attributes: dict[str, Any],
    values: dict[str, float],
) -> FilePlant:
    return plant_class(base, file, parameters, **attributes)(**values)
