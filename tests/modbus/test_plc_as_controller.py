"""PLCs on others' stacks control the emulator: as its Modbus master, or behind the bridge."""

import pytest

from tests.interop.bridged import STARTER, bridged
from tests.interop.libmodbus import compiled
from tests.support.services import LiveRig, Service, free_port, run_command
from tests.support.waiting import wait_for

pytestmark = [pytest.mark.system, pytest.mark.reference]
SPEED = 50


@pytest.fixture
def rig(tmp_path):
    with LiveRig(tmp_path, speed=SPEED) as rig:
        rig.modbus_port = free_port()
        rig.start_plant("--modbus-port", rig.modbus_port)
        wait_for(lambda: "Emulator (Modbus)" in rig.plant.log, "the emulator")
        yield rig


def judged(rig):
    scenario = STARTER / "scenario.toml"
    return run_command("test", scenario, "--via", "realtime", "--plant-url", rig.plant_url)


def test_a_libmodbus_master_passes_the_scenario(rig, tmp_path):
    command = (compiled("master", tmp_path), rig.modbus_port, SPEED)
    rig.adopt(Service(command, tmp_path / "master.log"))
    done = judged(rig)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_node_opcua_server_behind_the_bridge_passes_the_scenario(rig):
    with bridged("pi.js", rig) as bridge:
        done = judged(rig)
    assert done.returncode == 0, done.stdout + done.stderr
    assert (bridge.process.returncode, "overruns" in bridge.log) == (0, True)
