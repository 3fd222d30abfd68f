"""An operator's work on the page, in Chromium, against real services."""

import csv
import json
import re
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest
from playwright.sync_api import expect

from tests.page.legibility import FONTS, clipped_or_overlapping, use_font
from tests.support.services import LiveRig

pytestmark = pytest.mark.system

INK, FADED = "rgb(32, 38, 44)", "rgb(144, 150, 157)"
OUTAGE = ["net::ERR_"]
COUNT_GAPS = """() => {
    const { y } = document.getElementById("plot").data.find(({ name }) => name === "cB");
    return y.filter((value, i) => value != null && y[i - 1] == null).length - 1;
}"""

IS_SHADED_UP_TO_NOW = """() => {
    const since = (window.shadedSince ??= new Date().toISOString());
    const { shapes } = document.getElementById("plot").layout;
    return shapes.some(({ type, x1 }) => type === "rect" && x1 > since);
}"""

FAKE_STREAM = """(state) => {
    const real = fetch, event = new TextEncoder().encode(`data: ${JSON.stringify(state)}\\n\\n`);
    const start = (stream) => setInterval(() => stream.enqueue(event), 200);
    window.fetch = async (url, options) =>
        url.endsWith("stream") ? new Response(new ReadableStream({ start })) : real(url, options);
}"""


@pytest.fixture(scope="module")
def services(tmp_path_factory):
    with LiveRig(tmp_path_factory.mktemp("page"), speed=3) as rig:
        rig.start_plant()
        rig.start_controller()
        yield rig


@pytest.fixture
def rig(services):
    call_plant(services, "Sim.ClearFaults")
    services.put("design", {"design": "fuzzy-lqi"})
    services.put("setpoints", {"cB": 1.117})
    services.put("mode", {"mode": "auto"})
    services.wait_for_mode("auto")
    return services


def call_plant(rig, *arguments):
    with ThreadPoolExecutor(1) as beside_playwright:
        beside_playwright.submit(rig.call_plant, *arguments).result()


def faceplate(page, name="Variable cB"):
    return page.get_by_role("group", name=name, exact=True)


def expect_live(page):
    expect(page.locator("#actual-mode")).to_have_text("Auto")
    expect(faceplate(page).locator(".reading")).to_have_css("color", INK)


def expect_every_value_grey(page):
    page.wait_for_function(
        "grey => [...document.querySelectorAll('.value')]"
        ".every((node) => getComputedStyle(node).color === grey)",
        arg=FADED,
    )
    assert page.locator(".value").count() > 10


def test_a_setpoint_is_typed_undisturbed_refused_in_words_and_changed(rig, visit):
    page = visit(rig, errors=["status of 422"])
    plate, field = faceplate(page), page.get_by_label("New set-point of cB")
    field.fill("7")
    rig.put("setpoints", {"cB": 1.1})
    expect(plate.locator(".facts")).to_contain_text("Set-point1.100")
    expect(field).to_have_value("7")

    field.press("Enter")
    expect(plate.get_by_role("alert")).to_have_text("Refused: cB = 7.0 is outside 0.9 to 1.2 mol/L")
    expect(field).to_have_value("7")
    for value, ramp, words in [
        ("1.1.5", "", "type a number for the new set-point of cB"),
        ("1.15", "soon", "type a number for the ramp"),
        ("1.15", "-5", "the ramp must be from 0 to"),
        ("1.15", "1,200", "the ramp, 1,200, could be 1.2 or 1200"),
    ]:
        field.fill(value)
        plate.get_by_label("Ramp of cB").fill(ramp)
        field.press("Enter")
        expect(plate.get_by_role("alert")).to_contain_text(words)

    field.fill("1,150")
    plate.get_by_label("Ramp of cB").fill("100000")
    plate.get_by_role("button", name="Set cB").click()
    expect(plate.locator(".facts")).to_contain_text("Set-point1.150◇ Working1.10")
    expect(plate.get_by_role("alert")).to_be_hidden()
    assert rig.state()["setpoints"] == {"cB": 1.15}

    markup = "<img src=x>"
    rig.put("design", {"design": markup}, expect=422)
    expect(page.locator("#event-list")).to_contain_text(f"design {markup}")
    assert page.locator("img").count() == 0


