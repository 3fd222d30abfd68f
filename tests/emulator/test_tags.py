"""What a client finds on the server: the tree, values, subscriptions and limits."""

import asyncio
import math
import socket
import struct

import pytest
from asyncua import ua

from plant_emulator.opcua.catalog import plant_catalog
from plant_emulator.server import serve
from reactor_core.errors import BadInputError
from reactor_core.opcua import plant_tags
from reactor_core.opcua.server.nodes import NAMESPACE_INDEX, node_id
from reactor_core.opcua.server.transport import MAX_MESSAGE_BYTES
from reactor_core.system.network import LOOPBACK, Endpoint
from tests.emulator.peers import TIMEOUT_WALL_S, Forwarder, Peer, item, wait_until

LEVEL, TRUE_LEVEL, TIME = "Measurements.level", "Sim.States.level", "Status.Time_s"
ABSOLUTE, PERCENT = ua.DeadbandType.Absolute, ua.DeadbandType.Percent


def test_every_tag_is_in_the_tree_with_its_type_and_both_timestamps(peer, served_tank):
    assert peer.run(peer.client.get_namespace_index(plant_tags.NAMESPACE)) == NAMESPACE_INDEX
    for tag in plant_catalog(served_tank.plant).tags:
        path = [f"{NAMESPACE_INDEX}:{name}" for name in tag.id.split(".")]
        node = peer.run(peer.client.nodes.objects.get_child(path))
        assert node.nodeid == node_id(tag.id)
        assert peer.run(node.read_data_type_as_variant_type()).name == tag.type
        assert peer.run(node.read_value_rank()) == (1 if tag.is_array else -1)
        assert (ua.AccessLevel.CurrentWrite in peer.run(node.get_access_level())) == tag.writable
        (shown,) = peer.read(tag.id)
        assert None not in (shown.SourceTimestamp, shown.ServerTimestamp)
        assert shown.Value.VariantType.name == ("Null" if "Heartbeat" in tag.id else tag.type)


def test_an_analog_item_has_its_range_unit_and_description(peer):
    node = peer.node(LEVEL)
    limits, unit = (
        peer.run(peer.run(node.get_child(f"0:{name}")).read_value())
        for name in ("EURange", "EngineeringUnits")
    )
    assert (limits.Low, limits.High, unit.DisplayName.Text) == (-100, 100, "m")
    assert peer.run(node.read_type_definition()) == ua.NodeId(ua.ObjectIds.AnalogItemType)
    assert peer.run(node.read_description()).Text == "Height above the mark"


def test_one_read_is_one_instant_and_each_read_a_new_one(peer):
    peer.write({"Inputs.flow": 0.01})
    peer.do("Sim.Resume")
    snapshots = [peer.values(TIME, TRUE_LEVEL, "Sim.Profiles.depth", TIME) for _ in range(30)]
    for time_s, level, depth, time_again_s in snapshots:
        assert (time_s, depth) == (time_again_s, [level, level / 2, 0])
        assert level == pytest.approx(0.01 * time_s, rel=1e-9)
    assert len({snapshot[0] for snapshot in snapshots}) == 30


def test_nothing_moves_while_paused(peer, served_tank):
    peer.do("Sim.Step", 1)
    tags = [tag.id for tag in plant_catalog(served_tank.plant).tags]
    assert peer.read(*tags) == peer.read(*tags)


def test_sensor_faults_show_as_a_faulty_device_would(peer):
    def after(kind):
        peer.do("Sim.InjectFault", f'{{"signal": "level", "kind": "{kind}"}}')
        peer.do("Sim.Step", 1)
        return peer.read(LEVEL)[0]

    (healthy,), stuck, nan, bad = peer.read(LEVEL), after("stuck"), after("nan"), after("bad")
    assert stuck.Value == healthy.Value
    assert stuck.SourceTimestamp > healthy.SourceTimestamp
    assert math.isnan(nan.Value.Value)
    assert [x.StatusCode.name for x in (stuck, nan, bad)] == ["Good", "Good", "BadSensorFailure"]
    assert bad.Value.Value is None
    peer.do("Sim.ClearFaults")
    assert peer.value(LEVEL) == pytest.approx(0, abs=0.1)


def test_a_failed_model_shows_nothing_as_good_until_a_reset(peer, caplog):
    modelled = (LEVEL, TRUE_LEVEL, "Sim.Profiles.depth")
    peer.write({"Sim.Parameters.defect": 2.0})
    peer.do("Sim.Step", 1)
    assert {peer.status(tag) for tag in modelled} == {"BadDeviceFailure"}
    assert "the model failed" in caplog.text
    peer.do("Sim.Reset")
    assert {peer.status(tag) for tag in modelled} == {"Good"}


def test_a_subscriber_hears_of_a_running_plant_that_nobody_reads(peer):
    times = peer.watch(TIME)
    peer.do("Sim.Resume")
    wait_until(lambda: len(times) >= 4)
    assert times[:4] == sorted(set(times[:4]))


