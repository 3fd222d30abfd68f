"""A controller that ends in the middle of a relay experiment, on a PLC without a watchdog."""

import signal

import pytest

from tests.interop.plc import START_PERCENT, Plc, flow_loop, write_rig
from tests.support.services import LiveRig
from tests.support.waiting import wait_for

ROUTE = "/api/v1/loops/Dosing/autotune"
RELAY = {
    "measurement": "flow",
    "output": "valve",
    "amplitude": 10,
    "band": 21,
    "direction": 1,
    "leg_limit_s": 100,
}


@pytest.mark.system
@pytest.mark.reference
def test_the_valve_returns_before_a_stop_and_after_a_kill(tmp_path):
    folder = write_rig(tmp_path, [flow_loop("Dosing")])
    with Plc(tmp_path, "asyncua").running() as plc, LiveRig(tmp_path, folder) as rig:

        def wait_for_valve(percent):
            wait_for(lambda: plc.lines["Dosing"].position == percent, lambda: f"{percent} %")

        def start():
            rig.start_controller("--plant-url", plc.url)
            rig.wait_for_mode("manual", "Dosing")

        start()
        for ending, left_at in ((signal.SIGTERM, 0), (signal.SIGKILL, RELAY["amplitude"])):
            wait_for(lambda: abs(plc.lines["Dosing"].flow - 15) < 0.3, lambda: "a steady flow")
            rig.http.post(ROUTE, json=RELAY).raise_for_status()
            wait_for_valve(START_PERCENT + RELAY["amplitude"])
            rig.controller.stop(ending)
            wait_for_valve(START_PERCENT + left_at)
            start()
            wait_for_valve(START_PERCENT)
            assert rig.http.get(ROUTE).json()["reason"] == "the controller restarted"
