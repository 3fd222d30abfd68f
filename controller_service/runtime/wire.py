"""The Read and Write of every sample, without the work that asyncua would repeat or waste."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace

from asyncua import Client, ua
from asyncua.common.utils import Buffer
from asyncua.ua import ua_binary
from asyncua.ua.ua_binary import Primitives

# The bits of a DataValue's encoding mask (OPC 10000-6), and the sizes of the fields that we skip.
_VALUE, _STATUS, _SOURCE_TIME = 0x01, 0x02, 0x04
_TIME_BYTES = {_SOURCE_TIME: 8, 0x08: 8, 0x10: 2, 0x20: 2}
_BYTES_LEFT = [sum(n for bit, n in _TIME_BYTES.items() if mask & bit) for mask in range(256)]


class Encoded(bytes):
    """A field that is sent as it is. asyncua looks a field's encoder up by its type's name."""


setattr(Primitives, Encoded.__name__, SimpleNamespace(pack=bytes))


_READ, _WRITE = ua.ReadRequest().TypeId, ua.WriteRequest().TypeId


@dataclass
class _Request:
    TypeId: ua.NodeId
    RequestHeader: ua.RequestHeader = field(default_factory=ua.RequestHeader)
    Parameters: Encoded = field(default_factory=Encoded)


async def _exchange(client: Client, request: object) -> Buffer:
    """Awaits the answer itself; asyncua's own way takes another turn of the event loop."""
    if (protocol := client.uaclient.protocol) is None:
        raise ConnectionError("the connection is closed")
    answer = protocol._send_request(request, protocol.timeout)
    time_out = asyncio.get_running_loop().call_later(protocol.timeout, _give_up, answer)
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


class PreparedItem:
    """One node's part of a Write, encoded once up to the number at its end."""

    def __init__(self, node_id: ua.NodeId, variant_type: ua.VariantType) -> None:
        # The value alone: many PLCs refuse a write that carries a status or a timestamp.
        content = ua.DataValue(ua.Variant(0, variant_type), StatusCode=None)
        item = ua.WriteValue(NodeId=node_id, AttributeId=ua.AttributeIds.Value, Value=content)
        self._pack: Callable[[float], bytes] = getattr(Primitives, variant_type.name).pack
        self._head: bytes = ua_binary.struct_to_binary(item).removesuffix(self._pack(0))

    def with_value(self, raw: float) -> bytes:
        return self._head + self._pack(raw)


def write_request(items: Sequence[bytes]) -> _Request:
    parameters = Encoded(b"".join([Primitives.Int32.pack(len(items)), *items]))
    return _Request(_WRITE, Parameters=parameters)


async def write(client: Client, items: Sequence[bytes]) -> list[ua.StatusCode]:
    response = await _exchange(client, write_request(items))
    _open(response, len(items))
    return [ua.StatusCode(Primitives.UInt32.unpack(response)) for _ in items]


class PreparedRead:
    """Encoded once. Its results have no timestamps but the source's, and those only if asked."""

    def __init__(self, parameters: ua.ReadParameters, with_source_time: bool) -> None:
        self._parameters = Encoded(ua_binary.struct_to_binary(parameters))
        self._count = len(parameters.NodesToRead)
        self._with_source_time = with_source_time

    def request(self) -> _Request:
        return _Request(_READ, Parameters=self._parameters)

    async def send(self, client: Client) -> list[ua.DataValue]:
        return self.decode(await _exchange(client, self.request()))

    def decode(self, response: Buffer) -> list[ua.DataValue]:
        _open(response, self._count)
        return [self._result(response) for _ in range(self._count)]

    def _result(self, response: Buffer) -> ua.DataValue:
        (mask,) = response.read(1)
        value = ua_binary.variant_from_binary(response) if mask & _VALUE else ua.Variant()
        code = Primitives.UInt32.unpack(response) if mask & _STATUS else 0
        times = response.read(_BYTES_LEFT[mask])
        has_time = self._with_source_time and mask & _SOURCE_TIME
        return ua.DataValue(
            value,
            StatusCode=ua.StatusCode(ua.UInt32(code)) if code else None,
            SourceTimestamp=Primitives.DateTime.unpack(Buffer(times)) if has_time else None,
        )
