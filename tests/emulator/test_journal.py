"""What is done to an emulator, written as a scenario, does the same again."""

import asyncio
import json

import pytest

import reactorloop
from plant_emulator import journal
from plant_emulator.config import RunStart, load_plant
from plant_emulator.opcua.methods import METHODS
from plant_emulator.service import LiveProcess
from reactorloop.emulator.console.drill import scenario_of
from reactorloop.rigs import find_rig
from tests.emulator.tank import tank_setup


def call(live, method, *arguments):
    return asyncio.run(METHODS[f"Sim.{method}"](live, *arguments))


def inject(live, **fault):
    call(live, "InjectFault", json.dumps(fault))


def replayed(live, folder):
    story = journal.story_of(live.journal, live.run_id)
    text = scenario_of(story, live.description.rig, live.process.time_s)
    (folder / "drill.toml").write_text(text)
    return reactorloop.simulate(folder / "drill.toml")


def test_a_drill_replays_with_its_start_and_across_a_restore(tmp_path):
    live = LiveProcess(load_plant(find_rig("vdv-isothermal")), 1.0, paused=True)
    live.reset(RunStart(state={"cB": 1.0}, noise={}))
    call(live, "Step", 6.0)
    inject(live, signal="cB", kind="bias", offset=0.1)
    inject(live, signal="cB", kind="nan")
    call(live, "ClearFault", "cB", "nan")  # at once, so it never acted
    call(live, "Step", 6.0)
    saved = call(live, "Save")
    inject(live, signal="cB", kind="bad")  # undone by the restore
    call(live, "Restore", saved)
    inject(live, signal="cB", kind="bias", offset=0.2)
    call(live, "Step", 6.0)
    call(live, "ClearFaults")
    call(live, "Step", 3.0)

    trace = replayed(live, tmp_path).trace
    times, error = trace["time_s"], trace["pv.cB"] - trace["true.cB"]
    assert trace["true.cB"][0] == 1.0
    expected = [(0, 0.1, 0.2, 0)[int(time_s + 1e-6) // 6] for time_s in times]
    assert error == pytest.approx(expected)


def test_a_trip_is_reset_by_a_scenario_only_once_its_cause_has_gone(tmp_path):
    def run(at_s):
        (tmp_path / "trip.toml").write_text(
            'rig = "exothermic"\nduration_s = 320\nstart.state = { Tr = 343 }\n'
            f"events = [{{ at_s = {at_s}, reset_trip = true }}, {{ at_s = 310, mode = 'auto' }}]"
        )
        return reactorloop.simulate(tmp_path / "trip.toml")

    assert run(300).trace["mode"][-1] == "auto"
    with pytest.raises(reactorloop.CheckFailedError, match="at 0 s was refused: the trip cannot"):
        run(0)


def test_writes_that_change_nothing_stay_out_and_a_run_in_part_has_no_story(monkeypatch):
    monkeypatch.setattr(journal, "MAX_ENTRIES", 3)
    live = LiveProcess(tank_setup(), 1.0, paused=True)
    for gain in (2.0, 2.0, 2.0, 3.0):
        live.write("a script", {}, {"gain": gain})
    assert len(journal.story_of(live.journal, live.run_id).interventions) == 2
    live.write("a script", {}, {"gain": 4.0})
    assert journal.story_of(live.journal, live.run_id) is None
    assert [json.loads(line)["number"] for line in live.journal.page(0).splitlines()] == [1, 2, 3]
    live.restore(live.save())
    assert journal.story_of(live.journal, live.run_id) is None
