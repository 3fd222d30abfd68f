"""PLCs that we did not write control the emulator: as its Modbus master, or behind the bridge."""

import contextlib
from pathlib import Path

import pytest

import reactorloop
from tests.interop.libmodbus import compiled
from tests.interop.node import HERE, installed_node
from tests.support.services import REACTORLOOP, LiveRig, Service, free_port
from tests.support.waiting import wait_for

pytestmark = [pytest.mark.system, pytest.mark.reference]
STARTER = Path(__file__).parents[2] / "examples/plc-controller"
SPEED = 50


@contextlib.contextmanager
def running(folder, name, *command, **env):
    service = Service(command, folder / f"{name}.log", env)
    try:
        yield service
    finally:
        service.stop()


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with LiveRig(tmp_path_factory.mktemp("rig"), speed=SPEED) as rig:
        rig.modbus_port = free_port()
        rig.start_plant("--modbus-port", rig.modbus_port)
        wait_for(lambda: "Modbus" in rig.plant.log, "the emulator")
        yield rig


def passes_the_scenario(rig):
    result = reactorloop.simulate(
        STARTER / "scenario.toml", via="realtime", plant_url=rig.plant_url
    )
    assert result.passed, result.verdicts


def test_a_libmodbus_master_passes_the_scenario(rig, tmp_path):
    with running(tmp_path, "master", compiled("master", tmp_path), rig.modbus_port, SPEED):
        passes_the_scenario(rig)


def test_a_node_opcua_server_behind_the_bridge_passes_the_scenario(rig, tmp_path):
    port, file = free_port(), tmp_path / "bridge.toml"
    text = (STARTER / "bridge.toml").read_text().replace(":4850", f":{port}")
    file.write_text(f"timeout_wall_s = 30\n{text}")
    plc = (installed_node(), HERE / "pi.js", port, tmp_path)
    command = (*REACTORLOOP, "bridge", file, "--plant-url", rig.plant_url)
    with (
        running(tmp_path, "plc", *plc, XDG_CONFIG_HOME=str(tmp_path)),
        running(tmp_path, "bridge", *command) as bridge,
    ):
        wait_for(lambda: "Connected to the PLC" in bridge.log, lambda: bridge.log)
        passes_the_scenario(rig)
    assert bridge.process.returncode == 0
    assert "overruns" in bridge.log
