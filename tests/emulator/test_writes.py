"""Writes over a real socket: the guard, then the watchdog."""

import math
from datetime import UTC, datetime

import numpy as np
import pytest
from asyncua import ua

from plant_emulator.config import MIN_SPEED
from reactor_core.opcua.server.nodes import node_id
from tests.emulator.peers import Forwarder, Peer, item, wait_until

FLOW, STIRRER, GAIN = "Inputs.flow", "Inputs.stirrer", "Sim.Parameters.gain"
HEARTBEAT, TRIPPED = "Watchdog.Heartbeat", "Watchdog.Tripped"
TILT = "Sim.Parameters.tilt"
GOOD = "Good"


def with_status(name):
    return ua.DataValue(ua.Variant(1.0), ua.StatusCode(name))


REFUSED = [
    *((item(FLOW, x), "BadOutOfRange") for x in (math.nan, math.inf, -math.inf, 5.001, -6)),
    *((item(FLOW, x), "BadTypeMismatch") for x in ([1.0], "1", True, None, b"1")),
    (item(FLOW, 1.0, index_range="0"), "BadWriteNotSupported"),
    (item(FLOW, with_status("Bad")), "BadWriteNotSupported"),
    (item(FLOW, with_status("Uncertain")), "BadWriteNotSupported"),
    (item(FLOW, ua.LocalizedText("x"), ua.AttributeIds.DisplayName), "BadNotWritable"),
    (item(FLOW, True, ua.AttributeIds.Executable), "BadAttributeIdInvalid"),
    (item("Applied.flow", 1.0), "BadNotWritable"),
    (item("Inputs.flow.EURange", ua.Range(-9.0, 9.0)), "BadNotWritable"),
    (item(ua.NodeId(ua.ObjectIds.Server_NamespaceArray), ["x"]), "BadNotWritable"),
    (item("Inputs.nothing", 1.0), "BadNodeIdUnknown"),
    (item(ua.NodeId(FLOW, 1), 1.0), "BadNodeIdUnknown"),
    (item(HEARTBEAT, math.nan), "BadOutOfRange"),
]


def test_a_refused_write_has_its_code_changes_nothing_and_notifies_nobody(peer):
    received, before = peer.watch(FLOW), peer.read(FLOW, "Applied.flow", HEARTBEAT)
    assert [peer.send(write)[0] for write, _ in REFUSED] == [code for _, code in REFUSED]
    assert peer.read(FLOW, "Applied.flow", HEARTBEAT) == before
    peer.write({FLOW: 2.0})
    wait_until(lambda: 2.0 in received)
    assert received == [0.0, 2.0]


def test_every_kind_of_number_is_stored_as_a_double(peer):
    kinds = ["SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64", "Float"]
    for number, kind in enumerate(kinds):
        assert peer.write({STIRRER: ua.Variant(number, ua.VariantType[kind])}) == [GOOD]
        for shown in peer.read(STIRRER, "Applied.stirrer"):
            assert shown.Value == ua.Variant(float(number), ua.VariantType.Double)


def test_the_server_stamps_a_write_even_of_the_same_value(peer):
    began = datetime.now(UTC)
    peer.write({FLOW: ua.DataValue(ua.Variant(0.0), SourceTimestamp=began.replace(year=2000))})
    (shown,) = peer.read(FLOW)
    assert shown.SourceTimestamp == shown.ServerTimestamp >= began


def test_without_a_heartbeat_items_are_judged_one_by_one(peer):
    assert peer.write({FLOW: 99.0, STIRRER: 3.0, GAIN: 2.0}) == ["BadOutOfRange", GOOD, GOOD]
    assert peer.values("Applied.flow", "Applied.stirrer", GAIN) == [0, 3, 2]


@pytest.mark.parametrize(
    "spoiler", [{FLOW: 99.0}, {FLOW: math.nan}, {"Inputs.nothing": 1.0}, {HEARTBEAT: "0"}]
)
def test_with_a_heartbeat_a_request_is_refused_whole(peer, spoiler):
    statuses = peer.write({STIRRER: 3.0, GAIN: 2.0, HEARTBEAT: 0.0} | spoiler)
    assert statuses[:2] == ["BadOperationAbandoned"] * 2
    assert GOOD not in statuses
    assert peer.values(STIRRER, GAIN) == [1, 1]
    assert peer.status(HEARTBEAT) == "BadWaitingForInitialData"


def test_parameters_that_the_plant_rejects_take_the_heartbeat_with_them(peer):
    request = {FLOW: 1.0, GAIN: 0.1, "Sim.Parameters.leak": 0.5, HEARTBEAT: 0.0}
    assert peer.write(request) == ["BadOutOfRange"] * 4
    assert peer.values(FLOW, GAIN, HEARTBEAT) == [0, 1, None]


def test_stale_and_early_answers_are_refused(peer):
    peer.do("Sim.Step", 8)
    assert peer.write({FLOW: 1.0, HEARTBEAT: 2.0}) == ["BadInvalidTimestamp"] * 2
    assert peer.write({FLOW: 1.0, HEARTBEAT: 9.0}) == ["BadOutOfRange"] * 2
    assert peer.write({HEARTBEAT: 7.5}) == [GOOD]
    assert peer.values(FLOW, HEARTBEAT) == [0, 7.5]


