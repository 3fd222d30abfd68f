"""The Read of every sample, without the work that asyncua would repeat or waste on it."""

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


@dataclass
class _ReadRequest:
    TypeId: ua.NodeId = ua.ReadRequest().TypeId
    RequestHeader: ua.RequestHeader = field(default_factory=ua.RequestHeader)
    Parameters: Encoded = field(default_factory=Encoded)


class PreparedRead:
    """Encoded once. Its results have no timestamps but the source's, and those only if asked."""

    def __init__(self, parameters: ua.ReadParameters, with_source_time: bool) -> None:
        self._parameters = Encoded(ua_binary.struct_to_binary(parameters))
        self._count = len(parameters.NodesToRead)
        self._with_source_time = with_source_time

    def request(self) -> _ReadRequest:
        return _ReadRequest(Parameters=self._parameters)

    async def send(self, client: Client) -> list[ua.DataValue]:
        return self.decode(await client.uaclient._send_request(self.request()))

    def decode(self, response: Buffer) -> list[ua.DataValue]:
        ua_binary.nodeid_from_binary(response)
        ua_binary.struct_from_binary(ua.ResponseHeader, response).ServiceResult.check()
        if Primitives.Int32.unpack(response) != self._count:
            raise ua.UaError("the server answered a read with the wrong number of values")
        return [self._result(response) for _ in range(self._count)]

    def _result(self, response: Buffer) -> ua.DataValue:
        (mask,) = response.read(1)
        value = ua_binary.variant_from_binary(response) if mask & _VALUE else ua.Variant()
        code = Primitives.UInt32.unpack(response) if mask & _STATUS else 0
        times = response.read(_BYTES_LEFT[mask])
        has_time = self._with_source_time and mask & _SOURCE_TIME
        return ua.DataValue(
            value,
            StatusCode=ua.StatusCode(code) if code else None,
            SourceTimestamp=Primitives.DateTime.unpack(Buffer(times)) if has_time else None,
        )
