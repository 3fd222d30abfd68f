"""An instructor's work on the console, in Chromium, on a plant from a model file."""

import signal
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.page.legibility import clipped_or_overlapping
from tests.support.services import LiveRig
from tests.support.waiting import wait_for

pytestmark = pytest.mark.system

OVEN = Path(__file__).parents[1] / "fixtures/snapshot-1/rig"
REFUSED = ["status of 4"]


@pytest.fixture(scope="module")
def services(tmp_path_factory):
    with LiveRig(tmp_path_factory.mktemp("console"), OVEN) as rig:
        rig.plant = rig.start("plant")
        rig.start_console()
        wait_for(lambda: rig.http.get("/api/v1/state").json()["run"], lambda: rig.plant.log)
        yield rig


@pytest.fixture
def rig(services):
    wait_for(lambda: services.http.post("/api/v1/pause").is_success, lambda: "the emulator")
    services.http.post("/api/v1/reset").raise_for_status()
    return services


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def step_to(page, seconds, shown):
    page.get_by_label("Plant seconds to step").fill(str(seconds))
    press(page, "Step seconds")
    expect(page.locator("#timing")).to_contain_text(shown)


def inject(page, name, kind, **keys):
    page.get_by_label("Signal", exact=True).select_option(name)
    page.get_by_label("Kind", exact=True).select_option(kind)
    for key, value in keys.items():
        page.get_by_label(key).fill(str(value))
    press(page, "Inject")


def downloaded(page, button, file):
    with page.expect_download() as download:
        press(page, button)
    download.value.save_as(file)
    return file


def cells(page, name):
    return page.locator(f"#signals tr[data-signal={name}] td")


def test_a_drill_is_run_saved_restored_and_written_as_a_scenario(rig, visit, tmp_path):
    assert f"reactorloop console --plant-url {rig.plant_url}" in rig.plant.log
    page = visit(rig, errors=REFUSED)
    step_to(page, 5, "0:00:05")
    inject(page, "T", "bias")
    expect(page.locator("#faults")).to_contain_text("Refused: a bias fault needs `offset`")
    inject(page, "T", "bad")
    inject(page, "power", "lag", time_constant_s=2, for_s=500)
    expect(cells(page, "T")).to_have_text(["180.00", "bad"])
    expect(page.locator("#fault-list li")).to_have_count(2)
    step_to(page, 3, "0:00:08")
    press(page, "Clear T bad")
    lag = "power lag, time_constant_s = 2From 0:00:05 until 0:08:25"
    expect(page.locator("#fault-list li > div")).to_have_text([lag])
    page.get_by_label("New value of load", exact=True).fill("0")
    page.get_by_label("Ramp of load,").fill("10")
    press(page, "Set load")
    expect(page.locator("#event-list")).to_contain_text("Ramping load to 0 over 10 s")
    snapshot = downloaded(page, "Save snapshot", tmp_path / "snapshot.json")

    press(page, "Clear all")
    expect(page.locator("#fault-list")).to_have_text("No fault is active")
    with ThreadPoolExecutor(1) as thread:  # Playwright has this one's event loop
        thread.submit(rig.write_plant, "Inputs.power", 10.0).result()
    step_to(page, 20, "0:00:28")
    expect(page.locator("#status")).to_contain_text("T rose above 230")
    expect(page.locator("#protection")).to_contain_text("Last written 20 s ago by anonymous")
    press(page, "Reset trip")
    expect(page.locator("#protection")).to_contain_text("while its cause remains")
    step_to(page, 200, "0:03:48")
    press(page, "Reset trip")
    expect(page.locator("#status")).to_contain_text("Paused")
    first = tomllib.loads(downloaded(page, "Download as scenario", tmp_path / "1").read_text())
    lag_fault = {"signal": "power", "kind": "lag", "time_constant_s": 2}
    assert (first["rig"], first["duration_s"], first["noise"]) == (str(OVEN), 229, {"T": 0.2})
    assert first["events"] == [
        {"at_s": 5, "fault": {"signal": "T", "kind": "bad", "for_s": 3}},
        {"at_s": 5, "fault": lag_fault | {"for_s": 3}},
        {"at_s": 8, "parameters": {"load": 0}, "ramp_s": 10},
        {"at_s": 228, "reset_trip": True},
    ]

    page.locator("input[type=file]").set_input_files(OVEN / "plant.toml")
    expect(page.locator("#run")).to_contain_text("Refused: not valid JSON")
    page.locator("input[type=file]").set_input_files(snapshot)
    expect(page.locator("#timing")).to_contain_text("0:00:08")
    expect(page.locator("#fault-list li > div")).to_have_text([lag])
    second = tomllib.loads(downloaded(page, "Download as scenario", tmp_path / "2").read_text())
    assert [event.get("fault", {}).get("for_s") for event in second["events"]] == [3, 500, None]
    for width in (1440, 900, 390):
        page.set_viewport_size({"width": width, "height": 800})
        assert clipped_or_overlapping(page) == []


@pytest.mark.parametrize(
    ("method", "route", "body", "detail"),
    [
        ("POST", "faults", '{"signal": "\\ud800", "kind": "bad"}', "unknown signal"),
        ("DELETE", "faults/T/bad", None, "'T' has no 'bad' fault"),
        ("POST", "step", '{"seconds": 1e12}', "at most 100000"),
        ("PUT", "parameters", '{"load": 3}', "outside 0 to 2"),
        ("PUT", "parameters?ramp=600", '{"load": 1}', "unknown parameter 'ramp'"),
    ],
)
def test_a_bad_request_is_refused_with_its_reason(rig, method, route, body, detail):
    headers = {"content-type": "application/json"}
    answer = rig.http.request(method, f"/api/v1/{route}", content=body, headers=headers)
    assert (answer.status_code, detail in answer.json()["detail"]) == (422, True)


@pytest.mark.parametrize(
    "number", [signal.SIGSTOP, pytest.param(signal.SIGKILL, marks=pytest.mark.reference)]
)
def test_nothing_old_is_shown_while_the_emulator_is_gone(rig, visit, number):
    page = visit(rig)
    expect(cells(page, "power")).to_have_text(["4.000", "4.000"])
    rig.plant.process.send_signal(number)
    try:
        expect(page.locator("#status")).to_contain_text("Emulator offline")
        assert set(page.locator("main .value, #timing .value").all_text_contents()) == {"– – –"}
        expect(page.get_by_role("button", name="Inject")).to_be_disabled()
        assert rig.http.post("/api/v1/resume").status_code == 503
    finally:
        rig.plant.process.send_signal(signal.SIGCONT)
    if number == signal.SIGKILL:
        rig.start_plant()
    expect(cells(page, "power")).to_have_text(["4.000", "4.000"])
    rows = rig.http.get("/api/v1/history?points=2").json()["rows"]
    assert "offline" in [row["condition"] for row in rows[1:]]
