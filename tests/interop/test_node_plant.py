"""Our controller, with node-opcua's server as its plant."""

import shutil
from pathlib import Path

import pytest

from tests.support.secured import SecuredRig
from tests.support.services import Service

pytestmark = pytest.mark.system
HERE = Path(__file__).parent
FLOAT_TAGS = """
[loops.tags.measurements]
flow = "s=Dosing.Flow"
pressure = "s=Dosing.Pressure"

[loops.tags.outputs]
valve = "s=Dosing.Valve"
"""


@pytest.fixture
def rig(tmp_path):
    folder = shutil.copytree(HERE.parents[1] / "examples/plc", tmp_path / "plc")
    kept, _ = (folder / "controller.toml").read_text().split("[loops.tags.measurements]")
    (folder / "controller.toml").write_text(kept + FLOAT_TAGS)
    with SecuredRig(tmp_path, folder) as rig:
        yield rig


def start_plc(node, rig, *password):
    command = [node, HERE / "plc.js", rig.plant_port, rig.folder / "pki", *password]
    plc = rig.adopt(Service(command, rig.folder / "plc.log", {"XDG_CONFIG_HOME": str(rig.folder)}))
    plc.wait_for_port(rig.plant_port)
    return plc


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


def test_a_secured_controller_holds_a_plain_plant_when_told_to(node, rig):
    plc = start_plc(node, rig)
    rig.start_controller("--plant-url", rig.plant_url, "--plain-plant")
    holds_a_new_setpoint(rig)
    plc.stop()
    rig.wait_for_mode("offline", "dosing")


def test_it_logs_in_to_a_secured_plant(node, rig):
    trusted, password_file = rig.folder / "pki/trusted/certs", rig.folder / "password"
    trusted.mkdir(parents=True)
    shutil.copy(rig.credentials.controller.certificate_file, trusted)
    password_file.write_text("open the valve\n")
    start_plc(node, rig, "open the valve")
    controller = rig.start_controller(
        *("--plant-url", rig.plant_url),
        *("--plant-certificate", rig.folder / "pki/own/certs/certificate.pem"),
        *("--plant-user", "dosing", "--plant-password-file", password_file),
    )
    holds_a_new_setpoint(rig)
    assert "open the valve" not in controller.log
