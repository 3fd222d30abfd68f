"""The Read and Write of every sample, without the work that asyncua would repeat or waste."""

import asyncio
import re
import struct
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

_NUMBER_FORMATS = dict(enumerate("?bBhHiIqQfd", start=ua.VariantType.Boolean.value))
_NUMBER_LAYOUTS = {
    bytes([mask, kind]): struct.Struct(
        f"<2x{number}{'I' if mask & _STATUS else '0s'}{8 if mask & _SOURCE_TIME else 0}s"
        f"{_BYTES_LEFT[mask & ~_SOURCE_TIME]}x"
    )
    for mask in range(_VALUE, 64, 2)
    for kind, number in _NUMBER_FORMATS.items()
}
"""By the first two bytes of a DataValue that holds one number: that, its status and its stamp."""
_PLAIN_HEADER = re.compile(rb"\x01.{15}\0{5}(\0{4}|\xff{4})\0{3}", re.DOTALL)
"""A response's type, time and handle; then Good, with no diagnostics and nothing added."""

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
    if header := _PLAIN_HEADER.match(bytes(response)):
        response.skip(header.end())
    else:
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


def item_encoding(
    node_id: ua.NodeId, kind: ua.VariantType, index: int | None = None
) -> tuple[bytes, struct.Struct]:
    """All of such an item up to the one number at its end, and the layout of that number."""
    number = struct.Struct(f"<{_NUMBER_FORMATS[kind.value]}")
    variant = ua.Variant(0 if index is None else [0], kind)
    return write_item(node_id, variant, index)[: -number.size], number


def write_request(items: Sequence[bytes]) -> Request:
    parameters = Encoded(b"".join([Primitives.Int32.pack(len(items)), *items]))
    return Request(_WRITE, Parameters=parameters)


def write_results(response: Buffer, count: int) -> list[int]:
    _open(response, count)
    return list(struct.unpack(f"<{count}I", response.read(4 * count)))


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

    def samples(self, response: Buffer) -> list[tuple[object, int, bytes | None]]:
        """The same, but a single number comes as it is, with no variant round it."""
        _open(response, self._count)
        body, start, samples = bytes(response), 0, list[tuple[object, int, bytes | None]]()
        for _ in range(self._count):
            layout = _NUMBER_LAYOUTS.get(body[start : start + 2])
            if layout and (end := start + layout.size) <= len(body):
                number, status, stamp = layout.unpack_from(body, start)
                samples.append((number, status or 0, stamp or None))
            else:
                rest = Buffer(body, start)
                samples.append(_result(rest))
                end = len(body) - len(rest)
            start = end
        return samples


def _result(response: Buffer) -> ReadResult:
    (mask,) = response.read(1)
    variant = ua_binary.variant_from_binary(response) if mask & _VALUE else _NULL
    status = Primitives.UInt32.unpack(response) if mask & _STATUS else 0
    times = response.read(_BYTES_LEFT[mask])
    return ReadResult(variant, status, times[:8] if mask & _SOURCE_TIME else None)
