"""The prepared Read and Write against asyncua's own encoder and decoder."""

import itertools
from datetime import UTC, datetime

import pytest
from asyncua import ua
from asyncua.common.utils import Buffer, NotEnoughData
from asyncua.ua.ua_binary import pack_uatype, struct_from_binary, struct_to_binary

from reactor_core.opcua.codec import PreparedRead, item_encoding, write_request

NUMBERS = [
    ua.Variant(n, ua.VariantType[k]) for k, n in (("Int16", -3), ("Byte", 200), ("Float", 0.5))
]
CHOICES = {
    "Value": [None, *map(ua.Variant, (1.5, True, "text", [1.0, 2.0], None, 7)), *NUMBERS],
    "StatusCode": [None, *map(ua.StatusCode, (0, 0x40000000, ua.StatusCodes.BadSensorFailure))],
    "SourceTimestamp": [None, datetime(2030, 1, 2, 3, 4, 5, 678, UTC)],
    "ServerTimestamp": [None, datetime(2031, 1, 1, tzinfo=UTC)],
    "SourcePicoseconds": [None, 11],
    "ServerPicoseconds": [None, 22],
}


def items(count):
    return [ua.ReadValueId(ua.NodeId(f"tag{n}", 2), ua.AttributeIds.Value) for n in range(count)]


def test_the_request_is_the_same_bytes():
    ours = PreparedRead(items(3)).request()
    parameters = ua.ReadParameters(0, ua.TimestampsToReturn.Source, items(3))
    theirs = ua.ReadRequest(RequestHeader=ours.RequestHeader, Parameters=parameters)
    assert struct_to_binary(ours) == struct_to_binary(theirs)


@pytest.mark.parametrize(
    ("kind", "raw"), [("Double", -0.3), ("Float", 2.5), ("Int16", -300), ("UInt64", 2**40)]
)
def test_a_write_is_the_same_bytes(kind, raw):
    nodes, kind = [ua.NodeId("tag", 2), ua.NodeId(0x1000, 3)], ua.VariantType[kind]
    encodings = (item_encoding(node, kind) for node in nodes)
    ours = write_request([head + number.pack(raw) for head, number in encodings])
    content = ua.DataValue(ua.Variant(raw, kind), StatusCode=None)
    each = [ua.WriteValue(node, ua.AttributeIds.Value, Value=content) for node in nodes]
    theirs = ua.WriteRequest(RequestHeader=ours.RequestHeader, Parameters=ua.WriteParameters(each))
    assert struct_to_binary(ours) == struct_to_binary(theirs)


def test_every_combination_of_fields_is_decoded_alike():
    rows = itertools.product(*CHOICES.values())
    results = [ua.DataValue(**dict(zip(CHOICES, row, strict=True))) for row in rows]
    message = struct_to_binary(ua.ReadResponse(Results=results))
    ours = PreparedRead(items(len(results))).results(Buffer(message))
    theirs = struct_from_binary(ua.ReadResponse, Buffer(message)).Results
    for our, their in zip(ours, theirs, strict=True):
        assert our.variant.Value == (their.Value.Value if their.Value else None)
        assert our.status == their.StatusCode.value
        stamp = their.SourceTimestamp and pack_uatype(
            ua.VariantType.DateTime, their.SourceTimestamp
        )
        assert our.source_time == stamp
    samples = PreparedRead(items(len(results))).samples(Buffer(message))
    for (value, *rest), our in zip(samples, ours, strict=True):
        plain = value.Value if isinstance(value, ua.Variant) else value
        assert (repr(plain), *rest) == (repr(our.variant.Value), *our[1:])


@pytest.mark.parametrize("method", ["results", "samples"])
def test_a_failed_miscounted_or_cut_answer_is_an_error(method):
    decode, results = getattr(PreparedRead(items(1)), method), [ua.DataValue(1.0)]
    failure = ua.ResponseHeader(ServiceResult=ua.StatusCode(ua.StatusCodes.BadTimeout))
    with pytest.raises(ua.UaStatusCodeError):
        decode(Buffer(struct_to_binary(ua.ReadResponse(ResponseHeader=failure))))
    with pytest.raises(ua.UaError, match="wrong number"):
        decode(Buffer(struct_to_binary(ua.ReadResponse(Results=2 * results))))
    with pytest.raises(NotEnoughData):
        decode(Buffer(struct_to_binary(ua.ReadResponse(Results=results))[:-6]))
