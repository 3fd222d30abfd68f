"""The link over OPC UA: tags looked up once, then one batched Read and one batched Write."""

import asyncio
import contextlib
import math
import struct
from collections.abc import AsyncIterator, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, TypeVar

import numpy as np
from asyncua import Client, ua

from reactor_core.errors import BadInputError
from reactor_core.link import FLAG, Address, Demands, RawValue, misfit
from reactor_core.link.opcua_parts import Part, read_layout
from reactor_core.opcua import codec
from reactor_core.opcua.client import Connector, link_errors
from reactor_core.opcua.codec import PreparedRead, ReadResult
from reactor_core.registers import LARGEST_FLOAT32
from reactor_core.signals import Quality
from reactor_core.system.network import CONNECT_TIMEOUT_WALL_S

T = TypeVar("T")

_INTEGERS: dict[ua.VariantType, "np.iinfo[Any]"] = {
    ua.VariantType.SByte: np.iinfo(np.int8),
    ua.VariantType.Byte: np.iinfo(np.uint8),
    ua.VariantType.Int16: np.iinfo(np.int16),
    ua.VariantType.UInt16: np.iinfo(np.uint16),
    ua.VariantType.Int32: np.iinfo(np.int32),
    ua.VariantType.UInt32: np.iinfo(np.uint32),
    ua.VariantType.Int64: np.iinfo(np.int64),
    ua.VariantType.UInt64: np.iinfo(np.uint64),
}
_NUMBERS = {
    ua.NodeId(ua.Int32(kind.value)): kind
    for kind in (ua.VariantType.Double, ua.VariantType.Float, *_INTEGERS)
}
_FLAGS = _NUMBERS | {ua.NodeId(ua.Int32(ua.ObjectIds.Boolean)): ua.VariantType.Boolean}
_SEVERITY_SHIFT = 30
_QUALITIES = (Quality.GOOD, Quality.UNCERTAIN, Quality.BAD, Quality.BAD)
_MISSING = (ua.StatusCodes.BadNodeIdUnknown, ua.StatusCodes.BadNodeIdInvalid)
_NO_PART_WRITES = (ua.StatusCodes.BadWriteNotSupported, ua.StatusCodes.BadIndexRangeInvalid)
_INSPECTED = (ua.AttributeIds.Value, ua.AttributeIds.DataType, ua.AttributeIds.ValueRank)
_NAMESPACES = ua.ObjectIds.Server_NamespaceArray
_MOST_READ = ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead
_MOST_WRITTEN = ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite
_LOST = "the connection was lost"


@contextlib.asynccontextmanager
async def open_link(connector: Connector) -> AsyncIterator["OpcUaLink"]:
    async with connector.session() as client:
        link = OpcUaLink(client, connector.timeout_wall_s)
        await link.learn_limits()
        yield link


@dataclass
class _Located:
    """A tag as this server has it."""

    node: ua.NodeId
    part: Part | None


@dataclass
class _Target(_Located):
    """One that we write."""

    kinds: list[ua.VariantType]
    """The type to write; then the declared one, if the node holds another."""
    wraps: bool
    stands_alone: bool
    """Whether it can be written without the rest of its array or structure."""
    _encoding: tuple[bytes, struct.Struct] | None = None

    def number(self, raw: float) -> float:
        if (limits := _INTEGERS.get(self.kinds[0])) is None:
            return raw if not abs(raw) > LARGEST_FLOAT32 else math.copysign(LARGEST_FLOAT32, raw)
        if self.wraps:
            return round(raw) % (int(limits.max) + 1)
        return round(min(max(raw, limits.min), limits.max))

    def encode(self, raw: float) -> bytes:
        if self._encoding is None:
            index = self.part.index if self.part else None
            self._encoding = codec.item_encoding(self.node, self.kinds[0], index)
        head, number = self._encoding
        return head + number.pack(self.number(raw))

    def adapt_to(self, refusal: int) -> bool:
        """Whether there is another way to write it, which is then taken from now on."""
        if refusal == ua.StatusCodes.BadTypeMismatch and len(self.kinds) > 1:
            self.kinds, self._encoding = [*self.kinds[1:], self.kinds[0]], None
            return True
        if refusal in _NO_PART_WRITES and self.part and self.stands_alone:
            self.stands_alone = False
            return True
        return False


