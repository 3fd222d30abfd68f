"""The prepared Read and Write against asyncua's own encoder and decoder."""

import itertools
from datetime import UTC, datetime

import pytest
from asyncua import ua
from asyncua.common.utils import Buffer, NotEnoughData
from asyncua.ua.ua_binary import struct_from_binary, struct_to_binary

from controller_service.runtime.nodes import status_name, value_of
from controller_service.runtime.wire import PreparedItem, PreparedRead, write_request

CHOICES = {
    "Value": [None, *map(ua.Variant, (1.5, True, "text", [1.0, 2.0], None, 7))],
    "StatusCode": [None, *map(ua.StatusCode, (0, 0x40000000, ua.StatusCodes.BadSensorFailure))],
    "SourceTimestamp": [None, datetime(2030, 1, 2, 3, 4, 5, 678, UTC)],
    "ServerTimestamp": [None, datetime(2031, 1, 1, tzinfo=UTC)],
    "SourcePicoseconds": [None, 11],
    "ServerPicoseconds": [None, 22],
}


def parameters(count):
    items = [ua.ReadValueId(ua.NodeId(f"tag{n}", 2), ua.AttributeIds.Value) for n in range(count)]
    return ua.ReadParameters(NodesToRead=items)


def test_the_request_is_the_same_bytes():
    ours = PreparedRead(parameters(3), with_source_time=False).request()
    theirs = ua.ReadRequest(RequestHeader=ours.RequestHeader, Parameters=parameters(3))
    assert struct_to_binary(ours) == struct_to_binary(theirs)


@pytest.mark.parametrize(
    ("kind", "raw"), [("Double", -0.3), ("Float", 2.5), ("Int16", -300), ("UInt64", 2**40)]
)
def test_a_write_is_the_same_bytes(kind, raw):
    nodes, kind = [ua.NodeId("tag", 2), ua.NodeId(0x1000, 3)], ua.VariantType[kind]
    ours = write_request([PreparedItem(node, kind).with_value(raw) for node in nodes])
    content = ua.DataValue(ua.Variant(raw, kind), StatusCode=None)
    items = [ua.WriteValue(node, ua.AttributeIds.Value, Value=content) for node in nodes]
    theirs = ua.WriteRequest(RequestHeader=ours.RequestHeader, Parameters=ua.WriteParameters(items))
    assert struct_to_binary(ours) == struct_to_binary(theirs)


@pytest.mark.parametrize("with_source_time", [False, True])
def test_every_combination_of_fields_is_decoded_alike(with_source_time):
    rows = itertools.product(*CHOICES.values())
    results = [ua.DataValue(**dict(zip(CHOICES, row, strict=True))) for row in rows]
    message = struct_to_binary(ua.ReadResponse(Results=results))
    ours = PreparedRead(parameters(len(results)), with_source_time).decode(Buffer(message))
    theirs = struct_from_binary(ua.ReadResponse, Buffer(message)).Results
    for our, their in zip(ours, theirs, strict=True):
        assert (value_of(our), status_name(our)) == (value_of(their), status_name(their))
        assert our.SourceTimestamp == (their.SourceTimestamp if with_source_time else None)


def test_a_failed_miscounted_or_cut_answer_is_an_error():
    read, results = PreparedRead(parameters(1), with_source_time=False), [ua.DataValue(1.0)]
    failure = ua.ResponseHeader(ServiceResult=ua.StatusCode(ua.StatusCodes.BadTimeout))
    with pytest.raises(ua.UaStatusCodeError):
        read.decode(Buffer(struct_to_binary(ua.ReadResponse(ResponseHeader=failure))))
    with pytest.raises(ua.UaError, match="wrong number"):
        read.decode(Buffer(struct_to_binary(ua.ReadResponse(Results=2 * results))))
    with pytest.raises(NotEnoughData):
        read.decode(Buffer(struct_to_binary(ua.ReadResponse(Results=results))[:-6]))
