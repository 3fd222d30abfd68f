"""The page when things go wrong: two exothermic reactors under one controller, in Chromium."""

import json
import re
import shutil
import time
from datetime import UTC, datetime, timedelta

import pytest
from playwright.sync_api import expect

from reactorloop.rigs import find_rig
from tests.page.legibility import clipped_or_overlapping
from tests.page.test_operating import OUTAGE, call_plant, faceplate
from tests.support.services import LiveRig
from tests.support.waiting import wait_for

pytestmark = pytest.mark.system

REACTOR = "/?loop=reactor"
PHONE = {"viewport": {"width": 390, "height": 844}, "has_touch": True, "is_mobile": True}
WORDS_BELOW_THE_TOP = """() => {
    const { top } = document.querySelector("#plot .nsewdrag").getBoundingClientRect();
    return [...document.querySelectorAll("#plot .shape-label-text")]
        .filter((word) => word.getBoundingClientRect().bottom > top + 1)
        .map((word) => word.textContent);
}"""
SHOWN_MS = """() => {
    const [from, to] = document.getElementById("plot").layout.xaxis.range;
    return new Date(to) - new Date(from);
}"""


@pytest.fixture(scope="module")
def plants(tmp_path_factory):
    folder = shutil.copytree(find_rig("exothermic"), tmp_path_factory.mktemp("room") / "rig")
    with (
        LiveRig(folder.parent, folder) as rig,
        LiveRig(tmp_path_factory.mktemp("spare"), "exothermic", speed=5) as spare,
    ):
        config = folder / "controller.toml"
        head, table, loop = config.read_text().partition("[[loops]]")
        loop = loop.replace("resume_after_watchdog = false", "reference_filter_s = 1e5")
        loops = [
            loop.replace('"reactor"', f'"{name}"\nplant_url = "{each.plant_url}"')
            for name, each in (("reactor", rig), ("spare", spare))
        ]
        config.write_text(table.join([head, *loops]))
        rig.plant = rig.start("plant")
        spare.start_plant()
        rig.start_controller()
        yield rig, spare


@pytest.fixture
def rig(plants):
    """Both loops in auto, on a new run, and with nothing to acknowledge."""
    rig, _ = plants
    for loop, plant in zip(("reactor", "spare"), plants, strict=True):
        state = rig.wait_for_state(lambda state: state["run"], loop)
        if state["alarms"] or state["actual_mode"] != "auto":
            for method in ("Sim.Resume", "Sim.Reset"):
                call_plant(plant, method)
            rig.wait_for_state(lambda now, old=state["run"]: now["run"] not in (None, old), loop)
            rig.put("mode", {"mode": "auto"}, loop=loop)
            for alarm in rig.wait_for_mode("auto", loop)["alarms"]:
                rig.http.post(f"/api/v1/loops/{loop}/alarms/{alarm['id']}/ack")
    return rig


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def enter(page, label, text):
    page.get_by_label(label).fill(text)
    page.keyboard.press("Enter")


def break_sensor(plant, signal="Tr"):
    call_plant(plant, "Sim.InjectFault", json.dumps({"signal": signal, "kind": "bad"}))


def test_the_reactor_is_tripped_and_brought_back_to_auto_by_the_page_alone(rig, visit):
    page = visit(rig, REACTOR, errors=["status of 409"])
    mode, log = page.locator("#mode"), page.locator("#event-list")
    button(page, "Manual").click()
    for output in ("qc", "qr"):
        enter(page, f"New output {output}", "0")
    expect(mode).to_contain_text("Reset the trip, then request auto or manual.")

    button(page, "Auto").click()
    hindrance = "cannot take effect yet: the plant is tripped; reset the trip first"
    expect(mode.get_by_role("alert")).to_have_text(f"Auto {hindrance}.")
    expect(log).to_contain_text(f"mode auto; it {hindrance}")
    button(page, "Manual").click()
    enter(page, "New output qc", "0,01")
    refusal = faceplate(page, "Output qc").get_by_role("alert")
    expect(refusal).to_contain_text("while the plant is tripped; reset the trip, then")

    rig.wait_for_state(lambda state: state["measurements"]["Tr"]["value"] < 341.9)
    button(page, "Reset trip").click()
    expect(mode).to_contain_text("The cause has gone")
    expect(button(page, "Reset trip")).to_be_hidden()
    expect(mode.locator('[aria-pressed="true"]')).to_have_count(0)
    button(page, "Auto").click()
    expect(page.locator("#actual-mode")).to_have_text("Auto")
    expect(log).to_contain_text(re.compile("mode is auto.*reset the tripanonymous"))
    expect(refusal).to_be_hidden()