def test_mode_output_design_and_option_are_changed_by_keyboard_alone(rig, visit):
    page = visit(rig)
    expect_live(page)

    def tab_to(control):
        expect(control).to_be_enabled()
        for _ in range(60):
            page.keyboard.press("Tab")
            if control.evaluate("node => node === document.activeElement"):
                return
        pytest.fail(f"the keyboard does not reach {control}")

    output = page.get_by_label("New output d")
    expect(output).to_be_disabled()
    tab_to(page.get_by_role("button", name="Manual"))
    page.keyboard.press("Space")
    expect(page.locator("#actual-mode")).to_have_text("Manual")
    tab_to(output)
    page.keyboard.type("0.55\n")
    expect(faceplate(page, "Output d").locator(".reading")).to_have_text("0.550")

    tab_to(page.get_by_role("combobox", name="Design"))
    page.keyboard.type("pi")
    expect(page.locator("summary")).to_have_text("Certificate: sampled local stability")
    assert rig.state()["design"] == "fuzzy-lqi"
    tab_to(page.get_by_role("button", name="Switch design"))
    page.keyboard.press("Enter")
    expect(page.locator("#active-design")).to_have_text("pi")

    option = page.get_by_role("switch", name="Reference filter")
    tab_to(option)
    page.keyboard.press("Space")
    expect(option).to_be_checked()
    state = rig.state()
    assert (state["mode"], state["design"]) == ("manual", "pi")
    assert state["options"] == {"reference_filter": True}


def test_an_alarm_is_acknowledged_on_a_tablet(rig, visit):
    page = visit(rig, viewport={"width": 820, "height": 1180}, has_touch=True, plots=True)
    expect_live(page)
    call_plant(rig, "Sim.InjectFault", json.dumps({"signal": "cB", "kind": "bad"}))
    alarm = page.locator('#alarm-list [data-alarm="cB_bad"]')
    expect(alarm).to_contain_text(re.compile("cannot be trusted.*When raised.*High.*active"))
    expect(faceplate(page).locator(".facts")).to_contain_text("Qualitybad")
    expect(faceplate(page).get_by_role("img", name="high alarm")).to_be_visible()
    expect(page.locator("#reason")).to_contain_text("cB")
    assert page.evaluate("document.documentElement.scrollWidth") <= 820
    assert clipped_or_overlapping(page) == []

    page.set_viewport_size({"width": 1180, "height": 820})
    expect(page.locator("#alarms-title")).to_be_in_viewport()
    alarm.get_by_role("button").tap()
    expect(alarm).to_contain_text("acknowledged by")
    states = {each["id"]: each["state"] for each in rig.state()["alarms"]}
    assert states["cB_bad"] == "acknowledged"
    call_plant(rig, "Sim.ClearFaults")
    expect(alarm).to_be_hidden()


def test_the_trend_goes_back_in_time_and_exports_what_it_shows(rig, visit):
    rig.wait_for_samples(5)
    page = visit(rig, plots=True)
    expect(page.locator("#plot .js-line").first).to_be_attached()
    live = page.get_by_role("button", name="Live")
    live.click()
    expect(live).to_have_attribute("aria-pressed", "false")
    with page.expect_download() as download:
        page.get_by_role("link", name="CSV").click()
    rows = list(csv.DictReader(download.value.path().read_text().splitlines()))
    assert any(row["pv.cB"] for row in rows)

    page.get_by_label("End of the trend").fill("2001-01-01T00:00:01")
    expect(page.locator("#plot .js-line")).to_have_count(0)
    live.click()
    expect(page.locator("#plot .js-line").first).to_be_attached()


def test_each_kind_of_outage_greys_every_value_until_it_ends(rig, visit):
    page = visit(rig, errors=OUTAGE, plots=True)
    status, field = page.get_by_role("status"), page.get_by_label("New set-point of cB")
    expect_live(page)
    field.fill("1.1")
    page.get_by_label("Length of the trend").select_option(label="10 min")
    expect(page.locator("#plot .js-line").first).to_be_attached()

    for service, headline in ((rig.controller, "No connection"), (rig.plant, "Plant offline")):
        service.process.send_signal(signal.SIGSTOP)
        try:
            expect(status).to_contain_text(headline)
            expect_every_value_grey(page)
            expect(faceplate(page).locator(".facts")).not_to_contain_text("good")
            if service is rig.plant:
                page.wait_for_function(IS_SHADED_UP_TO_NOW)
        finally:
            service.process.send_signal(signal.SIGCONT)
        expect_live(page)

    gaps = page.evaluate(COUNT_GAPS)
    rig.controller.stop()
    expect(status).to_contain_text("No connection")
    expect_every_value_grey(page)
    expect(page.get_by_role("button", name="Manual")).to_be_disabled()
    rig.start_controller()
    expect_live(page)
    page.wait_for_function(f"before => ({COUNT_GAPS})() > before", arg=gaps)
    expect(field).to_have_value("1.1")


def open_with_state(page, rig, state):
    page.add_init_script(f"({FAKE_STREAM})({json.dumps(state)})")
    page.goto(rig.url)


