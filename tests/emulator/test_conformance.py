"""Each setting of a client is kept, or refused with the status code of OPC 10000-4."""

import asyncio
import itertools

import pytest
from asyncua import ua
from asyncua.ua.ua_binary import struct_from_binary

from reactor_core.opcua.server.nodes import node_id
from tests.emulator.peers import BOTH_STAMPS, Peer, wait_until

KNOB, MODE, STAMPS = "Sim.Setpoints.level", ua.MonitoringMode, ua.TimestampsToReturn


def ask(peer, request, response_type):
    answer = peer.run(peer.client.uaclient.protocol.send_request(request))
    return struct_from_binary(response_type, answer)


class Subscriber:
    """Publishes only when the test says so."""

    def __init__(self, peer, most=0):
        self._peer, self._session = peer, peer.client.uaclient
        asked = ua.CreateSubscriptionParameters(10, 10_000, 2, most)
        created = ask(
            peer, ua.CreateSubscriptionRequest(Parameters=asked), ua.CreateSubscriptionResponse
        )
        self.id = created.Parameters.SubscriptionId
        peer.write({KNOB: 1.0})

    def monitor(self, tag=KNOB, mode=MODE.Reporting, stamps=BOTH_STAMPS, part=None, **settings):
        target = ua.ReadValueId(node_id(tag), ua.AttributeIds.Value, part)
        item = ua.MonitoredItemCreateRequest(target, mode, ua.MonitoringParameters(**settings))
        asked = ua.CreateMonitoredItemsParameters(self.id, stamps, [item])
        return self._peer.run(self._session.create_monitored_items(asked))[0]

    def set_mode(self, item, mode):
        asked = ua.SetMonitoringModeParameters(self.id, mode, [item.MonitoredItemId])
        self._peer.run(self._session.set_monitoring_mode(asked))

    def publish(self, *numbers):
        acks = [ua.SubscriptionAcknowledgement(self.id, number) for number in numbers]
        return self._peer.run(self._session.publish(acks)).Parameters

    def values(self):
        data = self.publish().NotificationMessage.NotificationData
        return [each.Value for part in data for each in part.MonitoredItems]

    def republish(self, number):
        request = ua.RepublishRequest(Parameters=ua.RepublishParameters(self.id, number))
        return ask(self._peer, request, ua.RepublishResponse).NotificationMessage


def turn(peer, *values):
    for value in values:
        assert peer.write({KNOB: float(value)}) == ["Good"]


def numbers(values):
    return [value.Value.Value for value in values]


def test_a_message_can_be_fetched_again_until_it_is_acknowledged(peer):
    (subscriber := Subscriber(peer)).monitor()
    sent = subscriber.publish().NotificationMessage
    assert [subscriber.republish(sent.SequenceNumber) for _ in range(2)] == [sent, sent]
    results = subscriber.publish(sent.SequenceNumber, 99).Results
    assert [each.name for each in results] == ["Good", "BadSequenceNumberUnknown"]
    with pytest.raises(ua.uaerrors.BadMessageNotAvailable):
        subscriber.republish(sent.SequenceNumber)


@pytest.mark.parametrize(
    ("size", "discard_oldest", "kept", "overflows"),
    [
        (0, True, [4], [False]),
        (2, True, [3, 4], [True, False]),
        (2, False, [1, 4], [False, True]),
        (4, True, [1, 2, 3, 4], [False] * 4),
    ],
)
def test_a_queue_keeps_what_was_asked_and_marks_a_gap(peer, size, discard_oldest, kept, overflows):
    subscriber = Subscriber(peer)
    item = subscriber.monitor(QueueSize=size, DiscardOldest=discard_oldest)
    turn(peer, 2, 3, 4)
    values = subscriber.values()
    assert (item.RevisedQueueSize, numbers(values)) == (len(kept), kept)
    assert [value.StatusCode.value == 0x0480 for value in values] == overflows


def test_an_item_that_only_samples_reports_nothing_until_it_is_told_to(peer):
    subscriber = Subscriber(peer)
    item = subscriber.monitor(mode=MODE.Sampling, QueueSize=5)
    turn(peer, 2)
    assert subscriber.values() + subscriber.values() == []
    subscriber.set_mode(item, MODE.Reporting)
    assert numbers(subscriber.values()) == [1, 2]


def test_the_revised_sampling_interval_is_the_one_used(peer):
    subscriber = Subscriber(peer)
    assert subscriber.monitor(SamplingInterval=1e6, QueueSize=5).RevisedSamplingInterval == 1e6
    turn(peer, 2, 3)
    assert numbers(subscriber.values() + subscriber.values()) == [1]
    assert subscriber.monitor(SamplingInterval=-1).RevisedSamplingInterval == 10
    assert subscriber.monitor("Status.Time_s").RevisedSamplingInterval == 50


def test_a_change_within_the_interval_is_sampled_at_its_end(peer):
    (subscriber := Subscriber(peer)).monitor(SamplingInterval=100)
    turn(peer, 2, 3)
    wait_until(lambda: numbers(subscriber.values()) == [3])


