import pytest
from asyncua import ua

from reactor_core.opcua.server.events import UaEvent, judge_event_filter
from reactor_core.opcua.server.nodes import node_id
from tests.emulator.peers import wait_until

IDS = ua.ObjectIds
FIELDS = ("EventType", "EventId", "ActiveState/Id", "AckedState/Id", "Retain", "Severity", "")


def field(path):
    names = [ua.QualifiedName(name) for name in path.split("/") if name]
    attribute = ua.AttributeIds.Value if names else ua.AttributeIds.NodeId
    return ua.SimpleAttributeOperand(ua.NodeId(IDS.ConditionType), names, attribute)


def term(operator, *operands):
    known = ua.SimpleAttributeOperand | ua.ElementOperand
    operands = [o if isinstance(o, known) else ua.LiteralOperand(ua.Variant(o)) for o in operands]
    return ua.ContentFilterElement(ua.FilterOperator[operator], operands)


def event_filter(*where):
    return ua.EventFilter([*map(field, FIELDS)], ua.ContentFilter(list(where)))


class Watcher:
    def __init__(self, peer, *where, notifier=IDS.Server):
        self.peer, self.events = peer, []
        self.subscription = peer.run(peer.client.create_subscription(10, self))
        server, rule = peer.client.get_node(notifier), event_filter(*where)
        self.item = peer.run(self.subscription.subscribe_events(server, evfilter=rule, queuesize=1))

    def event_notification(self, event):
        values = (variant.Value for variant in event.event_fields)
        self.events.append(dict(zip(FIELDS, values, strict=True)))

    def status_change_notification(self, status):
        pass

    def next(self):
        wait_until(lambda: self.events)
        return self.events.pop(0)

    def next_state(self):
        event = self.next()
        return event["ActiveState/Id"], event["AckedState/Id"], event["Retain"]


def call(peer, owner, method, *arguments):
    request = ua.CallMethodRequest(owner, ua.NodeId(method), list(arguments))
    return peer.run(peer.client.uaclient.call([request]))[0].StatusCode.name


def acknowledge(peer, event, comment=""):
    arguments = map(ua.Variant, (event["EventId"], ua.LocalizedText(comment)))
    return call(peer, event[""], IDS.AcknowledgeableConditionType_Acknowledge, *arguments)


def refresh(peer, *numbers):
    method = (IDS.ConditionType_ConditionRefresh, IDS.ConditionType_ConditionRefresh2)
    arguments = (ua.Variant(number, ua.VariantType.UInt32) for number in numbers)
    return call(peer, ua.NodeId(IDS.ConditionType), method[len(numbers) - 1], *arguments)


@pytest.fixture
def watcher(peer, stage):
    """It has heard all that earlier tests left behind."""
    watcher = Watcher(peer, term("OfType", ua.NodeId(IDS.ConditionType)))
    assert refresh(peer, watcher.subscription.subscription_id) == "Good"
    while watcher.next()["EventType"] != ua.NodeId(IDS.RefreshEndEventType):
        pass
    return watcher


def test_an_alarm_is_raised_acknowledged_and_cleared(peer, stage, watcher):
    stage.sample(alarms=("plant_trip",))
    event = watcher.next()
    assert event[""] == node_id("reactor.Conditions.plant_trip")
    assert [event[name] for name in FIELDS[2:6]] == [True, False, True, 900]
    assert peer.value("reactor.Alarms.plant_trip") is True
    assert peer.run(peer.client.get_node(event[""]).get_child("0:Acknowledge"))
    assert acknowledge(peer, event, "on my way") == "Good"
    assert watcher.next_state() == (True, True, True)
    assert stage.events("acknowledgement")[0]["channel"] == "opcua"
    assert stage.events()[0]["text"].endswith("plant_trip: on my way")
    assert acknowledge(peer, event) == "BadConditionBranchAlreadyAcked"
    stage.sample()
    assert watcher.next_state() == (False, True, False)


def test_only_the_occurrence_that_was_seen_is_acknowledged(peer, stage, watcher):
    for alarms in (("failsafe",), (), ("failsafe",), ()):
        stage.sample(alarms=alarms)
    first, _, second, _ = events = [watcher.next() for _ in range(4)]
    assert len({event["EventId"] for event in events}) == 4
    assert acknowledge(peer, first) == "BadEventIdUnknown"
    assert "EventId" in peer.value("reactor.LastRefusal")
    assert acknowledge(peer, second | {"": node_id("reactor.Mode")}) == "BadNodeIdInvalid"
    assert acknowledge(peer, second | {"EventId": "text"}) == "BadInvalidArgument"
    assert stage.proxy.alarms.standing() == ["failsafe"]
    assert acknowledge(peer, second) == "Good"
    assert stage.proxy.alarms.standing() == []


