"""FMUs that other tools have made: pythonfmu for FMI 2, and pythonfmu3 for FMI 3."""

import json
import pickle
import shlex
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest

from controller_service.design import Specification
from controller_service.designs.synthesis import synthesize
from plant_emulator.config import PlantConfig, set_up_plant
from plant_emulator.process.process import Process
from reactor_core.errors import BadInputError
from reactor_core.files import parse
from reactor_core.models.analysis import why_not_analysable
from reactor_core.models.building import build_plant
from reactor_core.models.trimming import trim
from reactor_core.signals import NO_READING
from tests.emulator.twins import assert_goes_on_alike, drive, paused
from tests.support.cli import cli

pytestmark = pytest.mark.system

SOURCES = Path(__file__).parent / "fmu_sources"
SIGNALS = """
[inputs]
u = { low = 0, high = 5, nominal = 1 }
[disturbances]
load = { low = -1, high = 1, nominal = 0 }
[measurements]
level = { variable = "y", low = 0, high = 5, nominal = 1 }
"""
FMI2, FMI3_STEPPED = 'file = "Lag2.fmu"', 'file = "Lag3.fmu"\ninterface = "co_simulation"'
FMI3 = 'file = "Lag3.fmu"'
KINDS = pytest.mark.parametrize("keys", [FMI2, FMI3_STEPPED, FMI3], ids=["cs2", "cs3", "me3"])


def run_in(folder, *command):
    subprocess.run([sys.executable, "-m", *command], cwd=folder, check=True, capture_output=True)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    built = tmp_path_factory.mktemp("fmus")
    saving = ["--handle-state", "--serialize-state"]
    run_in(built, "pythonfmu", "build", "-f", SOURCES / "lag2.py", *saving)
    run_in(built, "pythonfmu3", "build", "-f", SOURCES / "lag3.py")
    return built


def plant_of(folder, keys, signals=SIGNALS):
    (folder / "model.toml").write_text(f'kind = "fmu"\nmax_step_s = 1\n{keys}\n{signals}')
    return build_plant("model.toml", folder=folder)


def stepped(plant, duration_s, u=2.0):
    run = plant.simulation(plant.nominal_state(), plant.nominal_input())
    run.advance(np.array([u]), duration_s)
    return run


def repacked(folder, change):
    """Lag2.fmu with `change(name, content)` made to each entry."""
    with zipfile.ZipFile(folder / "Lag2.fmu") as old, zipfile.ZipFile(folder / "b.fmu", "w") as new:
        for name in old.namelist():
            new.writestr(*change(name, old.read(name)))
    return 'file = "b.fmu"'


@KINDS
def test_a_step_response_is_the_closed_form_in_every_run_and_worker(folder, keys):
    plant = plant_of(folder, f"{keys}\nstart_values = {{ lag = 20 }}").with_parameters(
        {"load": 0.5}
    )
    first, second = stepped(plant, 7.3), stepped(pickle.loads(pickle.dumps(plant)), 7.3)
    assert first.outputs() == pytest.approx([2.5 - 1.5 * np.exp(-7.3 / 20)], abs=1e-7)
    assert first.outputs().tolist() == second.outputs().tolist()


@pytest.mark.parametrize("keys", [FMI2, FMI3], ids=["serialized", "equations"])
def test_a_restored_run_goes_on_as_the_saved_one(folder, keys):
    plant = plant_of(folder, keys)
    run, other = stepped(plant, 5), stepped(plant, 1, u=0)
    other.restore(json.loads(json.dumps(run.save())))
    for each in (run, other):
        each.advance(np.array([0.5]), 3)
    assert other.outputs().tolist() == run.outputs().tolist()


@pytest.mark.parametrize("keys", [FMI2, FMI3], ids=["serialized", "equations"])
def test_a_snapshot_of_the_emulator_goes_on_in_the_middle_of_a_ramp(folder, keys):
    plant_of(folder, keys)
    config = PlantConfig(model="model.toml", safe_inputs={"u": 0}, watchdog_s=10)
    live = paused(setup := set_up_plant(config, folder))
    live.process.set_parameters({"load": 0.5}, ramp_s=10)
    drive(live, 6, step_s=0.7)
    assert_goes_on_alike(live, setup, step_s=0.7)


def test_a_failure_gives_its_reason_and_bad_measurements_until_a_reset(folder):
    plant_of(folder, FMI2)
    config = PlantConfig(model="model.toml", safe_inputs={"u": 0}, watchdog_s=10)
    setup = set_up_plant(config, folder)
    process = Process(setup)
    process.write({"u": 5}, None, "operator")
    process.advance_to(20)
    assert "Lag2.fmu has failed" in process.failure
    assert "the tank overflows" in process.failure
    assert process.readings() == {"level": NO_READING}
    assert Process(setup).readings()["level"].value == 1