class OpcUaLink:
    def __init__(self, client: Client, timeout_wall_s: float) -> None:
        self._client = client
        self._timeout_wall_s = timeout_wall_s
        self._timed_out = f"no answer within {timeout_wall_s:g} s"
        self._most_read = self._most_written = 0
        self._variables: dict[Address, _Located] = {}
        self._targets: dict[Address, _Target] = {}
        self._plan_read = lru_cache(maxsize=128)(self._plan)
        self._writing = asyncio.Lock()
        """A part goes out with the rest of its node as just read, undoing any write between."""

    async def learn_limits(self) -> None:
        """A server that states no limit, or 0, has none."""
        self._most_read = await self._stated_limit(_MOST_READ)
        self._most_written = await self._stated_limit(_MOST_WRITTEN)

    async def _stated_limit(self, node: int) -> int:
        (limit,) = await self._look_up([_item(ua.NodeId(ua.Int32(node)))])
        return limit.variant.Value if type(limit.variant.Value) is int else 0

    async def _namespaces(self) -> list[str]:
        (namespaces,) = await self._look_up([_item(ua.NodeId(ua.Int32(_NAMESPACES)))])
        return namespaces.variant.Value or []

    async def inspect(self, reads: Collection[Address], writes: Demands) -> dict[Address, str]:
        # Indexes change when a server restarts, and a PLC that is starting adds its own late.
        namespaces = await self._namespaces()
        problems, nodes = {}, {}
        for address in dict.fromkeys([*reads, *writes]):
            try:
                nodes[address] = _resolve(address, namespaces)
            except BadInputError as error:
                problems[address] = str(error)
        items = [_item(node, attribute) for node in nodes.values() for attribute in _INSPECTED]
        found = _batches(await self._look_up(items), len(_INSPECTED))
        for (address, node), (present, data_type, rank) in zip(nodes.items(), found, strict=True):
            if present.status in _MISSING:
                problems[address] = f"the server has no tag {address.node}"
                continue
            try:
                variable = await self._variable(address, node, present, data_type, rank)
                if address in writes:
                    target = await self._target(variable, present, data_type, writes[address])
                    self._targets[address] = target
                self._variables[address] = variable
            except BadInputError as error:
                problems[address] = f"the tag {address} cannot be used: {error}"
        self._plan_read.cache_clear()
        return problems

    async def unit(self, address: Address) -> str | None:
        node = self._client.get_node(self._variables[address].node)
        with link_errors(_LOST), contextlib.suppress(ua.UaStatusCodeError):
            units = await (await node.get_child("0:EngineeringUnits")).read_value()
            return str(units.DisplayName.Text or "")
        return None

    async def read(self, addresses: tuple[Address, ...]) -> dict[Address, RawValue]:
        requests, places = self._plan_read(addresses)
        samples = []
        with link_errors(_LOST, self._timed_out):
            for read in requests:
                response = await codec.exchange(self._client, read.request(), self._timeout_wall_s)
                samples += read.samples(response)
        return {address: _raw_value(*samples[place], part) for address, place, part in places}

    def read_requests(self, addresses: tuple[Address, ...]) -> int:
        return len(self._plan_read(addresses)[0])

    async def write(self, values: Mapping[Address, float]) -> dict[Address, str]:
        async with self._writing:
            refused = await self._write(values)
            again = {a: values[a] for a, code in refused.items() if self._targets[a].adapt_to(code)}
            if again:
                refused = {a: code for a, code in refused.items() if a not in again}
                refused |= await self._write(again)
        return {address: _status_name(code) for address, code in refused.items()}

    async def call(self, owner: Address, method: Address) -> str | None:
        namespaces = await self._namespaces()
        request = ua.CallMethodRequest(_resolve(owner, namespaces), _resolve(method, namespaces))
        with link_errors(_LOST):
            (result,) = await self._client.uaclient.call([request])
        return None if result.StatusCode.is_good() else _status_name(result.StatusCode.value)

    async def _write(self, values: Mapping[Address, float]) -> dict[Address, int]:
        items: list[tuple[list[Address], bytes]] = []
        shared: dict[ua.NodeId, dict[Address, float]] = {}
        for address, raw in values.items():
            if (target := self._targets[address]).stands_alone:
                items.append(([address], target.encode(raw)))
            else:
                shared.setdefault(target.node, {})[address] = raw
        refused: dict[Address, int] = {}
        if shared:
            presents = await self._read(self._requests(shared), self._timeout_wall_s)
            for (node, parts), present in zip(shared.items(), presents, strict=True):
                if (whole := self._with_parts(present, parts)) is None:
                    refused |= dict.fromkeys(parts, present.status or ua.StatusCodes.BadNoData)
                else:
                    items.append((list(parts), codec.write_item(node, whole)))
            order = {address: place for place, address in enumerate(values)}
            items.sort(key=lambda item: order[item[0][-1]])
        for batch in _batches(items, self._most_written):
            request = codec.write_request([item for _, item in batch])
            with link_errors(_LOST, self._timed_out):
                response = await codec.exchange(self._client, request, self._timeout_wall_s)
                statuses = _write_statuses(response, len(batch))
            for (addresses, _), status in zip(batch, statuses, strict=True):
                if status >> _SEVERITY_SHIFT:
                    refused |= dict.fromkeys(addresses, status)
        return refused

    def _with_parts(self, present: ReadResult, parts: Mapping[Address, float]) -> ua.Variant | None:
        """The node's value of this moment with ours in it; None if that cannot be trusted."""
        whole = present.variant
        with contextlib.suppress(BadInputError):
            for address, raw in parts.items():
                target = self._targets[address]
                assert target.part is not None
                whole = target.part.replaced(whole, target.number(raw))
            return None if present.status >> _SEVERITY_SHIFT else whole
        return None

    async def _variable(
        self,
        address: Address,
        node: ua.NodeId,
        present: ReadResult,
        data_type: ReadResult,
        rank: ReadResult,
    ) -> _Located:
        if data_type.status == ua.StatusCodes.BadAttributeIdInvalid:
            raise BadInputError("it is not a variable")
        if address.index_ is None and address.member is None:
            # While a tag is Bad, only its declaration shows what it is.
            if present.variant.Value is None and (rank.variant.Value or 0) > 0:
                raise BadInputError("it is an array, and has no value")
            return _Located(node, None)
        path, layout = tuple(address.member.split(".")) if address.member else (), None
        if path and isinstance(data_type.variant.Value, ua.NodeId):
            with link_errors(_LOST), contextlib.suppress(ua.UaStatusCodeError):
                layout = await read_layout(self._client, data_type.variant.Value)
        if path and layout is None:
            raise BadInputError("it is not a structure that the server describes")
        part = Part(address.index_, path, layout)
        if present.variant.Value is not None:
            part.get(present.variant)
        return _Located(node, part)

    async def _target(
        self,
        variable: _Located,
        present: ReadResult,
        data_type: ReadResult,
        extremes: tuple[float, ...] | None,
    ) -> _Target:
        """Some servers insist on the declared type, and others on that of the present value."""
        part, held = variable.part, present.variant
        if part and held.Value is None:
            raise BadInputError(f"it reads {_status_name(present.status)}, with no value")
        held = part.get(held) if part else held
        usable = _FLAGS if extremes is FLAG else _NUMBERS
        declared = usable.get(data_type.variant.Value)
        candidates = dict.fromkeys([held.VariantType, declared])
        kinds = [kind for kind in candidates if kind is not None and kind in usable.values()]
        if held.is_array or not kinds:
            hint = "; give an `index`" if held.is_array else ""
            raise BadInputError(f"it is not a number{hint}")
        # An overflow found only in mid-run could be that of the safe output.
        roomy = [kind for kind in kinds if all(_fits(kind, raw) for raw in extremes or ())]
        if extremes and not roomy:
            raise BadInputError(misfit(kinds[0].name, extremes, partial(_fits, kinds[0])))
        stands_alone = part is None or (not part.path and await self._reads_part(variable, part))
        return _Target(variable.node, part, roomy, extremes is None, stands_alone)

    async def _reads_part(self, variable: _Located, part: Part) -> bool:
        """A server that ignores an index range would replace the whole array with our element."""
        item = _item(variable.node)
        item.IndexRange = ua.String(part.index)
        (result,) = await self._look_up([item])
        return isinstance(result.variant.Value, list) and len(result.variant.Value) == 1

    def _plan(
        self, addresses: tuple[Address, ...]
    ) -> tuple[list[PreparedRead], list[tuple[Address, int, Part | None]]]:
        """The requests, which name each node once, and which result serves which address."""
        places: dict[ua.NodeId, int] = {}
        served = []
        for address in addresses:
            variable = self._variables[address]
            served.append((address, places.setdefault(variable.node, len(places)), variable.part))
        return self._requests(places), served

    def _requests(self, nodes: Collection[ua.NodeId]) -> list[PreparedRead]:
        return self._prepare([_item(node) for node in nodes])

    def _prepare(self, items: Sequence[ua.ReadValueId]) -> list[PreparedRead]:
        return [PreparedRead(batch) for batch in _batches(items, self._most_read)]

    async def _look_up(self, items: Sequence[ua.ReadValueId]) -> list[ReadResult]:
        timeout_wall_s = max(CONNECT_TIMEOUT_WALL_S, self._timeout_wall_s)
        return await self._read(self._prepare(items), timeout_wall_s)

    async def _read(
        self, requests: Sequence[PreparedRead], timeout_wall_s: float
    ) -> list[ReadResult]:
        results = []
        with link_errors(_LOST, f"no answer within {timeout_wall_s:g} s"):
            for read in requests:
                response = await codec.exchange(self._client, read.request(), timeout_wall_s)
                results += read.results(response)
        return results