def test_a_refresh_repeats_what_stands_to_the_caller_alone(peer, other_peer, stage, watcher):
    stage.sample(alarms=("plant_trip",))
    raised, late = watcher.next(), Watcher(other_peer)
    subscription = late.subscription.subscription_id
    assert refresh(peer, subscription) == "BadSubscriptionIdInvalid"
    assert refresh(other_peer, subscription, late.item + 1) == "BadMonitoredItemIdInvalid"
    assert refresh(other_peer, subscription, late.item) == "Good"
    start, repeated, end = (late.next() for _ in range(3))
    assert start["EventType"] == ua.NodeId(IDS.RefreshStartEventType)
    assert repeated == raised
    assert end["EventType"] == ua.NodeId(IDS.RefreshEndEventType)
    stage.sample()
    assert watcher.next_state() == (False, False, True)


def test_a_refresh_of_more_alarms_than_values_may_queue_is_whole(peer, stage, watcher, monkeypatch):
    monkeypatch.setattr("reactor_core.opcua.server.monitoring.MAX_QUEUED_VALUES", 2)
    stage.sample(alarms=("plant_trip", "failsafe", "cB_bad"))
    raised = [watcher.next() for _ in range(3)]
    late = Watcher(peer)
    assert refresh(peer, late.subscription.subscription_id) == "Good"
    assert late.next()["EventType"] == ua.NodeId(IDS.RefreshStartEventType)
    assert all(late.next() in raised for _ in raised)


def test_a_stock_filter_with_every_field_of_an_alarm_works(peer, stage):
    watcher = Watcher(peer)
    watcher.event_notification = watcher.events.append
    kind = peer.client.get_node(IDS.AlarmConditionType)
    peer.run(watcher.subscription.unsubscribe(watcher.item))
    peer.run(watcher.subscription.subscribe_alarms_and_conditions(evtypes=kind))
    stage.sample(alarms=("cB_bad",))
    wait_until(lambda: any(getattr(e, "ConditionName", "") == "cB_bad" for e in watcher.events))
    assert "cannot be trusted" in watcher.events[-1].Message.Text


def test_nobody_ends_anothers_subscription(other_peer, stage, watcher):
    theirs = watcher.subscription.subscription_id
    other_peer.client.uaclient.session._subscription_callbacks[theirs] = None
    (status,) = other_peer.run(other_peer.client.uaclient.delete_subscriptions([theirs]))
    assert status.name == "BadSubscriptionIdInvalid"
    stage.sample(alarms=("plant_trip",))
    assert watcher.next_state() == (True, False, True)


@pytest.mark.parametrize(
    ("where", "passes"),
    [
        ([term("Between", field("Severity"), 400, 600)], True),
        ([term("GreaterThan", field("Severity"), 500)], False),
        ([term("GreaterThan", field("Missing"), 1)], False),
        ([term("Not", ua.ElementOperand(1)), term("OfType", ua.NodeId(IDS.ConditionType))], True),
    ],
)
def test_a_where_clause(where, passes):
    event = UaEvent({"Severity": ua.Variant(500)}, [ua.NodeId(IDS.BaseEventType)])
    assert judge_event_filter(event_filter(*where)) == ua.StatusCodes.Good
    assert event.passes(event_filter(*where)) is passes


@pytest.mark.parametrize(
    ("where", "status"),
    [
        ([term("Not", ua.ElementOperand(0))], "BadEventFilterInvalid"),
        ([term("InList", *range(1000))], "BadEventFilterInvalid"),
        ([term("Like", field("Message"), "%")], "BadMonitoredItemFilterUnsupported"),
    ],
)
def test_a_filter_that_cannot_work_is_refused(peer, where, status):
    with pytest.raises(ua.UaStatusCodeError, match=status):
        Watcher(peer, *where)


def test_a_tool_finds_the_alarms_by_browsing_and_hears_one_loop_alone(peer, stages, stage):
    def targets(node, reference):
        return peer.run(node.get_referenced_nodes(reference, ua.BrowseDirection.Forward))

    loops = targets(peer.client.nodes.server, IDS.HasNotifier)
    assert {loop.nodeid for loop in loops} >= set(map(node_id, stages))
    conditions = [node.nodeid for node in targets(peer.node("reactor"), IDS.HasCondition)]
    assert node_id("reactor.Conditions.failsafe") in conditions

    other = next(each for each in stages.values() if each is not stage)
    watcher = Watcher(peer, notifier=node_id("reactor"))
    for each in (other, stage):
        each.on_loop(each.proxy.alarms.set, "overrun", True)
        each.on_loop(each.proxy.alarms.set, "overrun", False)
    heard = [watcher.next()[""]]
    while heard[-1] != node_id("reactor.Conditions.overrun"):
        heard.append(watcher.next()[""])
    assert all(each.Identifier.startswith("reactor.") for each in heard)
    other.calm()
