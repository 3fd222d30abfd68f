"""What a guarded server asks of the service behind it. Every call is made on the event loop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from reactor_core.access import User
from reactor_core.errors import ReactorLoopError
from reactor_core.opcua.tags import Value

Status = int
"""One of `asyncua.ua.StatusCodes`."""


@dataclass(frozen=True, eq=False)
class Client:
    """One session. It equals only itself."""

    host: str
    port: int
    user: User

    def __str__(self) -> str:
        return f"{self.user.name} at {self.host}:{self.port}"


class WriteRequest(NamedTuple):
    """The items of one Write that name our tags, by tag id."""

    client: Client
    values: Mapping[str, Value]
    """Those that passed the guard: of the tag's type, finite and within its limits."""
    is_intact: bool
    """Whether every item of the request passed."""
    refused: Mapping[str, Status]
    reasons: Mapping[str, str]
    """For each tag in `refused`, in words."""


class CallRefusedError(ReactorLoopError):
    def __init__(self, status: Status, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class Handler(Protocol):
    async def before_read(self) -> None:
        """Bring the tags up to date. The Read is answered from them with nothing in between."""

    async def write(self, request: WriteRequest) -> Mapping[str, Status]:
        """Act on a request, and return the values refused. The server stores the others."""

    async def call(self, client: Client, method_id: str, arguments: Sequence[Value]) -> None:
        """Run a method, or raise CallRefusedError. A BadInputError is BadInvalidArgument."""

    def disconnected(self, client: Client) -> None:
        """The session or its connection has ended. A session may come back, and end again."""
