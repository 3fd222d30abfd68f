"""An emulator as its OPC UA clients see it. Every failure is one of our errors."""

import asyncio
import contextlib
import json
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

from asyncua import Client, ua

from plant_emulator.description import PlantDescription
from plant_emulator.journal import JournalEntry
from plant_emulator.process.faults import ActiveFault
from reactor_core.access import PlantCredentials, Role
from reactor_core.errors import BadInputError, CheckFailedError, LinkError, located
from reactor_core.files import parse, parse_json
from reactor_core.opcua import plant_tags as ids
from reactor_core.opcua.client import Connector, link_errors
from reactor_core.signals import Signal
from reactor_core.system.network import check_opcua_url
from reactorloop.emulator.blocking import run_to_end
from reactorloop.emulator.login import current_login

T = TypeVar("T")

ANSWER_TIMEOUT_WALL_S = 300.0
"""How long the bench waits for any one answer. On a busy machine a start takes minutes."""
_KEEP_ALIVE_WALL_S = 10.0
_LONGEST_SHOWN = 200
_LOGIN_ADVICE = {
    "BadSecurityPolicyRejected": "it is secured; add --login with the folder of a user's handout",
    "BadSecurityChecksFailed": "it has other credentials than those given, or none",
    "BadCertificateUntrusted": "the handout is not that of one of its users",
}


class RefusedError(CheckFailedError):
    """The emulator has answered with a Bad status."""

    def __init__(self, what: str, status: ua.StatusCode, reason: str | None) -> None:
        message = f"the emulator refused {what}: {status.name}"
        self.is_untimely = bool(status.value == ua.StatusCodes.BadInvalidState)
        """It is sound, but not in the state that the plant is in."""
        super().__init__(f"{message}: {reason}" if reason else message)
        self.reason = reason or message
        """In the emulator's words, if it has given any."""


class Call(NamedTuple):
    method: str
    arguments: tuple[float | str, ...] = ()

    def __str__(self) -> str:
        shown = ", ".join(map(str, self.arguments))
        return f"{self.method}({shown if len(shown) <= _LONGEST_SHOWN else '…'})"


@contextlib.asynccontextmanager
async def connect(
    url: str,
    timeout_wall_s: float = ANSWER_TIMEOUT_WALL_S,
    name: str = "bench",
    login: PlantCredentials | None = None,
) -> AsyncIterator["Remote"]:
    with located("--plant-url"):
        check_opcua_url(url)
    async with contextlib.AsyncExitStack() as stack:
        login = login or current_login.get()
        connector = Connector(url, name, timeout_wall_s, login, absence="no emulator at")
        try:
            client = await stack.enter_async_context(connector.session())
        except LinkError as error:
            if advice := _LOGIN_ADVICE.get(type(error.__cause__).__name__):
                raise BadInputError(f"cannot log in to {url}: {advice}") from None
            raise BadInputError(str(error)) from None
        stack.callback(asyncio.create_task(_keep_alive(client)).cancel)
        with _failures():
            namespaces = await client.get_namespace_array()
        if ids.NAMESPACE not in namespaces:
            raise BadInputError(f"the server at {url} is not a reactorloop emulator")
        yield Remote(client, namespaces.index(ids.NAMESPACE))


async def _keep_alive(client: Client) -> None:
    with contextlib.suppress(Exception):  # the next real request reports it
        while True:
            await asyncio.sleep(min(client.session_timeout / 3000, _KEEP_ALIVE_WALL_S))
            await client.get_namespace_array()


def ask(
    url: str,
    request: Callable[["Remote"], Awaitable[T]],
    timeout_wall_s: float = ANSWER_TIMEOUT_WALL_S,
) -> T:
    """One short session, from plain code."""

    async def session() -> T:
        async with connect(url, timeout_wall_s) as remote:
            return await request(remote)

    return run_to_end(session())


@contextlib.contextmanager
def _failures() -> Iterator[None]:
    try:
        with link_errors("the emulator was lost"):
            yield
    except LinkError as error:
        raise CheckFailedError(str(error)) from None


def _is_good(result: ua.DataValue) -> bool:
    return result.StatusCode is None or bool(result.StatusCode.is_good())


def _value_of(result: ua.DataValue) -> Any:
    """None unless the status is Good."""
    return result.Value.Value if result.Value and _is_good(result) else None


