"""A program written and run on the page alone, through a kill of the controller."""

import json
import signal
import sqlite3
from contextlib import closing

import pytest
from playwright.sync_api import expect

from tests.page.legibility import clipped_or_overlapping
from tests.page.test_operating import call_plant
from tests.support.services import LiveRig
from tests.support.waiting import wait_for

pytestmark = pytest.mark.system

ROWS = [
    {"cB": "1,0", "Ramp": "10", "Hold": "5", "Band": "0,2"},
    {"cB": "1.3", "Ramp": "soon", "Hold": "-1"},
    {"cB": "1.1", "Ramp": "10"},
]
KEEP_FIGURE = "() => { Plotly.react = (_, data) => { window.curves = data; }; }"


def step(rig):
    began_s = rig.state()["time_s"]
    call_plant(rig, "Sim.Step", 6.0)
    return rig.wait_for_state(lambda state: (state["time_s"] or 0) > began_s + 5)


def stored(rig):
    with closing(sqlite3.connect(rig.data_dir / "state.sqlite", timeout=30)) as database:
        return json.loads(database.execute("SELECT document FROM settings").fetchone()[0])


def test_three_segments_run_through_a_kill(tmp_path, visit):
    with LiveRig(tmp_path, speed=30) as rig:
        rig.start_plant()
        rig.start_controller()
        page = visit(rig, errors=["422", "net::ERR"])
        panel, status = page.locator("#program"), page.locator("#program-state")

        def press(name, within=panel):
            within.get_by_role("button", name=name, exact=True).click()

        def field(label):
            return panel.get_by_label(label, exact=True)

        press("Table")
        for number, row in enumerate(ROWS, 1):
            for column, text in row.items():
                field(f"{column} in row {number}").fill(text)
            press("Add row")
        for label, refusal, correction in [
            ("Ramp in row 2", "type a number for Ramp in row 2", "60"),
            ("Hold in row 2", "Hold in row 2: should be greater", ""),
            ("cB in row 2", "cB in row 2: 1.3 is outside 0.9 to 1.2", "1,15"),
        ]:
            press("Start")
            expect(panel.get_by_role("alert")).to_contain_text(refusal)
            expect(field(label)).to_be_focused()
            field(label).fill(correction)

        press("Manual", page)
        rig.wait_for_mode("manual")
        press("Start")
        expect(status).to_contain_text("Waiting in segment 1 of 3")
        page.evaluate(KEEP_FIGURE)
        page.wait_for_function(
            "() => window.curves?.find(({ name }) => name === 'cB programmed')?.y.includes(1.15)"
        )
        assert clipped_or_overlapping(page) == []

        # Stepped by hand, so that the kill falls within the ramp on any machine.
        call_plant(rig, "Sim.Pause")
        rig.wait_for_state(lambda state: state["speed"] == 0)
        press("Auto", page)
        while step(rig)["program"]["segment"] == 0:
            pass
        before = step(rig)["working_setpoints"]
        assert 1.0 < before["cB"] < 1.15
        wait_for(
            lambda: stored(rig)["ramps"].get("cB", {}).get("reached") == before["cB"], "a save"
        )
        rig.controller.stop(signal.SIGKILL)
        expect(status).to_have_text("Unknown.")
        rig.start_controller()
        assert rig.wait_for_mode("auto")["working_setpoints"] == before
        expect(panel.locator("[aria-current] th")).to_have_text("2")
        call_plant(rig, "Sim.Resume")
        expect(status).to_have_text("Done.")
        assert rig.state()["working_setpoints"] == {"cB": 1.1}
        expect(page.locator("#event-list")).to_contain_text("the program is done")
