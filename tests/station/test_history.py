"""The history and the event log on real SQLite files."""

import asyncio
import csv
import io
import sqlite3
import time
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import pytest

from controller_service.loop.modes import Mode
from controller_service.runtime.messages import Report, Timing
from controller_service.station.history import historian as historian_module
from controller_service.station.history.queries import Period
from reactor_core.signals import Quality, Reading
from tests.support.waiting import wait_for

HISTORY = "loops/reactor/history"
T0 = 1_700_000_000
ALL = {"from": "1970-01-01T00:00:00Z"}
FIXTURE = Path(__file__).parents[1] / "fixtures" / "history-1" / "history.sql"


def at(seconds):
    return datetime.fromtimestamp(T0 + seconds, UTC)


def store(station, records, utc=T0, age_s=0):
    """One record a second, the last of them `age_s` ago by the clock that cannot step."""
    first = time.monotonic() - age_s - len(records)
    for index, record in enumerate(records):
        station.historian.add_sample("reactor", record, utc + index, first + index)
    station.run(station.historian.flush())


def column(station, name, **params):
    return [row[name] for row in station.get(HISTORY, **ALL | params).json()["rows"]]


def exported(station, **params):
    return list(csv.DictReader(io.StringIO(station.get(HISTORY, format="csv", **params).text)))


def test_a_row_holds_the_whole_sample(station):
    record = station.record(1 / 3, Quality.UNCERTAIN, run_id="r", time_s=6.0, estimates={"cA": 3.0})
    store(station, [replace(record, applied={"d": 0.25})])
    assert station.get(HISTORY, **ALL).json()["rows"] == [
        {
            "utc": "2023-11-14T22:13:20.000000Z",
            "run": "r",
            "time_s": 6.0,
            "mode": "auto",
            "actual_mode": "auto",
            "design": "fuzzy-lqi",
            "sp.cB": record.setpoints["cB"],
            "pv.cB": 1 / 3,
            "quality.cB": "uncertain",
            "out.d": record.outputs["d"],
            "est.cA": 3.0,
            "applied.d": 0.25,
            "is_sample": 1,
        }
    ]
    assert float(exported(station)[0]["pv.cB"]) == 1 / 3


def test_a_period_includes_both_ends_and_defaults_to_an_hour(station):
    store(station, [station.record(float(n)) for n in range(4000)])
    period = {"from": at(3).isoformat(), "to": "2023-11-14T23:13:25+01:00"}
    assert column(station, "pv.cB", **period) == [3, 4, 5]
    assert station.get(HISTORY, to=at(3999).isoformat()).json()["samples"] == 3601
    assert [float(row["pv.cB"]) for row in exported(station)] == list(range(4000))
    for edge in ("0001-01-01T00:00:00+12:00", "9999-12-31T23:59:59-12:00"):
        assert station.get(HISTORY, to=edge).json()["rows"] == []


@pytest.mark.parametrize(
    "params", [{"points": 0}, {"format": "xml"}, {"from": "soon"}, {"from": 2e9, "to": 1e9}]
)
def test_a_wrong_query_is_refused(station, params):
    assert station.get(HISTORY, 422, **params).json()["detail"]


@pytest.mark.parametrize("route", [HISTORY, "events"])
def test_a_misspelt_parameter_is_not_answered_with_another_period(station, route):
    assert "did you mean 'from'" in station.get(route, 422, From=at(0).isoformat()).text


def test_peaks_and_gaps_survive_downsampling(station):
    records = [station.record(1 + n % 7 / 100) for n in range(5000)]
    records[1234], records[1235] = station.record(4.0), station.record(0.1)
    records[1233] = station.record(4.5, Quality.UNCERTAIN)
    records[2000], records[4321] = (
        station.record(None, Quality.BAD),
        station.record(outputs={"d": 3}),
    )
    store(station, records)
    for points in (7, 30, 400):
        rows = station.get(HISTORY, points=points, **ALL).json()["rows"]
        assert len(rows) <= points
        assert {4.0, 0.1, None} <= {row["pv.cB"] for row in rows}
        assert 3 in [row["out.d"] for row in rows]
        assert [row["utc"] for row in rows] == sorted({row["utc"] for row in rows})


