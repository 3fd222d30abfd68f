"""The exothermic rig as real services: control, loss of the controller, and a runaway."""

import asyncio
import contextlib
import shutil
import signal

import psutil
import pytest
from asyncua import ua

from reactorloop.rigs import find_rig
from tests.support.services import LiveRig
from tests.support.waiting import TIMEOUT_WALL_S, wait_for

pytestmark = pytest.mark.system

SPEED = 10.0  # half the rig's, so that a busy machine does not trip the watchdog
QUENCH = [0.03, 0.02]


@pytest.fixture
def rig(tmp_path):
    with LiveRig(tmp_path, "exothermic", speed=SPEED) as rig:
        yield rig


def applied(rig):
    return rig.read_plant("Applied.qr", "Applied.qc")


def watch(rig, until, from_the_start=False):
    """Plant time and the true Tr, read over and over until `until(time_s, Tr)`."""

    async def poll(client, node):
        seen, nodes = [], [node("Status.Time_s"), node("Sim.States.Tr")]
        if from_the_start:
            await node("Sim").call_method(node("Sim.Reset"))
        async with asyncio.timeout(TIMEOUT_WALL_S):
            while not (seen and until(*seen[-1])):
                seen.append(await client.read_values(nodes))
                await asyncio.sleep(0.01)
        return seen

    return rig.with_plant(poll)


def test_up_follows_a_set_point_and_design_switches(rig):
    rig.up()
    rig.wait_for_mode("auto")
    rig.put("setpoints", {"Tr": 342.0}, expect=422)
    rig.put("setpoints", {"Tr": 338.8})
    rig.wait_for_state(lambda state: abs(state["measurements"]["Tr"]["value"] - 338.8) < 0.05)
    for design in ["robust-pi-iterative", "published-iterative", "published-noniterative"]:
        rig.put("design", {"design": design})
        state = rig.wait_for_samples(8)
        assert (state["design"], state["actual_mode"]) == (design, "auto")
        assert state["measurements"]["Tr"]["value"] == pytest.approx(338.8, abs=0.3)
    assert rig.read_plant("Status.Trip", "Watchdog.Tripped") == [False, False]


def test_a_killed_controller_leaves_a_quench_that_only_the_operator_ends(rig):
    rig.start_plant()
    controller = rig.start_controller()
    rig.wait_for_mode("auto")
    children = controller.descendants()
    rig.write_plant("Sim.Parameters.Trf", 314.0)
    for child in children:
        with contextlib.suppress(psutil.NoSuchProcess):
            child.kill()
    controller.stop(signal.SIGKILL)

    # With the flows held, the runaway would peak 13 minutes after the upset.
    seen = watch(rig, until=lambda _, Tr: Tr < 338 or Tr > 343)
    rig.call_plant("Sim.SetSpeed", 500.0)
    seen += watch(rig, until=lambda time_s, _: time_s > seen[0][0] + 900)
    rig.call_plant("Sim.SetSpeed", SPEED)
    assert max(Tr for _, Tr in seen) < 343
    assert seen[-1][1] < 325
    # The trip sees every integration step, so Tr did not pass 342 K between our reads either.
    assert rig.read_plant("Watchdog.Tripped", "Status.Trip") == [True, False]
    assert applied(rig) == QUENCH

    rig.start_controller()
    rig.wait_for_mode("failsafe")
    state = rig.wait_for_samples(5)
    assert (state["mode"], state["actual_mode"]) == ("auto", "failsafe")
    assert "watchdog" in state["reason"]
    assert rig.read_plant("Watchdog.Tripped") == [True]
    assert applied(rig) == QUENCH

    rig.put("mode", {"mode": "auto"})
    rig.wait_for_mode("auto")
    wait_for(lambda: applied(rig)[0] < 0.029, "the feed to leave the quench")
    assert rig.read_plant("Watchdog.Tripped") == [False]


def test_the_server_answers_through_a_runaway_and_the_trip_latches(rig, tmp_path):
    rig.rig = shutil.copytree(find_rig("exothermic"), tmp_path / "overcharged")
    with (rig.rig / "plant.toml").open("a", encoding="utf-8") as file:
        file.write("[start]\nstate = { cA = 6, Tr = 341, Tc = 341 }\n")  # too much for the quench
    rig.start_plant()
    seen = watch(rig, until=lambda _, Tr: Tr > 400, from_the_start=True)
    assert any(342 < Tr < 400 for _, Tr in seen)
    assert rig.read_plant("Status.Trip", "Status.TripReason") == [True, "Tr rose above 342"]
    with pytest.raises(ua.uaerrors.BadInvalidState):
        rig.call_plant("ResetTrip")

    rig.call_plant("Sim.SetSpeed", 1000.0)
    watch(rig, until=lambda _, Tr: Tr < 320)
    rig.call_plant("Sim.SetSpeed", SPEED)
    rig.write_plant("Inputs.qr", 0.015)
    assert rig.read_plant("Status.Trip") == [True]
    assert applied(rig) == QUENCH

    rig.start_controller()
    assert "Tr rose above 342" in rig.wait_for_mode("failsafe")["reason"]
    rig.put("mode", {"mode": "auto"})
    assert rig.wait_for_samples(3)["actual_mode"] == "failsafe"

    rig.call_plant("ResetTrip")
    assert rig.read_plant("Status.Trip") == [False]
    assert rig.wait_for_samples(3)["actual_mode"] == "failsafe"
    assert applied(rig) == QUENCH
    rig.put("mode", {"mode": "auto"})
    rig.wait_for_mode("auto")
