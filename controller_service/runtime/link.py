"""One OPC UA session with a plant: one batched read and one batched write for each sample."""

import contextlib
import logging
import math
from collections.abc import AsyncIterator, Iterator, Sequence
from typing import Any, NamedTuple

from asyncua import Client, ua

from controller_service.loop.screening import good_values
from controller_service.loop.setup import LoopSetup
from controller_service.runtime.nodes import (
    LinkError,
    Target,
    WriteRefusedError,
    is_missing,
    quality_of,
    resolve,
    status_name,
    to_reading,
    value_of,
)
from controller_service.runtime.wire import PreparedRead, write
from controller_service.tag_map import Tag
from reactor_core.access import PlantCredentials
from reactor_core.opcua.client import secure
from reactor_core.signals import Quality, Reading, Values

log = logging.getLogger(__name__)

REQUEST_TIMEOUT_WALL_S = 1.0
_SESSION_TIMEOUT_MS = 10_000
_NO_KEEP_ALIVE_WALL_S = 3600.0
"""Our own reads show whether the server lives; asyncua's probes would only add jitter."""
_SECURITY_REFUSALS = {
    ua.StatusCodes.BadSecurityChecksFailed: (
        "no secure channel: the plant offers none, has a certificate other than the one that we "
        "trust, or does not trust ours"
    ),
    ua.StatusCodes.BadSecurityPolicyRejected: (
        "the plant wants another kind of security; see --credentials and --plain-plant"
    ),
    ua.StatusCodes.BadCertificateUntrusted: "the plant does not trust our certificate",
}

# The optional tags of a map, each with the types that make sense and its value when unmapped.
_STATUS_TAGS: dict[str, tuple[tuple[type, ...], object]] = {
    "time": ((int, float), None),
    "speed": ((int, float), 1.0),
    "run_id": ((object,), ""),
    "trip": ((bool, int), False),
    "trip_reason": ((str, type(None)), None),
    "watchdog_tripped": ((bool, int), False),
}


class Snapshot(NamedTuple):
    time_s: float | None
    """None if the plant publishes no clock."""
    speed: float
    run_id: str
    readings: dict[str, Reading]
    applied: dict[str, float]
    trip_reason: str | None
    watchdog_tripped: bool


@contextlib.asynccontextmanager
async def connect(
    url: str, setup: LoopSetup, patience_wall_s: float = 0, login: PlantCredentials | None = None
) -> AsyncIterator["Link"]:
    """Every failure in here is a `LinkError`. No session is resumed: the caller connects anew."""
    timeout_wall_s = REQUEST_TIMEOUT_WALL_S + patience_wall_s
    client = Client(url, timeout_wall_s, watchdog_intervall=_NO_KEEP_ALIVE_WALL_S)
    client.name = client.description = "reactorloop controller"
    client.session_timeout = _SESSION_TIMEOUT_MS + round(1000 * patience_wall_s)
    try:
        with _failures(f"no connection to {url}"):
            if login:
                secure(client, login)
            await client.connect()
            link = Link(client, setup, await client.get_namespace_array())
            await link.inspect_tags()
        yield link
    finally:
        # The socket goes first, so that leaving a frozen server does not wait for its answers.
        client.disconnect_socket()
        with contextlib.suppress(Exception):
            await client.disconnect()


@contextlib.contextmanager
def _failures(what: str) -> Iterator[None]:
    try:
        yield
    except LinkError:
        raise
    except TimeoutError:
        raise LinkError(f"{what}: no answer within {REQUEST_TIMEOUT_WALL_S:g} s") from None
    except ConnectionRefusedError:
        raise LinkError(f"{what}: nothing listens there") from None
    except Exception as error:  # asyncua has no common root for its errors
        cause = _SECURITY_REFUSALS.get(getattr(error, "code", 0)) or str(error)
        raise LinkError(f"{what}: {cause or type(error).__name__}") from error


def _read_request(nodes: Sequence[ua.NodeId], attribute: ua.AttributeIds) -> ua.ReadParameters:
    return ua.ReadParameters(
        TimestampsToReturn=ua.TimestampsToReturn.Source,
        NodesToRead=[ua.ReadValueId(NodeId=node, AttributeId=attribute) for node in nodes],
    )


