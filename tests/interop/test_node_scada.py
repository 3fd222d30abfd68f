"""node-opcua's client, as a SCADA tool on our controller."""

import json
import os
import shutil
import subprocess
from datetime import datetime
from pathlib import Path

import pytest

from tests.support.secured import SecuredRig
from tests.support.services import LiveRig

pytestmark = pytest.mark.system
SCRIPT = Path(__file__).with_name("scada.js")


@pytest.fixture(scope="module")
def secured(tmp_path_factory):
    with SecuredRig(tmp_path_factory.mktemp("secured")) as rig:
        rig.up()
        yield rig


def leave_an_alarm_to_acknowledge(rig):
    """It is over by the time the client comes, which must learn of it by ConditionRefresh."""
    rig.put("setpoints", {"cB": 1.1})
    rig.put("mode", {"mode": "auto"})
    rig.call_plant("Sim.InjectFault", '{"signal": "cB", "kind": "bad"}')
    rig.wait_for_state(lambda state: "cB_bad" in [alarm["id"] for alarm in state["alarms"]])
    rig.call_plant("Sim.ClearFaults")
    rig.put("mode", {"mode": "auto"})
    rig.wait_for_mode("auto")


def run_client(node, rig, folder, *login):
    done = subprocess.run(
        [node, SCRIPT, f"opc.tcp://127.0.0.1:{rig.scada_port}", folder, *login],
        env={**os.environ, "XDG_CONFIG_HOME": str(folder)},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return json.loads((folder / "seen.json").read_text())


def check_the_visit(rig, seen, user, design_status):
    assert seen["measurement"] == {
        "node": "reactor.Measurements.cB",
        "value": pytest.approx(1.1, abs=0.3),
        "status": "Good",
    }
    assert (seen["range"], seen["unit"]) == ({"low": 0.9, "high": 1.2}, "mol/L")
    assert seen["writes"] == {
        "floatAtLimit": "Good",
        "tooHigh": "BadOutOfRange",
        "setpoint": "Good",
        "mode": "Good",
        "design": design_status,
    }
    assert seen["setpoints"] == [1.2, 1.15]
    assert seen["modes"][-1] == 0
    assert len(set(seen["measurements"])) > 1
    assert seen["acknowledgement"] == {"status": "Good", "by": user}

    state = rig.state()
    assert (state["setpoints"], state["actual_mode"]) == ({"cB": 1.15}, "manual")
    assert "cB_bad" not in [alarm["id"] for alarm in state["alarms"]]
    event = rig.http.get("/api/v1/events?kind=acknowledgement&limit=1").json()[0]
    assert (event["user"], event["channel"]) == (user, "opcua")

    rows = rig.http.get("/api/v1/loops/reactor/history?points=20000").json()["rows"]
    stored = {row["pv.cB"]: datetime.fromisoformat(row["utc"]).timestamp() for row in rows}
    history = [(utc, value) for utc, value in seen["history"] if value is not None]
    assert len(history) > 3
    for utc, value in history:
        assert datetime.fromisoformat(utc).timestamp() == pytest.approx(stored[value], abs=0.002)


def test_unencrypted(node, tmp_path):
    with LiveRig(tmp_path) as rig:
        rig.up()
        leave_an_alarm_to_acknowledge(rig)
        check_the_visit(rig, run_client(node, rig, tmp_path / "pki"), "anonymous", "Good")


@pytest.fixture
def trusting(secured, tmp_path):
    """A folder in which node-opcua trusts the controller's certificate and no other."""
    (tmp_path / "trusted/certs").mkdir(parents=True)
    shutil.copy(secured.credentials.controller.certificate_file, tmp_path / "trusted/certs")
    return tmp_path


def test_encrypted_as_the_owner_of_a_certificate(node, secured, trusting):
    leave_an_alarm_to_acknowledge(secured)
    seen = run_client(node, secured, trusting, secured.handout("operator"))
    check_the_visit(secured, seen, "operator", "BadUserAccessDenied")


def test_encrypted_with_a_password_on_another_users_station(node, secured, trusting):
    leave_an_alarm_to_acknowledge(secured)
    login = (secured.handout("viewer"), "engineer", secured.secret("engineer", "password"))
    check_the_visit(secured, run_client(node, secured, trusting, *login), "engineer", "Good")