def _item(node: ua.NodeId, attribute: ua.AttributeIds = ua.AttributeIds.Value) -> ua.ReadValueId:
    return ua.ReadValueId(NodeId=node, AttributeId=attribute)


def _batches(items: Sequence[T], size: int) -> Iterator[Sequence[T]]:
    """With a size of 0, all in one."""
    size = size or len(items) or 1
    return (items[first : first + size] for first in range(0, len(items), size))


def _resolve(address: Address, namespaces: Sequence[str]) -> ua.NodeId:
    if address.namespace not in namespaces:
        offered = ", ".join(namespaces[1:]) or "none of its own"
        raise BadInputError(f"the server has no namespace {address.namespace}; it has {offered}")
    index = namespaces.index(address.namespace)
    if address.node.startswith("s="):  # asyncua's parser would cut the name at a semicolon
        return ua.NodeId(ua.String(address.node.removeprefix("s=")), ua.Int16(index))
    try:
        return ua.NodeId.from_string(f"ns={index};{address.node}")
    except ua.UaError:
        raise BadInputError(f"{address.node!r} is not a valid node id") from None


def _fits(kind: ua.VariantType, raw: float) -> bool:
    if limits := _INTEGERS.get(kind):
        return math.isfinite(raw) and bool(limits.min <= round(raw) <= limits.max)
    return not abs(raw) > LARGEST_FLOAT32


@lru_cache(maxsize=256)
def _status_name(status: int) -> str:
    return str(ua.StatusCode(ua.UInt32(status)).name) if status else "Good"


def _write_statuses(response: Any, count: int) -> list[int]:
    """A server may refuse a whole request for what it would refuse in each item."""
    try:
        return codec.write_results(response, count)
    except (ua.uaerrors.BadWriteNotSupported, ua.uaerrors.BadNotWritable) as error:
        return [error.code] * count


def _raw_value(value: object, status: int, stamp: bytes | None, part: Part | None) -> RawValue:
    if part is not None or isinstance(value, ua.Variant):
        variant = value if isinstance(value, ua.Variant) else ua.Variant(value)
        try:
            value = (part.get(variant) if part and variant.Value is not None else variant).Value
        except BadInputError as error:
            return RawValue(None, Quality.BAD, str(error))
    return RawValue(value, _QUALITIES[status >> _SEVERITY_SHIFT], _status_name(status), stamp)