def test_the_status_line_says_why_auto_does_not_act_yet(rig, visit):
    page = visit(rig, "/healthz", errors=["status of 404"])
    open_with_state(page, rig, rig.state() | {"alarms": [], "reason": "the observer warms up"})
    expect(page.get_by_role("status")).to_contain_text("No alarms, but the observer warms up")


@pytest.mark.parametrize("font", FONTS)
def test_long_text_stays_legible_and_a_dead_control_process_is_not_blamed_on_the_plant(
    rig, visit, font
):
    """The station's answers are altered on their way, which spares starting another rig."""
    state, alarms = rig.state(), rig.http.get("/api/v1/loops/reactor/alarms").json()
    signals = rig.http.get("/api/v1/loops/reactor/signals").json()
    signals["measurements"]["cB"] |= {
        "description": "W" * 40 + " and more",
        "unit": "kmol/(m³·min)",
    }
    signals["outputs"]["d"] |= {"low": -0.00012345, "auto_low": 0.4321}
    state["alarms"] = [
        raised(alarm) for alarm in alarms if alarm["id"] in ("cB_high", "control_silent")
    ]
    state["actual_mode"] = "offline"
    page = visit(rig, "/healthz", errors=["status of 404"])
    page.route("**/signals", lambda route: route.fulfill(json=signals))
    use_font(page, font)
    open_with_state(page, rig, state)
    expect(page.get_by_role("status")).to_contain_text("No control")
    expect(page.locator('[data-signal="cB"] > .caption').last).to_contain_text("…")
    for width in (1440, 1240, 820, 360):
        page.set_viewport_size({"width": width, "height": 900})
        assert clipped_or_overlapping(page) == [], width


def raised(alarm, **changes):
    return alarm | {"active": True, "acknowledged": True, "state": "acknowledged"} | changes


@pytest.mark.parametrize("font", ["own", "wide"])
def test_tracking_shows_the_read_back_and_says_why_nothing_can_be_set(rig, visit, font):
    state = rig.state() | {"mode": "manual", "actual_mode": "tracking", "alarms": []}
    state |= {"applied": {"d": 0.25}, "tracking_setpoints": ["cB"], "reason": "the PLC is in local"}
    page = visit(rig, "/healthz", errors=["status of 404"])
    use_font(page, font)
    open_with_state(page, rig, state)
    expect(page.locator("#actual-mode")).to_have_text("Tracking")
    expect(page.get_by_role("status")).to_contain_text("the PLC is in local")
    expect(faceplate(page, "Output d")).to_contain_text(re.compile("Read-back0.250.*PLC has taken"))
    expect(faceplate(page)).to_contain_text("follows the measurement")
    for label in ("New output d", "New set-point of cB"):
        expect(page.get_by_label(label)).to_be_disabled()
    assert clipped_or_overlapping(page) == []


def test_an_unreadable_read_back_is_unknown_and_is_not_blamed_for_a_hold(rig, visit):
    alarms = {each["id"]: each for each in rig.http.get("/api/v1/loops/reactor/alarms").json()}
    bad = alarms["cB_bad"]
    state = rig.state() | {"actual_mode": "hold", "applied": {"d": None}}
    state["alarms"] = [
        raised(bad, id="d_bad", signal="d", priority="high"),
        raised(bad, id="flag_bad", signal=None, priority="medium"),
    ]
    page = visit(rig, "/healthz", errors=["status of 404"])
    open_with_state(page, rig, state)
    output = faceplate(page, "Output d")
    expect(output.get_by_role("img", name="high alarm")).to_be_visible()
    expect(output).to_contain_text(re.compile(r"Read-back\D+Set"))
    expect(output.locator(".read-back")).to_have_attribute("hidden", "")
    expect(page.locator("#mode").get_by_role("img", name="medium alarm")).to_be_visible()
    expect(faceplate(page).locator(".reading")).to_have_css("color", INK)


def test_a_stuck_actuator_parts_the_read_back_from_the_command(rig, visit):
    page = visit(rig, plots=True)
    rig.put("mode", {"mode": "manual"})
    rig.put("outputs", {"d": 0.5})
    rig.wait_for_state(lambda state: state["applied"] == {"d": 0.5})
    call_plant(rig, "Sim.InjectFault", json.dumps({"signal": "d", "kind": "stuck"}))
    rig.put("outputs", {"d": 0.6})
    expect(faceplate(page, "Output d")).to_contain_text(re.compile("0.600.*Read-back0.500"))
    page.wait_for_function(
        """() => {
            const { data = [] } = document.getElementById("plot");
            const last = (pen) => data.find(({ name }) => name === pen)?.y.at(-1);
            return last("d") === 0.6 && last("d read-back") === 0.5;
        }"""
    )
