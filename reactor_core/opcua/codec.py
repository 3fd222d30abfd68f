"""The Read and Write of every sample, without the work that asyncua would repeat or waste."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import NamedTuple

from asyncua import Client, ua
from asyncua.client.ua_client import UASocketProtocol
from asyncua.common.utils import Buffer
from asyncua.ua import ua_binary
from asyncua.ua.ua_binary import Primitives

from reactor_core.opcua.corrections import require_members

# The bits of a DataValue's encoding mask (OPC 10000-6), and the sizes of its timestamps.
_VALUE, _STATUS, _SOURCE_TIME = 0x01, 0x02, 0x04
_TIME_BYTES = {_SOURCE_TIME: 8, 0x08: 8, 0x10: 2, 0x20: 2}
_BYTES_LEFT = [sum(n for bit, n in _TIME_BYTES.items() if mask & bit) for mask in range(256)]
_NULL = ua.Variant()

require_members(UASocketProtocol, "_send_request")


class Encoded(bytes):
    """A field that is sent as it is. asyncua looks a field's encoder up by its type's name."""


setattr(Primitives, Encoded.__name__, SimpleNamespace(pack=bytes))


_READ, _WRITE = ua.ReadRequest().TypeId, ua.WriteRequest().TypeId


@dataclass
class Request:
    TypeId: ua.NodeId
    RequestHeader: ua.RequestHeader = field(default_factory=ua.RequestHeader)
    Parameters: Encoded = field(default_factory=Encoded)


class ReadResult(NamedTuple):
    """One answer to a Read."""

    variant: ua.Variant
    status: int
    source_time: bytes | None
    """Undecoded, since all that counts is whether it changes."""


async def exchange(client: Client, request: Request, timeout_wall_s: float) -> Buffer:
    """Awaits the answer itself; asyncua's own way takes another turn of the event loop."""
    if (protocol := client.uaclient.protocol) is None:
        raise ConnectionError("the connection is closed")
    answer = protocol._send_request(request, timeout_wall_s)
    time_out = asyncio.get_running_loop().call_later(timeout_wall_s, _give_up, answer)
    try:
        response: Buffer = await answer
    finally:
        time_out.cancel()
    return response


def _give_up(answer: asyncio.Future[Buffer]) -> None:
    if not answer.done():
        answer.set_exception(TimeoutError())


def _open(response: Buffer, results: int) -> None:
    """Move on to the first result. A ServiceFault has the same header, with a bad status."""
    ua_binary.nodeid_from_binary(response)
    ua_binary.struct_from_binary(ua.ResponseHeader, response).ServiceResult.check()
    if Primitives.Int32.unpack(response) != results:
        raise ua.UaError("the server answered with the wrong number of results")


def write_item(node_id: ua.NodeId, variant: ua.Variant, index: int | None = None) -> bytes:
    """The value alone: many PLCs refuse a write that carries a status or a timestamp."""
    content = ua.DataValue(variant, StatusCode=None)
    index_range = None if index is None else ua.String(index)
    item = ua.WriteValue(node_id, ua.AttributeIds.Value, index_range, content)
    encoded: bytes = ua_binary.struct_to_binary(item)
    return encoded


def write_item_head(node_id: ua.NodeId, kind: ua.VariantType, index: int | None = None) -> bytes:
    """All of such an item up to the one number at its end."""
    variant = ua.Variant(0 if index is None else [0], kind)
    return write_item(node_id, variant, index).removesuffix(ua_binary.pack_uatype(kind, 0))


def write_request(items: Sequence[bytes]) -> Request:
    parameters = Encoded(b"".join([Primitives.Int32.pack(len(items)), *items]))
    return Request(_WRITE, Parameters=parameters)


def write_results(response: Buffer, count: int) -> list[int]:
    _open(response, count)
    return [Primitives.UInt32.unpack(response) for _ in range(count)]


class PreparedRead:
    """Encoded once."""

    def __init__(self, items: Sequence[ua.ReadValueId]) -> None:
        parameters = ua.ReadParameters(
            TimestampsToReturn=ua.TimestampsToReturn.Source, NodesToRead=list(items)
        )
        self._parameters = Encoded(ua_binary.struct_to_binary(parameters))
        self._count = len(items)

    def request(self) -> Request:
        return Request(_READ, Parameters=self._parameters)

    def results(self, response: Buffer) -> list[ReadResult]:
        _open(response, self._count)
        return [_result(response) for _ in range(self._count)]


def _result(response: Buffer) -> ReadResult:
    (mask,) = response.read(1)
    variant = ua_binary.variant_from_binary(response) if mask & _VALUE else _NULL
    status = Primitives.UInt32.unpack(response) if mask & _STATUS else 0
    times = response.read(_BYTES_LEFT[mask])
    return ReadResult(variant, status, times[:8] if mask & _SOURCE_TIME else None)
