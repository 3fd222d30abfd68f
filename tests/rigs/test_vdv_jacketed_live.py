"""The jacketed rig as real processes: control, design switches, and the life of learned rules."""

import signal

import pytest
from pytest import approx  # noqa: PT013

import reactorloop
from tests.support.services import LiveRig, is_running
from tests.support.waiting import wait_for

pytestmark = pytest.mark.system

LEARNED = "/api/v1/loops/reactor/learned"


def is_at(state, T, cB):
    measured = [state["measurements"][name]["value"] for name in ("T", "cB")]
    return state["actual_mode"] == "auto" and measured == [
        approx(T, abs=0.1),
        approx(cB, abs=0.004),
    ]


def test_up_holds_the_rig_and_follows_setpoints_with_every_design(tmp_path):
    with LiveRig(tmp_path, "vdv-jacketed", speed=1000) as rig:
        rig.up()
        rig.wait_for_samples(20)
        assert rig.wait_for_state(lambda state: is_at(state, 104.17, 0.9))["design"] == "fuzzy-pi"
        steps = [("fuzzy-pi", 104.6, 0.91), ("pi", 104, 0.9), ("fuzzy-pi-untrained", 104.25, 0.9)]
        for design, T, cB in steps:
            rig.put("design", {"design": design})
            rig.put("setpoints", {"T": T, "cB": cB})
            state = rig.wait_for_state(lambda state, T=T, cB=cB: is_at(state, T, cB))
            assert state["design"] == design
        assert rig.http.get(LEARNED).status_code == 404  # learning is off by default


def learned_loops(rig):
    response = rig.http.get(LEARNED)
    return None if response.status_code == 404 else response.json()["gains"]["loops"]


def for_a_low_temperature(loops):
    return [row[3:] for row in loops[0]["rules"]["conclusions"]]


def kill_and_restart_controller(rig):
    children = rig.controller.descendants()
    rig.controller.stop(signal.SIGKILL)
    wait_for(lambda: not any(map(is_running, children)), "the control process to exit")
    rig.start_controller()
    rig.wait_for_mode("auto")
    rig.wait_for_samples(5)


def test_learned_rules_survive_a_kill_load_as_a_design_and_can_be_reset(tmp_path):
    designed = reactorloop.load_design("vdv-jacketed/fuzzy-pi").gains["loops"]
    with LiveRig(tmp_path, "vdv-jacketed", speed=400) as rig:
        rig.start_plant()
        rig.start_controller()
        rig.wait_for_mode("auto")
        rig.put("setpoints", {"T": 106})
        rig.wait_for_samples(3)  # an error is charged to the rules of the sample before it
        rig.put("options", {"learning": True})
        wait_for(lambda: learned_loops(rig), "learned rules")
        rig.put("options", {"learning": False})
        learned = learned_loops(rig)
        assert for_a_low_temperature(learned) != for_a_low_temperature(designed)

        kill_and_restart_controller(rig)
        assert learned_loops(rig) == learned

        saved = tmp_path / "learned.json"
        saved.write_bytes(rig.http.get(LEARNED).content)
        design = reactorloop.load_design(saved)
        assert (design.certificate.claim, design.gains["loops"]) == ("none", learned)
        assert reactorloop.simulate("vdv-jacketed/j2", saved).metric("final_error", "T") < 0.05

        # Learning about a high temperature shows which tables the new process started from.
        rig.put("setpoints", {"T": 102.2})
        rig.wait_for_samples(3)
        rig.put("options", {"learning": True})
        wait_for(lambda: learned_loops(rig) != learned, "more learning")
        rig.put("options", {"learning": False})
        assert for_a_low_temperature(learned_loops(rig)) == for_a_low_temperature(learned)

        assert rig.http.delete(LEARNED).status_code == 200
        assert learned_loops(rig) is None
        kill_and_restart_controller(rig)
        assert learned_loops(rig) is None