def test_a_failsafe_elsewhere_shows_and_a_double_click_acknowledges_one_alarm(rig, plants, visit):
    page, spare = visit(rig, REACTOR), plants[1]
    status = page.get_by_role("status")
    call_plant(spare, "Sim.SetSpeed", 20.0)
    break_sensor(spare)
    expect(status).to_contain_text("Elsewhere, spare: The loop is in failsafe")
    expect(status).not_to_contain_text("No alarms")
    status.get_by_role("link").click()
    expect(page.locator('tr[data-loop="spare"]')).to_contain_text(re.compile("Failsafe.*Tr bad"))

    call_plant(spare, "Sim.ClearFaults")
    rig.wait_for_state(lambda state: state["hindrances"]["auto"] is None, "spare")
    rig.put("mode", {"mode": "auto"}, loop="spare")
    first = page.locator('#alarm-list [data-loop="spare"][data-alarm="failsafe"]')
    expect(first).to_contain_text("cleared")
    box = first.get_by_role("button").bounding_box()
    page.mouse.click(box["x"] + 9, box["y"] + 9)
    expect(first).to_have_attribute("inert", "")
    page.mouse.click(box["x"] + 9, box["y"] + 9)
    page.mouse.move(0, 0)
    expect(first).to_have_count(0)
    waiting = {alarm["id"] for alarm in rig.state("spare")["alarms"] if not alarm["acknowledged"]}
    assert waiting & {"failsafe", "Tr_bad"} == {"Tr_bad"}


def test_a_misspelt_loop_opens_no_other(rig, visit):
    page = visit(rig, "/?loop=<b>Typo")
    expect(page.get_by_role("alert")).to_contain_text("There is no loop named “<b>Typo”")
    expect(page.get_by_label("New set-point")).to_have_count(0)
    page.locator("#overview").get_by_role("link", name="spare").click()
    expect(page).to_have_title("spare · reactorloop")


@pytest.mark.reference
def test_auto_says_that_it_waits_for_the_sensor_and_then_that_the_cause_has_gone(rig, visit):
    page = visit(rig, REACTOR)
    mode = page.locator("#mode")
    break_sensor(rig)
    expect(mode).to_contain_text("Auto cannot work while Tr is bad")
    button(page, "Auto").click()
    expect(mode.get_by_role("alert")).to_have_text("Auto cannot take effect yet: Tr is bad.")
    expect(page.locator("#event-list")).to_contain_text("it cannot take effect yet: Tr is bad")
    call_plant(rig, "Sim.ClearFaults")
    expect(mode).to_contain_text("The cause has gone")
    expect(button(page, "Auto")).to_have_attribute("aria-pressed", "false")
    expect(mode.get_by_role("alert")).to_be_hidden()


@pytest.mark.reference
def test_a_trip_whose_cause_remains_is_not_reset(rig, visit):
    page = visit(rig, REACTOR, errors=["status of 409"])
    run = rig.state()["run"]
    call_plant(rig, "Sim.Pause")
    # Well above the trip: from just over it, the quench ends the cause within a sample.
    call_plant(rig, "Sim.Start", json.dumps({"state": {"Tr": 344}}))
    rig.wait_for_state(lambda state: state["run"] not in (None, run))
    call_plant(rig, "Sim.Step", 4.0)
    button(page, "Reset trip").click()
    refusal = "Refused: the trip cannot be reset while its cause remains: Tr"
    expect(page.locator("#mode")).to_contain_text(refusal)
    expect(page.locator("#event-list")).to_contain_text(f"reset the trip{refusal}")


