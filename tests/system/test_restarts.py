"""Each process killed or frozen in turn, and what the others make of it."""

import signal
import socket

import pytest

from tests.support.services import is_running
from tests.support.waiting import wait_for

pytestmark = pytest.mark.system


def all_have_ended(processes):
    return wait_for(lambda: not any(map(is_running, processes)), f"the end of {processes}")


def assert_knows_nothing(rig):
    state = rig.wait_for_mode("offline")
    assert state["reason"]
    assert state["measurements"] == {"cB": {"value": None, "quality": "bad"}}
    assert (state["time_s"], state["outputs"], state["estimates"]) == (None, {"d": None}, {})
    assert [rig.http.get(probe).status_code for probe in ("/healthz", "/readyz")] == [200, 503]


def test_the_controller_waits_for_its_plant_and_rejoins_it(live):
    live.start_controller()
    assert_knows_nothing(live)
    live.put("setpoints", {"cB": 1.0})
    live.start_plant()
    first_run = live.wait_for_mode("auto")["run"]

    live.plant.process.send_signal(signal.SIGSTOP)
    assert_knows_nothing(live)
    live.plant.process.send_signal(signal.SIGCONT)
    assert live.wait_for_mode("auto")["run"] == first_run

    live.plant.stop(signal.SIGKILL)
    assert_knows_nothing(live)
    live.put("mode", {"mode": "manual"})
    live.put("outputs", {"d": 0.5}, expect=409)
    live.start_plant()
    state = live.wait_for_mode("manual")
    assert state["run"] != first_run
    assert (state["outputs"], state["setpoints"]) == ({"d": 4 / 7}, {"cB": 1.0})


def test_answered_commands_survive_kill_9_and_the_plant_goes_safe_meanwhile(live):
    live.start_plant()
    live.start_controller()
    live.wait_for_mode("auto")
    children = live.controller.descendants()
    live.put("design", {"design": "pi"})
    live.put("options", {"reference_filter": True})
    live.put("setpoints", {"cB": 0.95})
    live.wait_for_state(lambda state: (state["outputs"]["d"] or 1) < 0.5)
    live.put("mode", {"mode": "manual"})
    live.controller.stop(signal.SIGKILL)
    assert all_have_ended(children)
    wait_for(lambda: live.read_plant("Watchdog.Tripped", "Applied.d") == [True, 4 / 7], "a trip")

    live.start_controller()
    state = live.wait_for_mode("manual")
    assert (state["design"], state["setpoints"]) == ("pi", {"cB": 0.95})
    assert (state["options"], state["outputs"]) == ({"reference_filter": True}, {"d": 4 / 7})
    assert live.read_plant("Watchdog.Tripped") == [False]


def test_a_dead_or_frozen_control_process_is_shown_and_replaced(live):
    live.start_plant()
    live.start_controller()
    for number, target in ((signal.SIGKILL, 1.0), (signal.SIGSTOP, 1.05)):
        live.wait_for_mode("auto")
        (control,) = live.controller.descendants()
        control.send_signal(number)
        assert_knows_nothing(live)
        live.put("setpoints", {"cB": target})
        assert all_have_ended([control])
        live.wait_for_state(lambda state, cB=target: state["working_setpoints"] == {"cB": cB})
    assert "the control process ended (-9)" in live.controller.log


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_up_tells_what_it_does_and_leaves_nothing_behind(live, number):
    up = live.up()
    live.put("mode", {"mode": "manual"})
    wait_for(lambda: "reactor: mode is manual" in up.log, lambda: up.log)
    assert all(text in up.log for text in (live.plant_url, live.url, "curl -X PUT"))
    children = up.descendants()
    assert len(children) == 2
    assert up.stop(number) == (-number if number == signal.SIGKILL else 0)
    if number == signal.SIGKILL:
        all_have_ended(children)
    assert not any(map(is_running, children))
    assert "Traceback" not in up.log


@pytest.mark.parametrize("flag", ["plant-port", "http-port"])
def test_a_busy_port_is_named(live, flag):
    port = getattr(live, flag.replace("-", "_"))
    with socket.create_server(("127.0.0.1", port)):
        up = live.start("up")
        assert up.process.wait(60) == 2
    assert f"port {port} on 127.0.0.1 is in use" in up.log
    assert f"--{flag}" in up.log
