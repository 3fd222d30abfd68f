"""Our controller, with node-opcua's server as its plant."""

import shutil

import pytest

from tests.interop.plc import EXAMPLE, Plc
from tests.support.secured import SecuredRig

pytestmark = pytest.mark.system


@pytest.fixture
def rig(tmp_path):
    with SecuredRig(tmp_path, EXAMPLE) as rig:
        yield rig


def holds_a_new_setpoint(rig):
    adopted = rig.wait_for_mode("manual", "dosing")
    assert adopted["outputs"] == {"valve": 25}
    assert adopted["measurements"]["pressure"] == {"value": 5, "quality": "good"}
    rig.put("setpoints", {"flow": 30}, loop="dosing")
    rig.put("mode", {"mode": "auto"}, loop="dosing")

    def is_settled(state):
        flow, valve = state["measurements"]["flow"]["value"], state["outputs"]["valve"]
        return (state["actual_mode"], flow, valve) == pytest.approx(("auto", 30, 50), abs=0.1)

    rig.wait_for_state(is_settled, "dosing")
    rig.wait_for_samples(10, "dosing")
    rig.wait_for_state(is_settled, "dosing")


def test_a_secured_controller_holds_a_plain_plant_when_told_to(rig):
    with Plc(rig.folder).running() as plc:
        rig.start_controller("--plant-url", plc.url, "--plain-plant")
        holds_a_new_setpoint(rig)
    rig.wait_for_mode("offline", "dosing")


def test_it_logs_in_to_a_secured_plant(rig):
    trusted, password_file = rig.folder / "pki/trusted/certs", rig.folder / "password"
    trusted.mkdir(parents=True)
    shutil.copy(rig.credentials.controller.certificate_file, trusted)
    password_file.write_text("open the valve\n")
    with Plc(rig.folder, password="open the valve").running() as plc:
        controller = rig.start_controller(
            *("--plant-url", plc.url),
            *("--plant-certificate", rig.folder / "pki/own/certs/certificate.pem"),
            *("--plant-user", "dosing", "--plant-password-file", password_file),
        )
        holds_a_new_setpoint(rig)
    assert "open the valve" not in controller.log
