"""A plant and a law of the user's own, as the how-to pages have them."""

import re
import shutil
from pathlib import Path

import pytest

import reactorloop
from tests.support.cli import cli
from tests.support.services import LiveRig

ROOT = Path(__file__).parents[2]


def copy_of(example, folder):
    return shutil.copytree(ROOT / "examples" / example, folder / example)


@pytest.mark.parametrize("example", ["own-model", "own-plant", "own-law", "plc"])
def test_the_example_keeps_the_contracts(example):
    checked = cli("check", ROOT / "examples" / example)
    assert checked.status == 0, checked
    assert "starts without a bump" in checked.out


@pytest.mark.parametrize("example", ["own-model", "own-plant", "own-law"])
def test_the_example_is_designed_and_passes_its_scenarios_in_any_folder(example, tmp_path):
    rig = copy_of(example, tmp_path)
    (specification,) = rig.glob("designs/*.toml")
    specification.with_suffix(".json").unlink()
    assert cli("design", specification).status == 0
    assert cli("test", rig).status == 0
    result = specification.with_suffix(".json")
    assert reactorloop.verify(reactorloop.load_design(result), rig) == reactorloop.verify(result)


@pytest.mark.parametrize("example", ["own-plant", "own-law"])
def test_the_how_to_shows_the_whole_file_and_it_needs_only_the_public_api(example):
    (file,) = (ROOT / "examples" / example).glob("*.py")
    source = file.read_text()
    assert source in (ROOT / "docs/how-to" / f"{example}.md").read_text()
    assert set(re.findall(r"^(?:from|import) (\S+)", source, re.M)) <= {"numpy", "reactorloop"}


@pytest.mark.parametrize("example", ["own-model", "own-plant"])
def test_the_how_to_of_a_plant_is_enough_without_a_checkout(example):
    page = (ROOT / "docs/how-to/own-plant.md").read_text()
    for file in (ROOT / "examples" / example).rglob("*.toml"):
        assert file.parent.name == "scenarios" or file.read_text() in page


@pytest.mark.parametrize(
    ("example", "old", "new", "complaint"),
    [
        ("own-plant", "nominal=60.0", "nominal=50.0", "drifts"),
        ("own-plant", "max_step_s = 0.5", "max_step_s = 12", "max_step_s is too long"),
        ("own-law", "return self._weighted_error(sample)", "return 0.0", "jumps"),
    ],
)
def test_check_finds_a_slip(example, old, new, complaint, tmp_path):
    rig = copy_of(example, tmp_path)
    (file,) = rig.glob("*.py")
    file.write_text(file.read_text().replace(old, new))
    checked = cli("check", rig)
    assert checked.status == 1
    assert complaint in checked.out


@pytest.mark.system
@pytest.mark.parametrize(
    ("example", "loop", "signal", "target", "within"),
    [("own-plant", "tank", "T", 55, 0.5), ("own-law", "reactor", "cB", 1.0, 0.01)],
)
def test_the_example_runs_live(example, loop, signal, target, within, tmp_path):
    def has_arrived(state):
        value = state["measurements"][signal]["value"]
        return state["actual_mode"] == "auto" and abs(value - target) < within

    with LiveRig(tmp_path, copy_of(example, tmp_path), speed=20) as rig:
        rig.start("up").wait_for_port(rig.http_port)
        assert not has_arrived(rig.wait_for_mode("auto", loop))
        rig.put("setpoints", {signal: target}, loop=loop)
        rig.wait_for_state(has_arrived, loop)
        assert rig.read_plant(f"Sim.States.{signal}") == [pytest.approx(target, abs=3 * within)]


@pytest.mark.filterwarnings("ignore:Field name .* shadows an attribute")
@pytest.mark.parametrize("command", ["check", "test"])
@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("heat = self.UA", "heat = self.Ua", "no attribute 'Ua'"),
        ("return x[:1]", "return x[0]", "outputs must return a numpy array of shape (1,)"),
        ("return x[:1]", "return x", "of shape (1,), not (2,)"),
        ("(POWER,)", "(POWER)", "inputs must be a tuple of signals"),
        ('Signal("Te"', 'Signal("T"', "two signals have the name T"),
        ('Signal("Te"', 'Signal("P"', "two signals have the name P"),
        ("max_step_s = 0.5", "max_step_s = 0", "max_step_s must be a number above 0"),
        ("states = (", "states: tuple = (", "write states with no type"),
        ("parameter(20.0", "parameter(50.0", "heater:Heater: T0 = 50.0 is outside 0 to 40"),
        ("nominal=65.0", "nominal=265.0", "heater.py:8)"),
        ("water: float = 200.0", "water: np.ndarray = np.ones(1)", "cannot be built"),
        ("max_step_s = 0.5", "def __init__(self, size): pass", "cannot be built"),
        ("import numpy as np", "import heater", "cannot import each other"),
    ],
)
def test_a_plant_that_cannot_run_is_refused_at_load(command, old, new, complaint, tmp_path):
    rig = copy_of("own-plant", tmp_path)
    (rig / "heater.py").write_text((rig / "heater.py").read_text().replace(old, new))
    refused = cli(command, rig)
    assert refused.status == 2
    assert complaint in refused.err


def test_a_verdict_on_a_law_that_raises_gives_the_exception(tmp_path):
    rig = copy_of("own-law", tmp_path)
    law = rig / "error_squared.py"
    law.write_text(law.read_text().replace("self.gains.kp", "self.gains.Kp"))
    judged = cli("test", rig)
    assert judged.status == 1
    assert "failsafe at 0 s: the law failed: AttributeError" in judged.out
