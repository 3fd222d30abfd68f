from datetime import UTC, datetime, timedelta

import pytest
from asyncua import ua

from controller_service.station.scada import history
from reactor_core.opcua.server.nodes import node_id
from reactor_core.signals import Quality, Reading

TAG = "reactor.Measurements.cB"
BEGINNING = datetime(2001, 1, 1, tzinfo=UTC)
VALUES = [1.0, 1.01, 1.02, None, 1.04, 1.05, 1.06]


def at(second):
    return ua.get_win_epoch() if second is None else BEGINNING + timedelta(seconds=second)


@pytest.fixture(scope="module", autouse=True)
def _recorded(served):
    stage = served[2]["reactor"]
    stage.sample()
    for second, value in enumerate(VALUES):
        reading = Reading(value, Quality.BAD if value is None else Quality.GOOD)
        applied = {} if value is None else {"d": value / 2}
        stage.sample(utc=at(second).timestamp(), measurements={"cB": reading}, applied=applied)
    stage.flush()


def read(peer, start, end, count=0, point=None, tags=(TAG,), modified=False):
    details = ua.ReadRawModifiedDetails(modified, at(start), at(end), count, False)
    nodes = [ua.HistoryReadValueId(node_id(tag), ContinuationPoint=point) for tag in tags]
    request = ua.HistoryReadParameters(details, ua.TimestampsToReturn.Both, False, nodes)
    return peer.run(peer.client.uaclient.history_read(request))[0]


def pages(peer, *period):
    found, point = [], None
    while not found or point:
        result = read(peer, *period, point=point)
        found.append([value.Value.Value for value in result.HistoryData.DataValues])
        point = result.ContinuationPoint
    return found


def test_read_backs_have_a_history(peer):
    found = peer.run(peer.node("reactor.Applied.d").read_raw_history(at(0), at(60)))
    assert [value.Value.Value for value in found] == [v and v / 2 for v in VALUES]
    assert [value.StatusCode.is_good() for value in found] == [v is not None for v in VALUES]


def test_values_come_with_their_times_and_statuses(peer):
    found = peer.run(peer.node(TAG).read_raw_history(at(0), at(60)))
    assert [value.Value.Value for value in found] == VALUES
    assert [value.SourceTimestamp for value in found] == [*map(at, range(7))]
    assert [value.StatusCode.is_good() for value in found] == [v is not None for v in VALUES]


@pytest.mark.parametrize(
    ("period", "expected"),
    [
        ((0, 60, 3), [VALUES[:3], VALUES[3:6], VALUES[6:]]),
        ((0, 6, 3), [VALUES[:3], VALUES[3:6]]),
        ((6, 1, 3), [[1.06, 1.05, 1.04], [None, 1.02]]),
        ((2, 2, 0), [[1.02]]),
        ((1, None, 2), [[1.01, 1.02]]),
        ((None, 5, 2), [[1.05, 1.04]]),
        ((30, 60, 0), [[]]),
    ],
)
def test_periods_and_pages(peer, period, expected):
    assert pages(peer, *period) == expected


def test_the_servers_own_limit_pages_too(peer, monkeypatch):
    monkeypatch.setattr(history, "MAX_VALUES", 4)
    assert pages(peer, 0, 60) == [VALUES[:4], VALUES[4:]]
    assert pages(peer, 0, None, 5) == [VALUES[:4], VALUES[4:5]]


def test_a_refused_set_point_is_not_in_the_history(peer, stage):
    began, tag = datetime.now(UTC), "reactor.Setpoints.cB"
    accepted = peer.value(tag)
    assert peer.write({tag: 5.0}) == ["BadOutOfRange"]
    stage.sample()
    stage.flush()
    found = peer.run(peer.node(tag).read_raw_history(began, began + timedelta(hours=1)))
    assert [value.Value.Value for value in found] == [accepted]


def test_what_cannot_be_answered_has_its_code(peer):
    assert read(peer, 30, 60).StatusCode.name == "GoodNoData"
    for point in (b"short", bytes(12)):
        assert read(peer, 0, 60, point=point).StatusCode.name == "BadContinuationPointInvalid"
    for request in ({"tags": ["reactor.Design"]}, {"modified": True}):
        assert read(peer, 0, 60, **request).StatusCode.name == "BadHistoryOperationUnsupported"
    with pytest.raises(ua.uaerrors.BadTooManyOperations):
        read(peer, 0, 60, tags=[TAG] * 101)


def test_the_server_says_that_it_has_a_history(peer):
    node = peer.client.get_node(ua.ObjectIds.HistoryServerCapabilities_AccessHistoryDataCapability)
    assert peer.run(node.read_value()) is True
