"""What the page builds for a tube, a learning law, a PLC, and users who must log in."""

import json
import re
import shutil
import signal
from pathlib import Path

import pytest
from playwright.sync_api import expect

from tests.examples.plc import Plc
from tests.page.legibility import clipped_or_overlapping, use_font
from tests.support.secured import SecuredRig
from tests.support.services import LiveRig, free_port
from tests.support.waiting import wait_for

pytestmark = pytest.mark.system

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="module")
def tube(tmp_path_factory):
    with SecuredRig(tmp_path_factory.mktemp("tube"), "tubular", speed=1) as rig:
        rig.start_plant()
        rig.start_controller()
        rig.wait_for_mode("auto")
        yield rig


def log_in(page, token):
    page.get_by_label("Access token").fill(token)
    page.keyboard.press("Enter")


def visit_secured(visit, rig, **options):
    return visit(rig, errors=["status of 401"], ignore_https_errors=True, **options)


def test_each_role_logs_in_and_gets_its_own_controls(tube, visit):
    page = visit_secured(visit, tube)
    expect(page.locator("#status")).to_contain_text("you are not logged in")
    log_in(page, "wrong")
    expect(page.get_by_role("dialog")).to_contain_text("Refused: no user has this token")
    for role in ("viewer", "operator", "engineer"):
        log_in(page, tube.secret(role, "token"))
        expect(page.locator("#actual-mode")).to_have_text("Auto")
        expect(page.locator("#user")).to_contain_text(f"({role})")
        page.get_by_role("combobox", name="Design").select_option("pid")
        expect(page.get_by_role("button", name="Manual")).to_be_enabled(enabled=role != "viewer")
        switch = page.get_by_role("button", name="Switch design")
        expect(switch).to_be_enabled(enabled=role == "engineer")
        if role == "viewer":
            expect(switch).to_have_attribute("title", "Needs the role engineer")
            with tube.client(role) as viewer:
                viewer.put("/api/v1/loops/reactor/design", json={"design": "pid"})
            refused = "design pidRefused: this needs the role engineer"
            expect(page.locator("#event-list")).to_contain_text(refused)
            with page.expect_download() as download:
                page.get_by_role("link", name="CSV").click()
            assert download.value.path().read_text().startswith("utc,")
        page.get_by_role("button", name="Log out").click()
        expect(page.get_by_role("dialog")).to_be_visible()
        assert page.evaluate("sessionStorage.length + localStorage.length") == 0


def test_the_tube_shows_its_profiles_and_hands_over_its_inner_setpoint(tube, visit):
    page = visit_secured(visit, tube, plots=True)
    log_in(page, tube.secret("operator", "token"))
    expect(page.locator(".profile .curve")).to_have_count(5)
    expect(page.locator(".profile")).to_contain_text("emulator truth")
    assert clipped_or_overlapping(page) == []
    use_font(page, "wide")
    page.reload()
    expect(page.locator(".profile .curve")).to_have_count(5)
    expect(page.locator("#plot .annotation-text")).to_have_count(3)
    assert clipped_or_overlapping(page) == []
    inner = page.get_by_role("group", name="Variable T")
    expect(inner).to_contain_text("cascade")
    page.get_by_role("switch", name="Cascade").click()
    inner.get_by_label("New set-point of T").fill("329")
    inner.get_by_role("button", name="Set T").click()
    tube.wait_for_state(lambda state: state["setpoints"].get("T") == 329)
    outer = page.get_by_role("group", name="Variable cB")
    expect(outer).to_contain_text(re.compile("Workingnot used.*Nothing follows this set-point"))
    inner.get_by_label("New set-point of T").fill("338")
    inner.get_by_role("button", name="Set T").click()
    expect(inner).to_contain_text(re.compile(r"Held at the design's ceiling: 33[12]\.\d+ at the"))
    expect(page.locator("#event-list")).to_contain_text("the design holds T at its ceiling of 33")


def test_profiles_run_from_inlet_to_outlet_and_are_unknown_without_the_plant(tube):
    route = "/api/v1/loops/reactor/profiles"

    def product():
        return tube.http.get(route).json()["profiles"]["cB"]["values"]

    values = wait_for(product, "a profile")
    assert len(values) == 50
    assert values[0] < 0.5 < 1.8 < values[-1]
    with tube.client() as stranger:
        assert stranger.get(route).status_code == 401
    tube.plant.process.send_signal(signal.SIGSTOP)
    try:
        wait_for(lambda: product() is None, "an unknown profile")
    finally:
        tube.plant.process.send_signal(signal.SIGCONT)
    wait_for(product, "the profile to return")


def test_learned_gains_are_saved_and_reset(tmp_path, visit):
    with LiveRig(tmp_path, "vdv-jacketed") as rig:
        rig.up()
        page = visit(rig, errors=["net::ERR_"])
        learning = page.get_by_role("switch", name="Learning")
        learning.click()
        expect(learning).to_be_checked()
        assert clipped_or_overlapping(page) == []
        rig.put("setpoints", {"T": 105})
        rig.wait_for_samples(10)
        learning.click()
        expect(page.locator("#design")).to_contain_text("not about the running gains")
        with page.expect_download() as download:
            page.get_by_role("button", name="Save gains").click()
        assert json.loads(download.value.path().read_text())["law"] == "fuzzy_pi"

        page.once("dialog", lambda dialog: dialog.accept())
        page.get_by_role("button", name="Reset gains").click()
        expect(page.locator("#options")).to_contain_text("The gains are reset")
        expect(page.get_by_role("button", name="Save gains")).to_be_disabled()
        assert rig.http.get("/api/v1/loops/reactor/learned").status_code == 404


def test_loops_without_a_model_get_a_page_each_and_their_text_stays_text(tmp_path, visit):
    folder, plc = shutil.copytree(EXAMPLES / "plc", tmp_path / "rig"), Plc()
    config = folder / "controller.toml"
    head, table, loop = config.read_text().replace("Dosing flow", "<b>Flow</b>").partition("[[")
    default_url, nowhere = "opc.tcp://127.0.0.1:4840", f"opc.tcp://127.0.0.1:{free_port()}"
    first = loop.replace(default_url, plc.url)
    second = loop.replace(default_url, nowhere).replace('"dosing"', '"spare"')
    config.write_text(table.join([head, first, second]))
    with plc.running(), LiveRig(tmp_path, folder) as rig:
        rig.start_controller()
        page = visit(rig, "/?loop=dosing", errors=["net::ERR_"])
        expect(page.locator("#actual-mode")).to_have_text("Manual")
        expect(page.locator('[data-signal="pressure"]')).to_contain_text("5.00bar")
        expect(page.get_by_role("group", name="Variable flow")).to_contain_text("<b>Flow</b>")
        page.get_by_role("link", name="All loops").click()
        spare = page.locator("#overview").get_by_role("link", name="spare")
        expect(spare.get_by_role("img", name="high alarm")).to_be_visible()
        spare.click()
        expect(page.get_by_role("status")).to_contain_text("Plant offline")