def test_changes_of_mode_survive_downsampling_or_the_answer_says_that_they_do_not(station):
    plain = station.record()
    modes = [Mode.AUTO] * 5000
    spells = [(300 * n + 199, 2 + n, (Mode.HOLD, Mode.MANUAL)[n % 2]) for n in range(16)]
    for first, length, mode in spells:  # one of them lies across two chunks
        modes[first : first + length] = [mode] * length
    records = [
        replace(plain, time_s=n, actual_mode=m, outputs={"d": n * 7 % 11})
        for n, m in enumerate(modes)
    ]
    store(station, records)
    edges = {
        n
        for first, length, _ in spells
        for n in (first - 1, first, first + length - 1, first + length)
    }
    for points, is_whole in ((100, True), (2000, True), (40, False)):
        answer = station.get(HISTORY, points=points, **ALL).json()
        assert len(answer["rows"]) <= points
        assert (
            answer["has_all_modes"] == is_whole == (edges <= {r["time_s"] for r in answer["rows"]})
        )
        assert {0, 10} <= {row["out.d"] for row in answer["rows"]}


def test_new_columns_follow_the_old_ones(station):
    store(station, [station.record(estimates={"cA": 3.0})])
    old = "utc,run,time_s,mode,actual_mode,design,sp.cB,pv.cB,quality.cB,out.d,est.cA"
    assert ",".join(exported(station)[0]) == f"{old},applied.d,is_sample"


def test_an_unreadable_read_back_and_news_survive_downsampling(station):
    records = [station.record(applied={"d": 0.5})] * 1000
    records[300] = station.record(applied={})
    records[600] = station.record(applied={"d": 0.5}, is_sample=False, actual_mode=Mode.TRACKING)
    store(station, records)
    rows = station.get(HISTORY, points=30, **ALL).json()["rows"]
    assert {(row["applied.d"], row["is_sample"], row["actual_mode"]) for row in rows} == {
        (0.5, 1, "auto"),
        (None, 1, "auto"),
        (0.5, 0, "tracking"),
    }


def test_a_silence_of_the_control_process_is_a_gap(station):
    for after_wall_s in (0, 0.1, 5):
        station.report(station.record(), after_wall_s)
    assert column(station, "pv.cB") == column(station, "is_sample") == [None, 1, 1, None, 1]


def test_steps_of_the_clock_lose_nothing(open_station):
    station = open_station()
    for first, utc in [(0, T0), (3, T0), (6, T0 + 10**8), (9, 100)]:
        store(station, [station.record(float(first + n)) for n in range(3)], utc)
    station = open_station(max_age_days=1)
    assert column(station, "pv.cB") == list(range(12))


def test_raw_values_come_in_the_order_of_utc_up_to_a_limit(station):
    store(station, [station.record(1.0), station.record(None, Quality.BAD), station.record(3.0)])
    store(station, [station.record(9.0)], T0 + 0.5)

    def raw(name, period, limit, **order):
        points = station.run(station.historian.queries.raw("reactor", name, period, limit, **order))
        return [tuple(point) for point in points]

    assert raw("pv.cB", Period(), 3) == [
        (at(0), 1, "good"),
        (at(0.5), 9, "good"),
        (at(1), None, "bad"),
    ]
    assert raw("pv.cB", Period(end=at(0.9)), 1, newest_first=True) == [(at(0.5), 9, "good")]
    assert raw("sp.cB", Period(start=at(2)), 5) == [(at(2), pytest.approx(105 / 94), "good")]