@pytest.mark.parametrize("deadband", [(1.0, ABSOLUTE), (10.0, PERCENT)])
def test_a_deadband_counts_from_the_last_value_reported(peer, deadband):
    received = peer.watch("Inputs.flow", deadband)
    for quarter in range(1, 16):
        peer.write({"Inputs.flow": quarter / 4})
    wait_until(lambda: 3.75 in received)
    assert received == [0, 1.25, 2.5, 3.75]


def test_a_deadband_passes_changes_of_status_and_nan(peer):
    received = peer.watch(LEVEL, (50.0, ABSOLUTE))
    for count, kind in [(2, "bad"), (4, "nan")]:
        peer.do("Sim.InjectFault", f'{{"signal": "level", "kind": "{kind}"}}')
        wait_until(lambda count=count: len(received) == count)
        peer.do("Sim.ClearFaults")
        wait_until(lambda count=count: len(received) == count + 1)
    assert received[1] == "BadSensorFailure"
    assert math.isnan(received[3])
    assert received[0] == received[2] == received[4]


def test_a_deadband_that_cannot_work_is_refused(peer):
    for tag, deadband in [
        (TIME, (1.0, PERCENT)),
        (LEVEL, (101.0, PERCENT)),
        (LEVEL, (-1.0, ABSOLUTE)),
    ]:
        with pytest.raises(ua.uaerrors.BadDeadbandFilterInvalid):
            peer.watch(tag, deadband)
    with pytest.raises(ua.uaerrors.BadFilterNotAllowed):
        peer.watch("Status.RunId", (1.0, ABSOLUTE))


def test_what_a_client_may_ask_for_is_bounded(peer, background, tank_port):
    greedy = Peer(background, tank_port)
    greedy.client.session_timeout = 3_600_000
    with greedy:
        assert greedy.client.session_timeout == 60_000
    session = peer.client.uaclient
    request = ua.CreateSubscriptionParameters(RequestedPublishingInterval=0)
    subscription = peer.run(session.create_subscription(request, lambda result: None))
    assert subscription.RevisedPublishingInterval == 10
    endless = ua.MonitoringParameters(QueueSize=10**9)
    target = ua.ReadValueId(node_id(TIME), ua.AttributeIds.Value)
    items = [ua.MonitoredItemCreateRequest(target, RequestedParameters=endless)] * 1001
    create = ua.CreateMonitoredItemsParameters(subscription.SubscriptionId, ItemsToCreate=items)
    first, *_, last = peer.run(session.create_monitored_items(create))
    assert (first.RevisedQueueSize, last.StatusCode.name) == (1000, "BadTooManyMonitoredItems")
    items = [ua.MonitoredItemModifyRequest(i, endless) for i in (first.MonitoredItemId, 0)]
    modify = ua.ModifyMonitoredItemsParameters(subscription.SubscriptionId, ItemsToModify=items)
    known, unknown = peer.run(session.modify_monitored_items(modify))
    assert (known.RevisedQueueSize, unknown.StatusCode.name) == (1000, "BadMonitoredItemIdInvalid")


@pytest.mark.system
def test_too_many_items_are_refused(peer):
    with pytest.raises(ua.uaerrors.BadTooManyOperations):
        peer.send(*[item("Inputs.flow", 1.0)] * 10_001)
    assert peer.value("Inputs.flow") == 0


def test_an_oversized_message_ends_only_its_own_connection(peer, tank_port):
    message = b"HELF" + struct.pack("<I", 2**30) + bytes(MAX_MESSAGE_BYTES)
    with socket.create_connection((LOOPBACK, tank_port), TIMEOUT_WALL_S) as raw:
        try:
            raw.sendall(message)
            assert raw.recv(1) == b""
        except ConnectionError:
            pass  # a reset is an end as well
    assert peer.status(TIME) == "Good"


def test_part_of_an_array_is_read(peer):
    part = ua.ReadValueId(node_id("Sim.Profiles.depth"), ua.AttributeIds.Value, "1")
    (answer,) = peer.run(peer.client.uaclient.read(ua.ReadParameters(NodesToRead=[part])))
    assert answer.Value.Value == peer.value("Sim.Profiles.depth")[1:2]


def endpoint_urls(background, port):
    with Peer(background, port) as peer:
        assert peer.status(TIME) == "Good"
        return [endpoint.EndpointUrl for endpoint in peer.run(peer.client.get_endpoints())]


def test_a_client_on_a_mapped_port_is_told_that_port(background, tank_port):
    with Forwarder(background, tank_port) as link:
        assert endpoint_urls(background, link.port) == [f"opc.tcp://{LOOPBACK}:{link.port}"]


@pytest.mark.system
def test_the_advertised_host_is_not_the_one_bound(background, served_tank):
    with background.serving(served_tank, advertise_host="localhost") as port:
        assert endpoint_urls(background, port) == [f"opc.tcp://localhost:{port}"]


def test_a_busy_port_and_a_bad_speed_are_named(background, served_tank, tank_port):
    endpoint = Endpoint(LOOPBACK, tank_port)
    with pytest.raises(BadInputError, match=f"port {tank_port} .* --plant-port"):
        background.run(serve(served_tank, endpoint, stop=asyncio.Event()))
    with pytest.raises(BadInputError, match="speed must be from"):
        background.run(serve(served_tank, endpoint, speed=0, stop=asyncio.Event()))
