import json
import re
from pathlib import Path

import pytest

import reactorloop
from reactorloop.rigs import shipped_rigs
from tests.support.cli import cli

RIG = ("--rig", "vdv-isothermal")
SHIPPED = [
    f"{name}/{file.stem}"
    for name, rig in shipped_rigs().items()
    for file in sorted(rig.glob("scenarios/*.toml"))
]


def record(scenario, design=None):
    reactorloop.simulate(scenario, design).trace.write_csv("run.csv")
    return Path("run.csv")


def replay(*flags, status=0):
    outcome = cli("replay", "run.csv", *flags, "--json")
    assert outcome.status == status, outcome
    return json.loads(outcome.out)


def add_events(scenario, *events):
    scenario.write_text(
        scenario.read_text().replace("events = [", f"events = [{','.join(events)},")
    )


@pytest.mark.parametrize("design", ["fuzzy-lqi-kd", "pid"])
def test_the_recording_design_shows_no_difference(busy, design):
    record(busy, design)
    # 10 samples are in manual and 15 in failsafe; with no scenario, the first sets the start.
    assert replay(*RIG, "--design", design)["compared"] == 224
    exact = replay("--scenario", busy, "--design", design, "--tolerance=0")
    assert (exact["samples"], exact["compared"]) == (250, 225)


def test_the_scenario_tells_what_the_file_cannot(busy):
    add_events(
        busy,
        "{ at_s = 0, options = { reference_filter = true }, setpoints = { cB = 1.15 } }",
        '{ at_s = 15, design = "pi" }',
    )
    record(busy)
    replay("--scenario", busy, "--tolerance=0")
    replay(*RIG, status=1)


def test_an_option_can_be_given_by_itself(busy):
    add_events(busy, "{ at_s = 0, options = { reference_filter = true } }")
    record(busy)
    replay(*RIG, "--option=reference_filter=true")
    assert replay(*RIG, status=1)["outputs"]["d"]["first_s"] == 6.6


def test_another_design_differs(busy):
    record(busy)
    assert replay("--design=vdv-isothermal/pi", status=1)["outputs"]["d"]["samples"] > 200


def test_one_changed_output_is_found(busy):
    file = record(busy, "pi")
    rows = [line.split(",") for line in file.read_text().splitlines()]
    column = rows[0].index("out.d")
    rows[21][column] = str(float(rows[21][column]) + 1e-6)
    file.write_text("\n".join(map(",".join, rows)))
    assert replay(*RIG, "--design=pi", status=1)["outputs"]["d"] == {
        "samples": 1,
        "first_s": 12,
        "last_s": 12,
        "largest": pytest.approx(1e-6),
        "largest_at_s": 12,
    }
    replay(*RIG, "--design=pi", "--tolerance=1e-6")


def test_a_history_whose_laws_knew_no_elapsed_time_still_replays(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenario = tmp_path / "step.toml"
    scenario.write_text('rig = "vdv-isothermal"\nduration_s = 30\nstart.setpoints.cB = 1.0')
    header, *rows = record(scenario, "pi").read_text().splitlines()
    cells = [row.split(",", 1) for row in rows]
    rows = [f"{float(time_s) + 0.05 * (n % 3)},{rest}" for n, (time_s, rest) in enumerate(cells)]
    for more, cell, status in (("", "", 0), (",is_sample", ",", 0), (",is_sample", ",1", 1)):
        lines = [f"{header},actual_mode{more}", *(f"{row},auto{cell}" for row in rows)]
        Path("run.csv").write_text("\n".join(lines))
        replay(*RIG, "--design=pi", status=status)


def test_a_command_that_was_bound_to_a_stuck_valve_replays(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record("exothermic/stuck-valve")
    replay("--scenario", "exothermic/stuck-valve", "--tolerance=0")


SAVED_AS = {
    "bom-crlf": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf16-tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "decimal-commas": lambda text: re.sub(r"(\d)\.", r"\1,", text.replace(",", ";")).encode(),
    "upper-case": lambda text: text.upper().encode(),
    "title-and-blank-lines": lambda text: (
        ("Lauf für A\n" + text).replace("\n", "\n\n,,\n").encode("cp1252")
    ),
    "quoted-and-spaced": lambda text: re.sub(r"[^,\n]+", r' "\g<0>"', text).encode(),
}


@pytest.mark.parametrize("saved", SAVED_AS.values(), ids=SAVED_AS)
def test_the_way_a_file_was_saved_does_not_matter(busy, saved):
    file = record(busy, "pi")
    plain = replay(*RIG, "--design=pid", status=1)
    file.write_bytes(saved(file.read_text()))
    assert replay(*RIG, "--design=pid", status=1) == plain


HEADER = "time_s;mode;sp.cB;pv.cB;out.d\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header with a column time_s"),
        ("PK\3\4\0\0", "is not CSV text"),
        (HEADER, "no samples"),
        ("time_s;mode;sp.T\n", "no column sp.cB, pv.cB, out.d"),
        (HEADER.replace("\n", ";OUT.D;out.d\n"), "columns named out.d"),
        (HEADER + "0;auto;1;1\n", "line 2 has 4 cells"),
        (HEADER + "0;on;1;1;1\n", "line 2, mode: 'on' is none of manual"),
        (HEADER + "0;auto;1;one;1\n", "line 2, pv.cB: 'one' is not a plain number"),
        (HEADER + "0;auto;1;1;\n", "line 2, out.d: '' is not a number from 0 to 3"),
        (HEADER + "999,6;auto;1;1;1\n1.000;auto;1;1;1\n", "no thousands separator"),
        (HEADER + "1;auto;1;1;1\n0;auto;1;1;1\n", "order of time"),
        (HEADER + "0;auto;1;1;1\n6;auto;1;1;1\n", "10 of the design's sample times apart"),
        (HEADER + "0;manual;1;1;1\n0,6;manual;1;1;1\n", "nothing to compare"),
        (HEADER.replace("\n", ";design\n") + "0;auto;1;1;1;../x.json\n", "unknown design"),
    ],
)
def test_a_file_that_cannot_be_replayed_is_told_why(tmp_path, text, message):
    (tmp_path / "run.csv").write_text(text)
    status, _, err = cli("replay", tmp_path / "run.csv", *RIG)
    assert status == 2
    assert err.startswith(f"error: {tmp_path / 'run.csv'}: ")
    assert message in err


@pytest.mark.system
def test_the_history_of_a_live_loop_replays_with_its_changes_of_design(live, monkeypatch):
    monkeypatch.chdir(live.folder)
    live.speed = 5
    live.up()
    for route, body in [
        ("setpoints", {"cB": 1.05}),
        ("design", {"design": "pid"}),
        ("mode", {"mode": "manual"}),
        ("outputs", {"d": 0.5}),
        ("mode", {"mode": "auto"}),
    ]:
        live.put(route, body)
        live.wait_for_samples(4)
    history = live.http.get("/api/v1/loops/reactor/history?format=csv").raise_for_status()
    Path("run.csv").write_bytes(history.content)
    assert replay(*RIG)["designs"] == ["fuzzy-lqi", "pid"]
    replay(*RIG, "--design=fuzzy-lqi", status=1)


@pytest.mark.reference
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("scenario", SHIPPED)
def test_every_shipped_scenario_replays_exactly(scenario, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if {"auto", "hold"}.isdisjoint((trace := reactorloop.simulate(scenario).trace)["mode"]):
        pytest.skip("no design acts in it")
    trace.write_csv("run.csv")
    replay("--scenario", scenario, "--tolerance=0")