def test_text_stays_text_in_csv(station):
    store(station, [station.record(-0.25, run_id='=SUM(1,"2")', design="@x")])
    (row,) = exported(station)
    assert (row["run"], row["design"], row["pv.cB"]) == ('\'=SUM(1,"2")', "'@x", "-0.25")


def test_format_1_opens_and_goes_on_with_other_signals(tmp_path, open_station):
    with closing(sqlite3.connect(tmp_path / "history.sqlite")) as database:
        database.executescript(FIXTURE.read_text())
    station = open_station()
    store(station, [station.record(measurements={"T": Reading(300.0, Quality.GOOD)})], T0 + 9)
    assert column(station, "pv.cB") == [1.0, 1.25, None, None]
    assert column(station, "quality.cB") == ["good", "stale", "bad", None]
    assert column(station, "pv.T") == [None, None, None, 300]
    assert column(station, "is_sample") == [None, None, None, 1]
    (event,) = station.get("events", kind="command").json()
    assert (event["text"], event["user"], event["accepted"]) == ("mode manual", "anna", True)


def test_a_file_of_a_later_format_is_left_alone(tmp_path, open_station):
    with closing(sqlite3.connect(path := tmp_path / "history.sqlite")) as database:
        database.execute("PRAGMA user_version = 2")
    before = path.read_bytes()
    station = open_station()
    station.request("PUT", "/api/v1/loops/reactor/mode", json={"mode": "manual"})
    assert "format 2" in station.historian.failure
    assert "format 2" in station.get(HISTORY, 503).text
    assert path.read_bytes() == before


def test_old_samples_are_dropped(open_station):
    station = open_station(max_age_days=1)
    store(station, [station.record(1.0)] * 2500, age_s=86_500)
    store(station, [station.record(2.0)] * 3, T0 + 90_000, age_s=80_000)
    wait_for(lambda: column(station, "pv.cB") == [2.0] * 3, "the old samples to go")


def test_the_file_shrinks_to_its_limit_and_keeps_the_newest(open_station):
    station = open_station()
    store(station, [station.record(time_s=float(n), design="x" * 300) for n in range(5000)])
    station = open_station(max_size_mb=1)

    def size():
        with closing(sqlite3.connect(station.historian.path)) as database:
            return 4096 * database.execute("PRAGMA page_count").fetchone()[0]

    wait_for(lambda: size() <= 1e6, "the file to shrink")
    kept = [float(row["time_s"]) for row in exported(station)]
    assert 1000 < len(kept) < 5000
    assert kept == list(range(5000 - len(kept), 5000))


def test_on_a_nearly_full_disk_samples_wait_and_commands_go_through(station, monkeypatch):
    usage = historian_module.shutil.disk_usage(station.historian.path.parent)
    monkeypatch.setattr(historian_module, "MAX_WAITING_SAMPLES", 3)
    with monkeypatch.context() as full:
        full.setattr(historian_module.shutil, "disk_usage", lambda _: usage._replace(free=10**6))
        station.run(station.historian.flush())
        store(station, [station.record(float(n)) for n in range(5)])
        station.request("PUT", "/api/v1/loops/reactor/mode", json={"mode": "manual"})
        assert station.get("events", kind="command").json()[0]["text"].startswith("mode manual")
        assert "less than 50 MB is free" in station.historian.failure
    station.run(station.historian.flush())
    store(station, [station.record(9.0)], T0 + 9)
    assert column(station, "pv.cB") == [0, 1, 2, None, 9]
    assert (station.historian.failure, station.historian.dropped) == (None, 2)