def test_model_exchange_gives_equations_to_trim(folder):
    (steady,) = trim(plant_of(folder, FMI3), {"level": 3, "load": 0.5})
    assert steady.inputs | steady.states == pytest.approx({"u": 2.5, "level": 3})


def test_an_input_that_acts_at_once_is_followed_but_not_analysed(folder):
    plant = plant_of(folder, FMI3, SIGNALS + "twice = { low = 0, high = 10, nominal = 2 }")
    assert stepped(plant, 1).outputs()[1] == 4
    assert "acts on a measurement of the FMU at once" in why_not_analysable(plant)


def test_co_simulation_is_trimmed_by_running_it(folder):
    (steady,) = trim(plant_of(folder, FMI2), {"u": 2})
    assert (steady.measurements["level"], steady.stable) == (pytest.approx(2), True)


def test_an_fmu_with_a_fixed_step_gets_no_other(folder):
    def fix(name, content):
        return name, content.replace(b'StepSize="true"', b'StepSize="false"')

    run = stepped(plant_of(folder, repacked(folder, fix)), 2.5)
    assert run.outputs() == pytest.approx([2 - np.exp(-2 / 10)])


def test_what_a_black_box_cannot_do_is_refused(folder):
    plant = plant_of(folder, FMI3_STEPPED)
    with pytest.raises(BadInputError, match="cannot save its state"):
        stepped(plant, 1).save()
    with pytest.raises(BadInputError, match=r"move that with \[start_values\]"):
        plant.state_from({"level": 2})


@pytest.mark.parametrize(
    ("keys", "signals", "message"),
    [
        ('file = "x.fmu"\nbuild = "make"', SIGNALS, "No such file .* To build it, run in .*: make"),
        ('file = "model.toml"', SIGNALS, "model.toml is not an FMU"),
        (FMI2 + '\ninterface = "model_exchange"', SIGNALS, "offers co_simulation, not model_"),
        (FMI2, SIGNALS.replace("load =", "laod ="), "no variable 'laod'; did you mean 'load'"),
        (FMI2, SIGNALS.replace("load =", "lag ="), "cannot be set during a run"),
        (FMI2 + "\nstart_values = { u = 2 }", SIGNALS, "starts at its nominal value"),
    ],
    ids=["missing", "no zip", "interface", "variable", "fixed", "signal"],
)
def test_a_slip_in_the_model_file_is_named(folder, keys, signals, message):
    with pytest.raises(BadInputError, match=message):
        plant_of(folder, keys, signals)


def test_another_platform_is_named(folder):
    keys = repacked(folder, lambda name, content: (name.replace("linux64", "riscv"), content))
    with pytest.raises(BadInputError, match=r"no binary for this platform, .* for riscv, win64"):
        plant_of(folder, keys)


def test_without_fmpy_the_error_says_how_to_install_it(folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "fmpy", None)
    for name in [name for name in sys.modules if name.startswith("reactor_core.models.fmu")]:
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(BadInputError, match=r"pip install 'reactorloop\[fmu\]'"):
        plant_of(folder, FMI2)


def test_the_example_is_built_by_its_command_and_passes(tmp_path):
    cli("init", "examples/fmu", tmp_path)
    command = tomllib.loads((tmp_path / "models/tanks.toml").read_text())["build"]
    assert command in (Path(__file__).parents[2] / "docs/how-to/fmu.md").read_text()
    run_in(tmp_path / "models", *shlex.split(command))
    assert cli("check", tmp_path).status == 0
    assert cli("test", tmp_path, "--jobs", 1).status == 0


def test_a_plant_equals_another_of_the_same_file_but_not_of_a_rebuilt_one(folder):
    keys = repacked(folder, lambda name, content: (name, content))
    first = plant_of(folder, keys)
    assert first == plant_of(folder, keys)
    repacked(folder, lambda name, content: (name, content + b"\n" * name.endswith(".py")))
    assert first != plant_of(folder, keys)


def test_mpc_is_certified_at_each_point_of_an_fmu_with_equations(folder):
    plant_of(folder, FMI3)
    keys = {"setpoints": {"level": (0.5, 2)}, "outputs": {"u": (0, 5)}, "sample_time_s": 1}
    specification = parse(Specification, {"law": "mpc", "model": "model.toml"} | keys)
    assert synthesize(specification, folder).findings["operating_points"] == 3
