"""The non-isothermal Van de Vusse rig as real processes, driven over REST."""

import pytest

from tests.support.services import LiveRig


@pytest.mark.system
def test_up_holds_the_rig_and_follows_set_points_and_designs(tmp_path):
    # No faster: with every state measured, the loop tolerates only a few samples of delay.
    with LiveRig(tmp_path, "vdv-nonisothermal", speed=40) as rig:
        rig.up()
        state = rig.wait_for_state(lambda s: s["actual_mode"] == "auto" and s["reason"] is None)
        assert state["design"] == "smc"
        assert state["time_s"] >= 360  # the observer's warm-up
        assert state["estimates"]["T"] == pytest.approx(407.15, abs=0.5)

        for design, setpoint in [("smc", 0.93), ("smc-full-state", 0.9), ("pi", 0.92)]:
            rig.put("design", {"design": design})
            due_s = rig.put("setpoints", {"cB": setpoint})["time_s"] + 240

            def has_arrived(state, due_s=due_s, setpoint=setpoint):
                cB = state["measurements"]["cB"]["value"] or 0
                return (state["time_s"] or 0) > due_s and abs(cB - setpoint) < 0.003

            state = rig.wait_for_state(has_arrived)
            assert (state["design"], state["actual_mode"]) == (design, "auto")

        assert "study" in rig.put("design", {"design": "smc-published"}, expect=422)["detail"]
        rig.put("setpoints", {"cB": 1.1}, expect=422)