@pytest.mark.parametrize(
    ("route", "body", "status", "refusal"),
    [
        ("reactor/setpoints", '{"cB": 1.0}', 200, None),
        ("reactor/setpoints", '{"cB": 7}', 422, "outside 0.9 to 1.2"),
        ("reactor/setpoints", '{"cB": ', 422, "not valid JSON"),
        ("reactor/setpoints?ramp=60", '{"cB": 1.0}', 422, "did you mean 'ramp_s'"),
        ("reactor/outputs", '{"d": 0.5}', 409, "only in manual"),
        ("reactor/outputs?ramp_s=60", '{"d": 0.5}', 422, "unknown parameter 'ramp_s'"),
        ("reactor/design", '{"design": "\\n' + "x" * 9000 + '"}', 422, "unknown design"),
        ("reactor/options", '{"\\ud800": true}', 422, ""),
        ("reactor/mode", " " * 70_000, 413, "at most"),
        ("other/mode", '{"mode": "auto"}', 404, "unknown loop"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_every_request_for_a_change_leaves_one_short_event(station, route, body, status, refusal):
    station.request("PUT", f"/api/v1/loops/{route}", status, content=body)
    (event,) = station.get("events").json()
    who = (event["user"], event["address"], event["channel"])
    assert (who, event["accepted"]) == (("anonymous", "127.0.0.1", "rest"), refusal is None)
    assert refusal is None or refusal in event["refusal"]
    assert len(event["text"]) <= 500
    assert event["text"].isprintable()


@pytest.mark.parametrize("route", [HISTORY, "events"])
@pytest.mark.parametrize("end", ["from", "to"])
def test_a_date_without_dashes_is_not_taken_for_unix_time(station, route, end):
    for date in ("2030", "203012", "20301231", "31122030", "203012311200", "20301231120000"):
        assert "could be a date or Unix time" in station.get(route, 422, **{end: date}).text


def test_unix_time_selects_events(station):
    station.request("PUT", "/api/v1/loops/reactor/setpoints", json={"cB": 1.0})
    for since in (0, 1_700_000_000, 1_700_000_000.5, 1_700_000_000_000):
        assert station.get("events", **{"from": since}).json()
        assert station.get("events", to=since).json() == []


def test_events_of_a_misspelt_loop_are_refused_but_not_those_of_a_former_one(station):
    assert "did you mean 'reactor'" in station.get("events", 404, loop="reaktor").text
    station.request("PUT", "/api/v1/loops/reactor/setpoints", json={"cB": 1.0})
    station.app.state.proxies.clear()
    assert station.get("events", loop="reactor").json()[0]["text"] == "set-point cB = 1.0"


def test_events_are_paged_and_filtered(station):
    for value in (1.0, 1.1, 1.2):
        station.request("PUT", "/api/v1/loops/reactor/setpoints", json={"cB": value})
    station.report(station.record(design="pi"))
    newest = station.get("events", limit=3).json()
    assert [event["kind"] for event in newest] == ["design", "mode", "command"]
    older = station.get("events", before=newest[-1]["id"], loop="reactor", kind="command").json()
    assert [event["text"] for event in older] == ["set-point cB = 1.1", "set-point cB = 1.0"]
    assert station.get("events", to="2001-01-01").json() == []


def test_outputs_that_fall_through_are_not_logged_as_accepted(station):
    station.request("PUT", "/api/v1/loops/reactor/mode", json={"mode": "manual"})
    station.proxy.attach(
        lambda _: asyncio.get_running_loop().call_soon(station.proxy.detach, "died")
    )
    station.report(station.record())
    station.request("PUT", "/api/v1/loops/reactor/outputs", 409, json={"d": 0.5})
    logged = [(e["text"], e["accepted"]) for e in station.get("events", kind="command").json()]
    waits = "it cannot take effect yet: the loop is offline (the control process is starting)"
    assert logged == [("output d = 0.5", False), (f"mode manual; {waits}", True)]


def test_a_change_of_mode_has_the_time_of_its_sample(station):
    record = station.record()
    station.proxy.receive(Report("reactor", record, 10.0, Timing(), T0, time.monotonic()))
    (event,) = station.get("events", kind="mode").json()
    assert datetime.fromisoformat(event["utc"]).timestamp() == T0