def test_one_writer_holds_the_inputs_until_the_watchdog_trips(peer, other_peer, caplog):
    assert peer.write({FLOW: 1.0, HEARTBEAT: 0.0}) == [GOOD, GOOD]
    assert other_peer.write({FLOW: 2.0, HEARTBEAT: 0.0}) == ["BadResourceUnavailable"] * 2
    assert other_peer.write({FLOW: 2.0, GAIN: 2.0}) == ["BadResourceUnavailable", GOOD]
    peer.do("Sim.Step", 10)
    assert peer.values(TRIPPED, FLOW, "Applied.flow") == [True, -1, -1]
    assert caplog.text.count("Watchdog trip") == 1
    assert other_peer.write({FLOW: 2.0}) == [GOOD]
    assert peer.values(TRIPPED, "Applied.flow") == [False, 2]


def test_closing_the_session_releases_the_inputs(peer, background, tank_port):
    with Peer(background, tank_port) as owner:
        assert owner.write({HEARTBEAT: 0.0}) == [GOOD]
    assert peer.write({FLOW: 2.0}) == [GOOD]


def test_a_cut_connection_releases_the_inputs_though_its_session_lingers(
    peer, background, tank_port
):
    with Forwarder(background, tank_port) as link, Peer(background, link.port) as owner:
        owner.watch(FLOW)  # asyncua keeps a session that has a subscription
        assert owner.write({HEARTBEAT: 0.0}) == [GOOD]
        link.cut()
        wait_until(lambda: peer.write({FLOW: 2.0}) == [GOOD])
    assert peer.value("Applied.flow") == 2


def test_there_is_no_administrator(peer, background, tank_port):
    admin = Peer(background, tank_port)
    admin.client.set_user("admin")
    admin.client.set_password("anything")
    with pytest.raises(ua.uaerrors.BadIdentityTokenRejected):
        admin.run(admin.client.connect())

    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        peer.run(peer.node("Inputs").add_variable(node_id("Inputs.extra"), "2:extra", 1.0))
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        peer.run(peer.node(FLOW).delete())
    with pytest.raises(ua.uaerrors.BadUserAccessDenied):
        peer.run(peer.node("Inputs").delete_reference(peer.node(FLOW), ua.ObjectIds.HasComponent))
    with pytest.raises(ua.uaerrors.BadServiceUnsupported):
        peer.run(peer.client.uaclient.register_server(ua.RegisteredServer()))
    assert peer.status(FLOW) == GOOD


def single(value):
    return ua.DataValue(ua.Variant(value, ua.VariantType.Float))


def test_a_float_is_read_as_its_shortest_decimal(peer):
    assert peer.write({FLOW: single(1.2)}) == [GOOD]
    assert peer.value("Applied.flow") == 1.2


def test_a_float_at_a_limit_is_the_limit_and_the_next_float_is_refused(peer):
    for limit in (2 / 3, 0.1 * 3):
        assert peer.write({TILT: single(limit), HEARTBEAT: 0.0}) == [GOOD] * 2
        assert peer.value(TILT) == limit
    beyond = float(np.nextafter(np.float32(2 / 3), np.float32(1)))
    for value in (single(beyond), float(np.float32(2 / 3)), single(math.inf)):
        assert peer.write({TILT: value}) == ["BadOutOfRange"]


def test_a_heartbeat_sent_as_a_float_is_neither_ahead_nor_overtaken(peer):
    peer.do("Sim.Step", 2 / 3)  # as a Float it is more
    assert peer.write({FLOW: 1.0, HEARTBEAT: single(2 / 3)}) == [GOOD] * 2
    assert peer.value(HEARTBEAT) == 2 / 3
    assert peer.write({HEARTBEAT: single(0.666667)}) == ["BadOutOfRange"]

    peer.do("Sim.Step", 1 / 6)  # and this is less
    answered_s = peer.value("Status.Time_s")
    assert peer.write({HEARTBEAT: answered_s}) == [GOOD]
    peer.do("Sim.Step", 1)
    assert peer.write({HEARTBEAT: single(answered_s)}) == [GOOD]
    assert peer.write({HEARTBEAT: single(0.833333)}) == ["BadInvalidTimestamp"]


def test_a_method_takes_a_float_at_a_limit(peer):
    def call(method, *arguments):
        variants = [ua.Variant(a) if isinstance(a, str) else single(a).Value for a in arguments]
        request = ua.CallMethodRequest(node_id("Sim"), node_id(method), variants)
        return peer.run(peer.client.uaclient.call([request]))[0].StatusCode.name

    assert call("Sim.SetSpeed", MIN_SPEED) == GOOD
    assert call("Sim.RampParameter", "tilt", 2 / 3, 0.0) == GOOD
    assert peer.value(TILT) == 2 / 3
    assert call("Sim.RampParameter", "tilt", 0.666667, 0.0) == "BadInvalidArgument"
    assert call("Sim.Step", 0.6) == GOOD
    assert peer.value("Status.Time_s") == 0.6
