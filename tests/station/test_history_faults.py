"""A history file that is damaged, or taken away from a running service."""

import random
import shutil
import sqlite3
import threading
from contextlib import closing

import pytest
from asyncua import ua

from controller_service.station.database import StorageError
from controller_service.station.history.queries import HistoryQueries, Period
from controller_service.station.history.writer import HistoryWriter
from controller_service.station.scada.history import HistoryReader
from reactor_core.opcua.server.nodes import node_id
from tests.station.test_history import ALL, HISTORY, T0, at, column, store
from tests.support.disk import full_disk

PAGE = 4096
ROWS = 2500


@pytest.fixture
def path(tmp_path, open_station):
    """A history of more than one chunk of rows, and an event."""
    station = open_station()
    store(station, [station.record(time_s=float(n)) for n in range(ROWS)])
    station.put("setpoints", cB=1.0)
    return tmp_path / "history.sqlite"


def ruin_page(path, holding):
    raw = bytearray(path.read_bytes())
    start = raw.rindex(holding) // PAGE * PAGE
    raw[start : start + PAGE] = b"\xff" * PAGE
    path.write_bytes(raw)


def run_sql(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)


def late(change):
    """Harm to one row, beyond the first chunk."""
    return lambda path: run_sql(path, f"UPDATE samples SET {change} WHERE time_s = 2400")


def read_over_opcua(station):
    tag = "reactor.Measurements.cB"
    details = ua.ReadRawModifiedDetails(IsReadModified=False, StartTime=at(ROWS), EndTime=at(0))
    nodes = [ua.HistoryReadValueId(NodeId=node_id(tag))]
    request = ua.HistoryReadParameters(
        HistoryReadDetails=details, NodesToRead=nodes, ReleaseContinuationPoints=False
    )
    (result,) = station.run(HistoryReader(station.historian.queries, {tag}).read(request))
    return result.StatusCode.name


def assert_refused(station, route, **params):
    answer = station.get(route, 503, **params)
    assert answer.headers["content-type"] == "application/problem+json"
    assert "history.sqlite is damaged" in answer.json()["detail"]


HARM_TO_SAMPLES = {
    "page": lambda path: ruin_page(path, b"autoauto"),
    "short numbers": late("numbers = x'00'"),
    "quality": late("qualities = '?'"),
    "not text": late("mode = x'00'"),
    "not UTF-8": late("design = CAST(x'ff' AS TEXT)"),
    "infinite": late("time_s = 9e999"),
    "columns": lambda path: run_sql(path, "UPDATE segments SET columns = '[1'"),
}


@pytest.mark.parametrize("harm", HARM_TO_SAMPLES)
def test_damaged_samples_are_refused_with_the_cause_and_an_alarm(open_station, path, harm):
    station = open_station(between=lambda: HARM_TO_SAMPLES[harm](path))
    assert read_over_opcua(station) == "BadResourceUnavailable"
    station.wait_for_alarm("storage_failure", "history.sqlite is damaged")
    assert_refused(station, HISTORY, **ALL)
    assert_refused(station, HISTORY, format="csv")
    assert_refused(station, HISTORY, format="csv", points=10)


def test_damage_found_before_the_file_is_open_for_writing_is_not_forgotten(
    open_station, path, monkeypatch
):
    was_read = threading.Event()

    def slow_writer(file):
        was_read.wait(30)
        return HistoryWriter(file)

    monkeypatch.setattr("controller_service.station.history.historian.HistoryWriter", slow_writer)
    station = open_station(between=lambda: HARM_TO_SAMPLES["quality"](path))
    assert read_over_opcua(station) == "BadResourceUnavailable"
    was_read.set()
    station.run(station.historian.flush())
    assert "history.sqlite is damaged" in station.historian.failure


@pytest.mark.parametrize(
    "harm",
    [
        lambda path: ruin_page(path, b"set-point cB"),
        lambda path: run_sql(path, "UPDATE events SET kind = 'c0mmand'"),
    ],
    ids=["page", "value"],
)
def test_a_damaged_event_log_is_refused_with_the_cause_and_an_alarm(open_station, path, harm):
    station = open_station(between=lambda: harm(path))
    assert_refused(station, "events")
    station.wait_for_alarm("storage_failure", "damaged")