@pytest.mark.reference
def test_an_output_given_in_a_pause_is_shown_and_auto_sets_out_from_it(rig, visit):
    page = visit(rig, REACTOR)
    call_plant(rig, "Sim.Pause")
    expect(page.get_by_role("status")).to_contain_text("paused")
    button(page, "Manual").click()
    expect(page.locator("#mode")).to_contain_text("cannot take effect yet: the plant is paused")
    enter(page, "New output qc", "0.012")
    expect(faceplate(page, "Output qc")).to_contain_text(re.compile(r"Goes to 0\.0120* when"))
    button(page, "Auto").click()
    paused_s = rig.wait_for_state(lambda state: state["mode"] == "auto")["time_s"]
    call_plant(rig, "Sim.Step", 3.0)
    state = rig.wait_for_state(lambda state: state["time_s"] > paused_s)
    assert state["outputs"]["qc"] == pytest.approx(0.012, abs=1e-4)
    expect(faceplate(page, "Output qc")).not_to_contain_text("Goes to")
    rig.put("mode", {"mode": "manual"})
    call_plant(rig, "Sim.Resume")
    rig.wait_for_mode("manual")


@pytest.mark.reference
def test_a_step_to_the_limit_of_the_design_is_announced(rig, visit):
    page = visit(rig, REACTOR)
    button(page, "Manual").click()
    enter(page, "New output qr", "0.007")
    warning = re.compile(r"Auto will step qr from 0\.0070* to the design's limit of 0\.008")
    expect(page.locator("#advice")).to_have_text(warning)
    button(page, "Auto").click()
    expect(page.locator("#event-list")).to_contain_text("qr steps from 0.007 to the design's limit")
    expect(page.locator("#advice")).to_be_hidden()


@pytest.mark.reference
def test_working_is_the_filtered_setpoint_and_a_refusal_goes_by_itself(rig, visit):
    page = visit(rig, REACTOR, errors=["status of 422"])
    before = rig.state()["setpoints"]["Tr"]
    switch, plate = (
        page.get_by_role("switch", name="Reference filter"),
        faceplate(page, "Variable Tr"),
    )
    switch.click()
    expect(switch).to_be_checked()
    enter(page, "New set-point of Tr", "336")
    rig.wait_for_state(lambda state: state["ramped_setpoints"]["Tr"] == 336)
    expect(plate).to_contain_text(re.compile(rf"Set-point336\.0+◇ Working{int(before)}\."))
    rig.put("setpoints", {"Tr": before})
    switch.click()

    page.clock.install()
    enter(page, "New set-point of Tr", "7")
    expect(plate.get_by_role("alert")).to_contain_text("outside")
    page.clock.fast_forward(15_000)
    assert plate.get_by_role("alert").is_hidden()


@pytest.mark.reference
def test_the_trend_has_words_for_loading_and_for_nothing_and_live_ends_a_zoom(rig, visit):
    page = visit(rig, REACTOR, plots=True)
    note, live = page.locator("#trend-note"), button(page, "Live")
    expect(page.locator("#plot .js-line").first).to_be_attached()
    box = page.locator("#plot").bounding_box()
    page.mouse.move(box["x"] + 200, box["y"] + 80)
    page.mouse.down()
    page.mouse.move(box["x"] + 300, box["y"] + 80, steps=3)
    page.mouse.up()
    expect(live).to_have_attribute("aria-pressed", "false")
    assert page.evaluate(SHOWN_MS) < 60_000
    live.click()
    page.wait_for_function(f"() => ({SHOWN_MS})() === 120000")

    held = []
    page.route("**/history?*", lambda route: held.append(route))
    page.get_by_label("End of the trend").fill("2001-01-01T00:00:01")
    expect(note).to_have_text("Loading the history…")
    wait_for(lambda: page.evaluate("true") and held, "the request")
    held[0].continue_()
    expect(note).to_contain_text("nothing was recorded")


