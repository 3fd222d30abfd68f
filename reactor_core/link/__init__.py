"""A connection to a plant or a PLC. It moves raw values, and decides nothing."""

from collections.abc import Collection, Mapping
from typing import NamedTuple, Protocol

from reactor_core.signals import Quality


class Address(NamedTuple):
    """Where one value is on a server."""

    namespace: str
    node: str
    index_: int | None = None
    member: str | None = None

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


Demands = Mapping[Address, tuple[float, float] | None]
"""What will be written where: raw values within a range, or with None a counter that may wrap."""


class Link(Protocol):
    """One session, shared by all that use the plant. A `LinkError` from any call ends it."""

    async def inspect(self, reads: Collection[Address], writes: Demands) -> dict[Address, str]:
        """Look tags up, and say what is wrong with each that cannot be used. The others now can."""

    async def unit(self, address: Address) -> str | None:
        """The engineering unit, if the server states one."""

    async def read(self, addresses: tuple[Address, ...]) -> dict[Address, RawValue]:
        """In one request, and so from one instant, if the server's limits allow it."""

    def read_limit_wall_s(self, addresses: tuple[Address, ...]) -> float:
        """How long that read may take."""

    async def write(self, values: Mapping[Address, float]) -> dict[Address, str]:
        """Likewise in one request. Returns the server's word for each value that it refused."""
