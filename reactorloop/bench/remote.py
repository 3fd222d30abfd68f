"""An emulator as its OPC UA clients see it. Every failure is one of our errors."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from asyncua import Client, ua

from reactor_core.errors import BadInputError, CheckFailedError, located
from reactor_core.link import LinkError
from reactor_core.network import check_opcua_url
from reactor_core.opcua import plant_tags as ids
from reactor_core.opcua.client import Connector, link_errors
from reactor_core.plant import Plant
from reactor_core.signals import Signal
from reactorloop.bench.login import current_login
from reactorloop.bench.scenario import Event
from reactorloop.bench.waiting import run_to_end

T = TypeVar("T")

PATIENCE_WALL_S = 300.0
"""How long the bench waits for any one answer. On a busy machine a start takes minutes."""
_KEEP_ALIVE_WALL_S = 10.0
_LOGIN_ADVICE = {
    "BadSecurityPolicyRejected": "it is secured; add --login with the folder of a user's handout",
    "BadSecurityChecksFailed": "it has other credentials than those given, or none",
    "BadCertificateUntrusted": "the handout is not that of one of its users",
}


class RefusedError(CheckFailedError):
    """The emulator has answered with a Bad status."""


class Call(NamedTuple):
    method: str
    arguments: tuple[float | str, ...] = ()


def calls_for(events: Iterable[Event]) -> list[Call]:
    """The plant's part of these events."""
    calls = []
    for event in events:
        for name, value in event.parameters.items():
            calls.append(Call(ids.RAMP_PARAMETER, (name, value, event.ramp_s)))
        if event.fault:
            calls.append(Call(ids.INJECT_FAULT, (event.fault.model_dump_json(exclude_none=True),)))
    return calls


@contextlib.asynccontextmanager
async def connect(url: str, patience_wall_s: float = PATIENCE_WALL_S) -> AsyncIterator["Remote"]:
    with located("--plant-url"):
        check_opcua_url(url)
    async with contextlib.AsyncExitStack() as stack:
        connector = Connector(url, "bench", patience_wall_s, current_login.get())
        try:
            client = await stack.enter_async_context(connector.session())
        except LinkError as error:
            if advice := _LOGIN_ADVICE.get(type(error.__cause__).__name__):
                raise BadInputError(f"cannot log in to {url}: {advice}") from None
            raise BadInputError(str(error).replace("no connection to", "no emulator at")) from None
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
    url: str, request: Callable[["Remote"], Awaitable[T]], patience_wall_s: float = PATIENCE_WALL_S
) -> T:
    """One short session, from plain code."""

    async def session() -> T:
        async with connect(url, patience_wall_s) as remote:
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


def value_of(result: ua.DataValue) -> Any:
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
        return [value_of(result) for result in (await self.read(tags)).values()]

    async def write(self, values: Mapping[str, float]) -> None:
        items = [
            ua.WriteValue(self._node(tag), ua.AttributeIds.Value, None, _as_double(value))
            for tag, value in values.items()
        ]
        if items:
            with _failures():
                statuses = await self._client.uaclient.write(ua.WriteParameters(items))
            _require_good([f"{tag} = {value:g}" for tag, value in values.items()], statuses)

    async def call(self, *calls: Call) -> None:
        """In one request, so that no other client's read falls between them."""
        requests = [
            ua.CallMethodRequest(
                self._node("Sim"), self._node(method), [*map(ua.Variant, arguments)]
            )
            for method, arguments in calls
        ]
        if requests:
            with _failures():
                results = await self._client.uaclient.call(requests)
            asked = [f"{method}({', '.join(map(str, arguments))})" for method, arguments in calls]
            _require_good(asked, [result.StatusCode for result in results])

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


def _require_good(asked: Iterable[str], statuses: Iterable[ua.StatusCode]) -> None:
    for what, status in zip(asked, statuses, strict=True):
        if status.value == ua.StatusCodes.BadUserAccessDenied:
            raise BadInputError(f"--login: this user's role may not use {what}; an engineer may")
        if not status.is_good():
            raise RefusedError(f"the emulator refused {what}: {status.name}")


@dataclass(frozen=True, slots=True)
class Look:
    """The plant's side of one instant."""

    time_s: float
    lag_wall_s: float
    true: dict[str, float]
    applied: dict[str, float]
    others: Mapping[str, ua.DataValue]


async def look_at(remote: Remote, plant: Plant, others: Iterable[str] = ()) -> Look:
    true = {s.name: ids.true_value(s.name) for s in plant.measurements}
    true |= {s.name: ids.state(s.name) for s in plant.states}
    applied = {s.name: ids.applied(s.name) for s in plant.inputs}
    results = await remote.read([ids.TIME, ids.LAG, *true.values(), *applied.values(), *others])
    time_s = value_of(results[ids.TIME])
    if not all(_is_good(results[tag]) for tag in true.values()):
        raise CheckFailedError(f"the model failed, at {time_s:g} s or shortly before")
    return Look(
        time_s,
        value_of(results[ids.LAG]),
        {name: value_of(results[tag]) for name, tag in true.items()},
        {name: value_of(results[tag]) for name, tag in applied.items()},
        results,
    )