@pytest.mark.reference
def test_every_spell_outside_auto_is_drawn_with_its_word_clear_of_the_curves(rig, visit):
    start = datetime.now(UTC) - timedelta(seconds=330)
    spells = [(n / 2, ("hold", "auto")[n % 2]) for n in range(120)] + [
        (60, "failsafe"),
        (99, "auto"),
    ]
    rows = [
        {"utc": (start + timedelta(seconds=3 * s)).isoformat(), "actual_mode": m} for s, m in spells
    ]
    page = visit(rig, "/healthz", errors=["status of 404"], plots=True)
    page.route("**/history?*", lambda r: r.fulfill(json={"rows": rows, "has_all_modes": False}))
    page.goto(rig.url + REACTOR)
    page.get_by_label("Length of the trend").select_option(label="10 min")
    expect(page.locator("#plot .shape-label-text", has_text="failsafe")).to_be_visible()
    page.wait_for_function("() => plot.layout.shapes.filter((s) => s.type === 'rect').length == 61")
    expect(page.locator("#trend-note")).to_contain_text("Too many changes of mode")
    assert page.evaluate(WORDS_BELOW_THE_TOP) == []


@pytest.mark.reference
def test_a_phone_scrolls_over_the_trend_and_can_read_the_process(rig, visit):
    page = visit(rig, REACTOR, plots=True, **PHONE)
    expect(page.locator("#plot .js-line").first).to_be_attached()
    assert page.locator("header").bounding_box()["height"] < 844 / 7
    expect(page.locator("#schematic > svg")).to_be_hidden()
    expect(page.locator("#schematic .values")).to_contain_text(re.compile(r"Tr.*3\d\d\.\d+K"))
    assert clipped_or_overlapping(page) == []

    page.locator("#plot").scroll_into_view_if_needed()
    box, before = page.locator("#plot").bounding_box(), page.evaluate("scrollY")
    touch = page.context.new_cdp_session(page)
    for step, kind in enumerate(["touchStart", *["touchMove"] * 8, "touchEnd"]):
        points = [{"x": 150 + 6 * step, "y": box["y"] + 60 + 15 * step}][: kind != "touchEnd"]
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    page.wait_for_function("before => scrollY < before", arg=before)
    expect(button(page, "Live")).to_have_attribute("aria-pressed", "true")


@pytest.mark.reference
def test_two_hundred_loops_are_searched_and_cost_two_requests_a_second(rig, visit):
    """The answers are multiplied on their way, which spares starting the loops."""
    (row, _), (alarm, *_) = (
        rig.http.get(f"/api/v1/{route}").json() for route in ("overview", "loops/reactor/alarms")
    )
    loops = [row | {"name": f"loop-{n}"} for n in range(200)]
    alarm |= {"loop": "loop-150", "active": True, "acknowledged": False, "state": "unacknowledged"}
    page, asked = visit(rig, "/healthz", errors=["status of 404"]), []
    page.route("**/v1/overview", lambda route: route.fulfill(json=loops))
    page.route("**/v1/alarms?*", lambda route: route.fulfill(json={"count": 1, "alarms": [alarm]}))
    page.goto(rig.url)
    rows = page.locator("#overview tbody tr:visible")
    expect(rows).to_have_count(200)
    page.on("request", lambda request: asked.append(request.url))
    began = time.monotonic()
    page.get_by_label("Find a loop").fill("LOOP-15")
    expect(rows).to_have_count(11)
    page.get_by_label("Only alarms").check()
    expect(rows).to_have_text([re.compile("loop-150")])
    wait_for(lambda: page.evaluate("true") and len(asked) >= 4, "two rounds")
    assert len(asked) <= 2 * (time.monotonic() - began) + 2
    assert {url.split("/v1/")[1] for url in asked} == {"overview", "alarms?limit=1000"}


@pytest.mark.reference
def test_the_page_outlasts_its_controller_and_follows_it_to_another_rig(tmp_path, visit):
    with LiveRig(tmp_path, "exothermic") as rig:
        rig.start_controller()
        page = visit(rig, errors=OUTAGE)
        expect(faceplate(page, "Variable Tr")).to_be_visible()
        with rig.http.stream("GET", "/api/v1/loops/reactor/stream") as stream:
            assert stream.headers["X-Accel-Buffering"] == "no"
        rig.controller.stop()
        page.get_by_role("link", name="CSV").click()
        expect(page.locator("#trends")).to_contain_text("Not saved: the controller does not answer")
        rig.rig = "vdv-isothermal"
        rig.start_controller()
        expect(faceplate(page, "Variable cB")).to_be_visible()