class Remote:
    def __init__(self, client: Client, namespace: int) -> None:
        self._client = client
        self._namespace = namespace

    async def read(self, tags: Iterable[str]) -> dict[str, ua.DataValue]:
        """In one request, and so from one instant."""
        items = {tag: ua.ReadValueId(self._node(tag), ua.AttributeIds.Value) for tag in tags}
        with _failures():
            request = ua.ReadParameters(NodesToRead=list(items.values()))
            return dict(zip(items, await self._client.uaclient.read(request), strict=True))

    async def values(self, *tags: str) -> list[Any]:
        return [_value_of(result) for result in (await self.read(tags)).values()]

    async def write(self, values: Mapping[str, float]) -> None:
        items = [
            ua.WriteValue(self._node(tag), ua.AttributeIds.Value, None, _as_double(value))
            for tag, value in values.items()
        ]
        if items:
            with _failures():
                statuses = await self._client.uaclient.write(ua.WriteParameters(items))
            for (tag, value), status in zip(values.items(), statuses, strict=True):
                _require_good(f"{tag} = {value:g}", status)

    async def call(self, *calls: Call) -> list[Any]:
        """In one request, so that no other client's read falls between them. Returns results."""
        requests = [
            ua.CallMethodRequest(
                self._node("Sim"), self._node(method), [*map(ua.Variant, arguments)]
            )
            for method, arguments in calls
        ]
        if not requests:
            return []
        with _failures():
            results = await self._client.uaclient.call(requests)
        for call, result in zip(calls, results, strict=True):
            if not result.StatusCode.is_good():
                _require_good(str(call), result.StatusCode, await self._why_refused(call))
        return [each.Value for result in results for each in result.OutputArguments or ()]

    async def _why_refused(self, call: Call) -> str | None:
        (refusal,) = await self.values(ids.LAST_REFUSAL)
        method, _, reason = str(refusal).partition(": ")
        return reason if method == call.method else None

    async def description(self) -> PlantDescription:
        (text,) = await self.values(ids.DESCRIPTION)
        if text is None:
            raise BadInputError("the emulator is of an earlier release, which cannot do this")
        return parse_json(PlantDescription, text)

    async def save(self) -> str:
        (snapshot,) = await self.call(Call(ids.SAVE))
        return f"{snapshot}\n"

    async def journal(self, first: int) -> list[JournalEntry]:
        """The next few entries."""
        (lines,) = await self.call(Call(ids.READ_JOURNAL, (float(first),)))
        return [parse_json(JournalEntry, line) for line in lines.split("\n") if line]

    async def role(self) -> Role:
        """That of this session, by what it may call."""
        for role, method in ((Role.ENGINEER, ids.PAUSE), (Role.OPERATOR, ids.RESET_TRIP)):
            node = self._client.get_node(self._node(method))
            with _failures():
                if _value_of(await node.read_attribute(ua.AttributeIds.UserExecutable)):
                    return role
        return Role.VIEWER

    async def signals(self, folder: str) -> dict[str, Signal]:
        """The name, unit and range of each analog item in a folder such as `Inputs`."""
        found = {}
        with _failures(), contextlib.suppress(ua.uaerrors.BadNodeIdUnknown):
            for node in await self._client.get_node(self._node(folder)).get_variables():
                name = str(node.nodeid.Identifier).removeprefix(f"{folder}.")
                limits = await (await node.get_child("0:EURange")).read_value()
                units = await (await node.get_child("0:EngineeringUnits")).read_value()
                unit = units.DisplayName.Text or ""
                found[name] = Signal(name, unit, limits.Low, limits.High, limits.Low)
        return found

    def _node(self, tag: str) -> ua.NodeId:
        return ua.NodeId(ua.String(tag), ua.Int16(self._namespace))


def _as_double(value: float) -> ua.DataValue:
    return ua.DataValue(ua.Variant(float(value), ua.VariantType.Double))


def _require_good(what: str, status: ua.StatusCode, reason: str | None = None) -> None:
    if status.value == ua.StatusCodes.BadUserAccessDenied:
        raise BadInputError(f"--login: this user's role may not use {what}; an engineer may")
    if not status.is_good():
        raise RefusedError(what, status, reason)


def faults_in(text: str) -> list[ActiveFault]:
    """From the value of `Sim.Faults`."""
    return [parse(ActiveFault, active) for active in json.loads(text)]
