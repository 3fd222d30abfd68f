"""Two loops of one controller, each with its own input of one emulator."""

import shutil

import pytest

from reactor_core.opcua import plant_tags
from reactorloop.rigs import find_rig
from tests.support.cli import cli
from tests.support.services import LiveRig
from tests.support.waiting import wait_for

pytestmark = pytest.mark.system
LOOP = """
[[loops]]
name = "{output}"
design = "{output}"
designs = ["{output}"]
mode = "manual"
hold_limit_s = 1800
timeout_wall_s = 10
measurements.T = {{ unit = "°C", low = 0, high = 250 }}
outputs.{output} = {{ unit = "{unit}", low = {low}, high = {high} }}
setpoints.T = {{ low = 102, high = 106, start = 104 }}
safe_outputs.{output} = {safe}
"""
DESIGN = """
law = "pid"
sample_time_s = {sample_time_s}
setpoints.T = [102, 106]
outputs.{output} = [{low}, {high}]
synthesis.loops = [{{ measurement = "T", kp = 1, ti_s = 800 }}]
"""
LOOPS = (
    {"output": "F", "unit": "L/h", "low": 10, "high": 60, "safe": 30, "sample_time_s": 18},
    {"output": "Qk", "unit": "kJ/h", "low": -3000, "high": 0, "safe": -1250, "sample_time_s": 30},
)


def test_two_loops_own_different_inputs(tmp_path):
    folder = shutil.copytree(find_rig("vdv-jacketed"), tmp_path / "rig")
    (folder / "controller.toml").write_text("".join(LOOP.format(**loop) for loop in LOOPS))
    for loop in LOOPS:
        design = folder / f"designs/{loop['output']}.toml"
        design.write_text(DESIGN.format(**loop))
        assert cli("design", design, "-o", design.with_suffix(".json")).status == 0

    with LiveRig(tmp_path, folder) as rig:
        rig.start("plant")
        rig.start_controller()
        wanted = {"F": 35, "Qk": -1000}
        for name, value in wanted.items():
            rig.wait_for_mode("manual", name)
            rig.put("outputs", {name: value}, loop=name)
        applied = [plant_tags.applied(name) for name in wanted]
        wait_for(lambda: rig.read_plant(*applied) == [35, -1000], "both inputs to apply")
        for name in wanted:
            assert rig.wait_for_samples(5, name)["actual_mode"] == "manual"
        assert rig.read_plant(*applied, plant_tags.WATCHDOG_TRIPPED) == [35, -1000, False]