def test_no_damage_at_any_page_gives_a_bare_error(open_station, path):
    station = open_station()  # a restart, so that the file holds it all
    whole, dice, refusals = path.read_bytes(), random.Random(1), 0
    for start in range(0, len(whole), PAGE):
        raw, offset = bytearray(whole), start + dice.randrange(100, PAGE - 64)
        raw[offset : offset + 64] = dice.randbytes(64)
        (copy := path.with_name(f"{start}")).write_bytes(raw)
        with closing(HistoryQueries(copy)) as queries:
            try:
                station.run(queries.events(Period(), 10))
                station.run(queries.trend("reactor", Period(), 50))
            except StorageError:
                refusals += 1
                assert queries.file.damage
    assert refusals > 10


def test_new_samples_are_stored_though_the_oldest_are_damaged(open_station, path):
    def ruin_oldest():
        raw = path.read_bytes()
        start = raw.index(b"autoauto", raw.index(b"autoauto") + PAGE) // PAGE * PAGE
        path.write_bytes(raw[:start] + b"\xff" * PAGE + raw[start + PAGE :])

    station = open_station(between=ruin_oldest)
    station.wait_for_alarm("storage_failure", "damaged")  # found by pruning, with no query
    store(station, [station.record(7.0)], T0 + 9000)
    assert column(station, "pv.cB", **{"from": at(9000).isoformat()}) == [7.0]


def test_a_standing_alarm_of_the_history_does_not_hide_unstored_settings(open_station, path):
    station = open_station(between=lambda: HARM_TO_SAMPLES["quality"](path))
    assert_refused(station, HISTORY, **ALL)
    station.wait_for_alarm("storage_failure", "damaged")
    station.request("POST", "/api/v1/loops/reactor/alarms/storage_failure/ack")
    with full_disk():
        (alarm,) = station.put("mode", mode="manual").json()["alarms"]
    assert (alarm["state"], alarm["count"]) == ("unacknowledged", 2)
    assert "the settings cannot be stored" in alarm["detail"]


@pytest.mark.parametrize("harm", [HARM_TO_SAMPLES["quality"], lambda path: path.unlink()])
def test_an_export_that_cannot_be_finished_says_so_and_fails(open_station, path, harm):
    station, pieces = open_station(), []

    async def export():
        stream = await station.historian.queries.export("reactor", Period())
        await station.historian.flush()
        harm(path)
        await station.historian.flush()
        async for piece in stream:
            pieces.append(piece)

    with pytest.raises(StorageError):
        station.run(export())
    assert pieces[-1].startswith("INCOMPLETE: history.sqlite")


@pytest.mark.parametrize(
    ("harm", "kept"),
    [
        (lambda path, _: path.unlink(), []),
        (lambda path, _: [file.unlink() for file in path.parent.glob("history.*")], []),
        (lambda path, _: path.write_bytes(b""), []),
        (lambda path, _: path.with_name("history.sqlite-wal").unlink(), [1.0, 2.0]),
        (lambda path, backup: backup.replace(path), [1.0]),
    ],
    ids=["removed", "all removed", "emptied", "log removed", "replaced"],
)
def test_a_history_taken_away_is_an_alarm_and_what_follows_is_stored(
    tmp_path, open_station, harm, kept
):
    path, backup = tmp_path / "history.sqlite", tmp_path / "backup"
    station = open_station()
    store(station, [station.record(1.0)])
    station = open_station(between=lambda: shutil.copy(path, backup))
    store(station, [station.record(2.0)], T0 + 1)
    harm(path, backup)
    station.put("mode", mode="manual")
    store(station, [station.record(3.0)], T0 + 2)
    station.wait_for_alarm("storage_failure", "removed or replaced")
    station = open_station()
    assert column(station, "pv.cB") == [*kept, 3.0]
    texts = [event["text"] for event in station.get("events").json()]
    assert any(text.startswith("mode manual") for text in texts)
    assert any(text.startswith("history.sqlite was removed") for text in texts)


def test_moving_a_damaged_file_away_keeps_it_whole_and_ends_the_damage(open_station, path):
    station = open_station(between=lambda: HARM_TO_SAMPLES["quality"](path))
    store(station, [station.record()], T0 + 9000)
    assert_refused(station, HISTORY, **ALL)
    moved = path.rename(path.with_name("damaged.sqlite"))
    assert column(station, "pv.cB") == []
    assert station.historian.queries.file.damage is None
    with closing(sqlite3.connect(moved)) as database:
        assert database.execute("SELECT count(*) FROM samples").fetchone() == (ROWS + 1,)
