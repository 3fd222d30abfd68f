"""A connection to a plant or a PLC. It moves raw values, and decides nothing."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, Protocol

from reactor_core.registers import Register
from reactor_core.signals import Quality


class Address(NamedTuple):
    """Where one value is on a server."""

    namespace: str
    """A URI, or over Modbus the unit id."""
    node: str
    index_: int | None = None
    member: str | None = None
    register: Register | None = None
    """Over Modbus, what `node` names."""

    @property
    def cells(self) -> list["Address"]:
        """What a write here replaces. Two addresses collide if they have one in common."""
        if self.register is None:
            return [self]
        return [Address(self.namespace, f"{self.register.table}:{n}") for n in self.register.span]

    def __str__(self) -> str:
        element = "" if self.index_ is None else f"[{self.index_}]"
        return self.node + element + (f".{self.member}" if self.member else "")


class RawValue(NamedTuple):
    """As the server gave it: a number, a flag, a text or anything else."""

    value: object
    quality: Quality = Quality.GOOD
    status: str = "Good"
    """The server's own word for the quality."""
    stamp: object = None
    """Changes with the source's timestamp."""


Demands = Mapping[Address, tuple[float, ...] | None]
"""What will be written where: the raw values at the two ends of a range, and any others that the
tag must hold; `FLAG`; or None, for a counter that may wrap."""

FLAG = (False, True)
"""The one demand that a Boolean meets."""


def misfit(kind: str, demand: tuple[float, ...], holds: Callable[[float], bool]) -> str:
    """Why a tag of this kind does not meet a demand."""
    if not all(map(holds, demand[:2])):
        return f"it is {kind} and cannot hold {demand[0]:g} to {demand[1]:g}, so check its scale"
    other = next(raw for raw in demand if not holds(raw))
    hint = "give" if math.isnan(other) else "change"
    return f"it is {kind} and cannot hold {other:g}, so {hint} its `bad_value`"


class Link(Protocol):
    """One session, shared by all that use the plant. A `LinkError` from any call ends it."""

    async def inspect(self, reads: Collection[Address], writes: Demands) -> dict[Address, str]:
        """Look tags up, and say what is wrong with each that cannot be used. The others now can."""

    async def unit(self, address: Address) -> str | None:
        """The engineering unit, if the server states one."""

    async def read(self, addresses: tuple[Address, ...]) -> dict[Address, RawValue]:
        """In one request, and so from one instant, if the server's limits allow it."""

    def read_requests(self, addresses: tuple[Address, ...]) -> int:
        """How many that read takes."""

    async def write(self, values: Mapping[Address, float]) -> dict[Address, str]:
        """Likewise, or else the last value last. Each is the nearest that its tag's type holds.

        Returns the server's word for each value that it refused.
        """

    async def call(self, owner: Address, method: Address) -> str | None:
        """Run a method that has no arguments. Returns the server's word if it refused."""
