"""What a guarded server asks of the service behind it. Every call is made on the event loop."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

from asyncua import ua
from typing_extensions import override

from reactor_core.access import Role, User
from reactor_core.errors import ReactorLoopError
from reactor_core.opcua.catalog import Status, Value

if TYPE_CHECKING:
    from reactor_core.opcua.server.monitoring import MonitoredItems


@dataclass(frozen=True, eq=False)
class Client:
    """One session. It equals only itself."""

    host: str
    port: int
    user: User
    application: str = ""
    """What the client calls itself. Nothing proves it."""

    @override
    def __str__(self) -> str:
        named = f" ({self.application})" if self.application else ""
        return f"{self.user.name} at {self.host}:{self.port}{named}"


class WriteRequest(NamedTuple):
    """The items of one Write that name our tags, by tag id."""

    client: Client
    values: Mapping[str, Value]
    """Those that passed the guard: of the tag's type, finite and within its limits.

    Pass a number through `snapped` before judging it against any other limit.
    """
    is_intact: bool
    """Whether every item of the request passed."""
    refused: Mapping[str, Status]
    reasons: Mapping[str, str]
    """For each tag in `refused`, in words."""
    offered: Mapping[str, object]
    """For each of them too, the value as it came."""


class CallRefusedError(ReactorLoopError):
    def __init__(self, status: Status, reason: str) -> None:
        super().__init__(reason)
        self.status = status


class Handler(Protocol):
    """Derive from it to offer no history and none of the standard's methods."""

    standard_methods: Mapping[ua.NodeId, Role] = {}
    """Those that `call_standard` carries out, each with the role that it requires."""
    writes_items_in_turn: bool = False
    """Whether each item of a Write is a request of its own, so that a tag may come twice."""

    async def before_read(self, tag_ids: Sequence[str]) -> None:
        """Bring these tags up to date. The Read is answered from them with nothing in between."""

    async def write(self, request: WriteRequest) -> Mapping[str, Status]:
        """Act on a request, and return the values refused. The server stores the others."""

    async def call(
        self, client: Client, method_id: str, arguments: Sequence[Value]
    ) -> Value | None:
        """Run a method and return its result, if it declares one, or raise CallRefusedError.

        A BadInputError is BadInvalidArgument.
        """

    def disconnected(self, client: Client) -> None:
        """The session or its connection has ended. A session may come back, and end again."""

    async def read_history(self, params: ua.HistoryReadParameters) -> list[ua.HistoryReadResult]:
        status = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadHistoryOperationUnsupported))
        return [ua.HistoryReadResult(status) for _ in params.NodesToRead]

    async def call_standard(
        self, client: Client, request: ua.CallMethodRequest, own: Mapping[int, "MonitoredItems"]
    ) -> Status:
        """`own` has the caller's subscriptions, by id."""
        return ua.StatusCodes.BadMethodInvalid
