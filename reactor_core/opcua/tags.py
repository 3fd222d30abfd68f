"""What a server offers, as plain data. A dotted id such as `Sim.States.cA` is also its path."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Self

from reactor_core.signals import Signal

Value = float | bool | str | list[float]


class DataType(StrEnum):
    """Each is named as in OPC UA."""

    DOUBLE = "Double"
    BOOLEAN = "Boolean"
    STRING = "String"


@dataclass(frozen=True, slots=True)
class Tag:
    id: str
    type: DataType
    description: str
    writable: bool = False
    unit: str = ""
    limits: tuple[float, float] | None = None
    """The engineering range. It makes the tag an analog item, and bounds what may be written."""
    is_array: bool = False

    def __post_init__(self) -> None:
        if self.is_array and (self.writable or self.type is not DataType.DOUBLE):
            raise ValueError(f"{self.id}: an array tag holds numbers and is read-only")

    @classmethod
    def analog(
        cls, tag_id: str, signal: Signal, *, writable: bool = False, is_array: bool = False
    ) -> Self:
        description, limits = signal.description or signal.name, (signal.low, signal.high)
        return cls(tag_id, DataType.DOUBLE, description, writable, signal.unit, limits, is_array)


@dataclass(frozen=True, slots=True)
class Argument:
    name: str
    type: DataType
    description: str


@dataclass(frozen=True, slots=True)
class Method:
    id: str
    description: str
    arguments: tuple[Argument, ...] = ()
    folder: str | None = None
    """Where it is listed, if not where its id says."""


@dataclass(frozen=True, slots=True)
class Catalog:
    """Everything in one server's namespace."""

    name: str
    namespace: str
    tags: tuple[Tag, ...]
    methods: tuple[Method, ...] = ()
