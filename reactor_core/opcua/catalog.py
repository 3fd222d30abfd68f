"""What a server offers, as plain data. A dotted id such as `Sim.States.cA` is also its path."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Self

from reactor_core.access import Role
from reactor_core.signals import Signal

NAMESPACE_INDEX = 2
"""0 is the standard's and 1 the server's own; ours is the only other."""

MAX_TEXT_LENGTH = 4096

Value = float | bool | str | list[float]
Status = int
"""One of `asyncua.ua.StatusCodes`."""


class DataType(StrEnum):
    """Each is named as in OPC UA."""

    DOUBLE = "Double"
    BOOLEAN = "Boolean"
    STRING = "String"
    STATE = "UInt32"
    """The number of one of a tag's `states`."""


@dataclass(frozen=True, slots=True)
class Variable:
    id: str
    type: DataType
    description: str
    writer: Role | None = None
    """The least role that may write it. None makes it read-only."""
    unit: str = ""
    limits: tuple[float, float] | None = None
    """The engineering range. It makes the tag an analog item, and bounds what may be written."""
    is_array: bool = False
    states: tuple[str, ...] = ()
    """The names of the values 0, 1, … They make the tag a multi-state item."""
    has_history: bool = False

    def __post_init__(self) -> None:
        if self.is_array and (self.writable or self.type is not DataType.DOUBLE):
            raise ValueError(f"{self.id}: an array tag holds numbers and is read-only")

    @property
    def writable(self) -> bool:
        return self.writer is not None

    @property
    def is_urgent(self) -> bool:
        """Whether subscribers hear of it at once. The other numbers change all the time."""
        return self.writable or self.type is not DataType.DOUBLE

    @classmethod
    def analog(
        cls,
        tag_id: str,
        signal: Signal,
        *,
        writer: Role | None = None,
        is_array: bool = False,
        has_history: bool = False,
    ) -> Self:
        return cls(
            tag_id,
            DataType.DOUBLE,
            signal.description or signal.name,
            writer,
            signal.unit,
            (signal.low, signal.high),
            is_array,
            has_history=has_history,
        )


@dataclass(frozen=True, slots=True)
class Argument:
    name: str
    type: DataType
    description: str
    longest: int = MAX_TEXT_LENGTH
    """Of a text, in characters."""


@dataclass(frozen=True, slots=True)
class Method:
    id: str
    description: str
    arguments: tuple[Argument, ...] = ()
    folders: tuple[str, ...] = ()
    """The objects that it can be called on, if not the one that its id says."""
    caller: Role = Role.ENGINEER
    """The least role that may call it."""
    result: Argument | None = None

    @property
    def owners(self) -> tuple[str, ...]:
        return self.folders or (self.id.rpartition(".")[0],)


@dataclass(frozen=True, slots=True)
class Catalog:
    """Everything in one server's namespace."""

    name: str
    namespace: str
    tags: tuple[Variable, ...]
    methods: tuple[Method, ...] = ()
    conditions: tuple[str, ...] = ()
    """The ids of alarms that clients can acknowledge. The first part of each is its source."""
    tick_wall_s: float = 0.0
    """How often subscribers hear of the tags that are not urgent."""