class Link:
    def __init__(self, client: Client, setup: LoopSetup, namespaces: Sequence[str]) -> None:
        self._client = client
        self._setup = setup
        self._namespaces = namespaces
        tags = self._tags = setup.tags
        self._applied = tags.outputs | tags.applied
        mapped = {key: getattr(tags, key) for key in _STATUS_TAGS}
        self._status = {key: Tag(node=node) for key, node in mapped.items() if node}
        read = [*tags.measurements.values(), *self._applied.values(), *self._status.values()]
        request = _read_request([self._node(tag) for tag in read], ua.AttributeIds.Value)
        self._read = PreparedRead(request, with_source_time=tags.stale_after_wall_s is not None)
        self._outputs: dict[str, Target] = {}
        self._heartbeat: Target | None = None
        self._stamps: dict[str, tuple[object, float]] = {}

    async def inspect_tags(self) -> None:
        """Learn the types of the tags that we write, and report what is missing or mismatched."""
        tags = self._tags
        if self._setup.config.tags is None:
            await self._check_units()
        await self._check_tags(
            [*tags.measurements.values(), *tags.outputs.values(), *tags.applied.values()]
        )
        for name, tag in tags.outputs.items():
            self._outputs[name] = await self._target(tag)
            self._outputs[name].require_room_for(self._setup.outputs[name])
        if tags.heartbeat:
            self._heartbeat = await self._target(Tag(node=tags.heartbeat))

    async def read(self, now_wall_s: float) -> Snapshot:
        with _failures("the connection to the plant was lost"):
            answers = iter(await self._read.send(self._client))
        measured = {name: next(answers) for name in self._tags.measurements}
        read_back = {name: to_reading(tag, next(answers)) for name, tag in self._applied.items()}
        status = self._decode_status(answers)
        readings = {}
        for name, result in measured.items():
            reading = to_reading(self._tags.measurements[name], result)
            is_stale = self._is_stale(name, result, now_wall_s, is_paused=status["speed"] == 0)
            readings[name] = reading.aged() if is_stale else reading
        return Snapshot(
            time_s=status["time"],
            speed=status["speed"],
            run_id=str(status["run_id"]),
            readings=readings,
            applied=good_values(read_back),
            trip_reason=(status["trip_reason"] or "no reason given") if status["trip"] else None,
            watchdog_tripped=bool(status["watchdog_tripped"]),
        )

    async def write(self, outputs: Values, answered_s: float) -> None:
        """The outputs and the heartbeat in one request, so that a late one is refused whole."""
        items = [(self._outputs[name], value) for name, value in outputs.items()]
        if self._heartbeat is not None:
            items.append((self._heartbeat, answered_s))
        if not items:
            return
        request = [target.encode(value) for target, value in items]
        with _failures("the connection to the plant was lost"):
            statuses = zip(items, await write(self._client, request), strict=True)
            refused = [
                f"{t.tag.node}: {code.name}" for (t, _), code in statuses if not code.is_good()
            ]
        if refused:
            raise WriteRefusedError(f"the plant refuses our writes ({', '.join(refused)})")

    def _node(self, tag: Tag) -> ua.NodeId:
        return resolve(tag.node, tag.namespace or self._tags.namespace, self._namespaces)

    async def _target(self, tag: Tag) -> Target:
        node = self._node(tag)
        (type_id,) = await self._client.uaclient.read(
            _read_request([node], ua.AttributeIds.DataType)
        )
        (present,) = await self._client.uaclient.read(_read_request([node], ua.AttributeIds.Value))
        return Target.of(tag, node, type_id, present)

    async def _check_tags(self, tags: Sequence[Tag]) -> None:
        """A misspelt tag is no failed sensor: it must not send a running plant to failsafe."""
        request = _read_request([self._node(tag) for tag in tags], ua.AttributeIds.Value)
        results = list(zip(tags, await self._client.uaclient.read(request), strict=True))
        if missing := [tag.node for tag, result in results if is_missing(result)]:
            raise LinkError(f"the server has no tag {', '.join(missing)}")
        for tag, result in results:
            if quality_of(result) is not Quality.GOOD:
                log.warning("the tag %s reads %s", tag.node, status_name(result))

    async def _check_units(self) -> None:
        """Two rigs can share signal names but not units. Never drive the wrong one."""
        signals = {**self._setup.measurements, **self._setup.outputs}
        for name, tag in (self._tags.measurements | self._tags.outputs).items():
            try:
                units = await self._client.get_node(self._node(tag)).get_child("0:EngineeringUnits")
                theirs = (await units.read_value()).DisplayName.Text or ""
            except ua.UaStatusCodeError:
                continue
            if theirs != signals[name].unit:
                raise LinkError(
                    f"this is another plant: it has {name} in {theirs}, not {signals[name].unit}"
                )

    def _decode_status(self, answers: Iterator[ua.DataValue]) -> dict[str, Any]:
        status = {key: default for key, (_, default) in _STATUS_TAGS.items()}
        for (key, tag), result in zip(self._status.items(), answers, strict=True):
            value = status[key] = value_of(result)
            is_sound = isinstance(value, _STATUS_TAGS[key][0]) and not (
                isinstance(value, int | float) and not 0 <= value < math.inf
            )
            if quality_of(result) is not Quality.GOOD or not is_sound:
                raise LinkError(f"the tag {tag.node} reads {value!r} ({status_name(result)})")
        return status

    def _is_stale(self, name: str, result: ua.DataValue, now: float, is_paused: bool) -> bool:
        """Timed on our own monotonic clock, since the server's may be set to anything."""
        if self._tags.stale_after_wall_s is None:
            return False
        stamp = (result.SourceTimestamp, value_of(result))
        if is_paused or name not in self._stamps or self._stamps[name][0] != stamp:
            self._stamps[name] = (stamp, now)
        return now - self._stamps[name][1] > self._tags.stale_after_wall_s