def test_a_message_is_no_larger_than_asked_and_a_subscription_can_be_modified(peer):
    (subscriber := Subscriber(peer, most=2)).monitor(QueueSize=9)
    turn(peer, 2, 3, 4, 5, 6)
    assert subscriber.publish().MoreNotifications
    asked = ua.ModifySubscriptionParameters(subscriber.id, 20, 5000, 7, 3)
    revised = peer.run(peer.client.uaclient.modify_subscription(asked))
    assert (revised.RevisedPublishingInterval, revised.RevisedMaxKeepAliveCount) == (20, 7)
    assert [numbers(subscriber.values()) for _ in range(2)] == [[3, 4, 5], [6]]


@pytest.mark.parametrize("stamps", [STAMPS.Source, STAMPS.Server, STAMPS.Both, STAMPS.Neither])
def test_only_the_timestamps_asked_for_are_given(peer, stamps):
    (subscriber := Subscriber(peer)).monitor(stamps=stamps)
    asked = ua.ReadParameters(0, stamps, [ua.ReadValueId(node_id(KNOB), ua.AttributeIds.Value)])
    for value in (*peer.run(peer.client.uaclient.read(asked)), *subscriber.values()):
        assert bool(value.SourceTimestamp) == (stamps in (STAMPS.Source, STAMPS.Both))
        assert bool(value.ServerTimestamp) == (stamps in (STAMPS.Server, STAMPS.Both))


@pytest.mark.parametrize(
    ("tag", "part", "expected"),
    [
        ("Status.RunId", "1:3", slice(1, 4)),
        ("Status.RunId", "30:99", slice(30, None)),
        ("Status.RunId", "99", "BadIndexRangeNoData"),
        ("Status.RunId", "1,1", "BadIndexRangeNoData"),
        ("Status.RunId", "3:1", "BadIndexRangeInvalid"),
        ("Status.RunId", "-1", "BadIndexRangeInvalid"),
        (KNOB, "0", "BadIndexRangeNoData"),
    ],
)
def test_an_index_range_gives_its_part(peer, tag, part, expected):
    asked = ua.ReadParameters(NodesToRead=[ua.ReadValueId(node_id(tag), 13, part)])
    (read,) = peer.run(peer.client.uaclient.read(asked))
    item = (subscriber := Subscriber(peer)).monitor(tag, part=part)
    (heard,) = subscriber.values() if item.StatusCode.is_good() else [item]
    if isinstance(expected, str):
        assert (read.StatusCode.name, heard.StatusCode.name) == (expected, expected)
    else:
        assert numbers([read, heard]) == [peer.value(tag)[expected]] * 2


def test_browsing_comes_in_the_pages_asked_for(peer):
    session, folder = peer.client.uaclient, ua.BrowseDescription(node_id("Status"), ResultMask=63)
    (whole,) = peer.run(session.browse(ua.BrowseParameters(NodesToBrowse=[folder])))
    pages = peer.run(session.browse(ua.BrowseParameters(ua.ViewDescription(), 2, [folder])))
    while point := pages[-1].ContinuationPoint:
        pages += peer.run(session.browse_next(ua.BrowseNextParameters(False, [point])))
    assert {len(page.References) for page in pages[:-1]} == {2}
    assert [*itertools.chain(*(page.References for page in pages))] == whole.References
    spent = ua.BrowseNextParameters(False, [pages[0].ContinuationPoint])
    assert peer.run(session.browse_next(spent))[0].StatusCode.name == "BadContinuationPointInvalid"


@pytest.mark.parametrize(
    ("owner", "method", "status"),
    [
        ("Status", "ResetTrip", "Good"),
        ("Sim", "ResetTrip", "Good"),
        ("Measurements", "Sim.Pause", "BadMethodInvalid"),
    ],
)
def test_a_method_belongs_to_its_object(peer, owner, method, status):
    request = ua.CallMethodRequest(node_id(owner), node_id(method))
    assert peer.run(peer.client.uaclient.call([request]))[0].StatusCode.name == status


def test_what_is_not_there_is_called_so(peer):
    with pytest.raises(ua.uaerrors.BadServiceUnsupported):
        ask(peer, ua.SetTriggeringRequest(), ua.SetTriggeringResponse)
    with pytest.raises(ua.uaerrors.BadNodeIdUnknown):
        peer.run(peer.node("Nothing").read_raw_history())
    assert Subscriber(peer).monitor("Nothing").StatusCode.name == "BadNodeIdUnknown"


def test_a_unit_has_its_unece_code(peer):
    assert peer.value("Measurements.level.EngineeringUnits").UnitId == 5067858  # metre


def test_a_resumed_session_outlives_its_old_connection(background, tank_port, peer):
    async def resume(old, new):
        await old.connect()
        await new.connect_sessionless()
        new.uaclient.session.restore_authentication_token(old.uaclient.session.authentication_token)
        new._server_nonce, new._policy_ids = old._server_nonce, old._policy_ids
        await new.activate_session()
        with pytest.raises(ua.UaStatusCodeError):
            await old.get_namespace_array()
        await old.disconnect()
        await asyncio.sleep(0.05)
        assert await new.get_namespace_array()
        await new.disconnect()

    background.run(resume(*(Peer(background, tank_port).client for _ in range(2))))
