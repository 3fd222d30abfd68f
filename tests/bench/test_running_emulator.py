"""Working on an emulator that is already running: commands, a foreign controller, the fixture."""

import asyncio
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import reactorloop
from reactorloop.rigs import find_rig
from tests.support.cli import cli
from tests.support.services import LiveRig, Service, free_port
from tests.support.waiting import wait_for

pytestmark = pytest.mark.system

EXAMPLE = Path(__file__).parents[2] / "examples" / "foreign-controller"


@pytest.fixture(scope="module")
def shared_emulator():
    with reactorloop.start_emulator("vdv-isothermal", paused=True) as emulator:
        yield emulator


@pytest.fixture
def emulator(shared_emulator):
    """Paused at the start of a run without noise."""
    shared_emulator.call("Sim.Pause")
    shared_emulator.call("Sim.Start", '{"noise": {}}')
    return shared_emulator


def command(emulator, line):
    return cli(*line.split(), "--plant-url", emulator.url)


def attach(emulator, *arguments):
    return cli(*arguments, "--via", "realtime", "--plant-url", emulator.url)


def test_faults_are_injected_and_cleared(emulator):
    true = emulator.read("Sim.TrueValues.cB")
    assert command(emulator, "fault cB bias --offset -0.25").status == 0
    assert emulator.read("Measurements.cB") == true - 0.25
    assert command(emulator, "fault cB bad --for-s 3").status == 0
    assert emulator.read("Measurements.cB") is None
    emulator.call("Sim.Step", 3)
    assert emulator.read("Measurements.cB") == pytest.approx(true - 0.25)
    assert command(emulator, "fault --clear").status == 0
    assert emulator.read("Measurements.cB") == pytest.approx(true)


def test_a_parameter_steps_and_ramps(emulator):
    assert command(emulator, "emulator set cA0 9").status == 0
    assert command(emulator, "emulator set cA0 11 --ramp-s 12").status == 0
    emulator.call("Sim.Step", 3)
    assert emulator.read("Sim.Parameters.cA0") == pytest.approx(9.5)
    assert command(emulator, "emulator status").out == f"{emulator.url} is at 3 s, paused\n"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fault", "give either SIGNAL and KIND"),
        ("fault cB bad --clear", "give either SIGNAL and KIND"),
        ("fault cb stuck", "did you mean 'cB'"),
        ("fault cB bias", "needs `offset`"),
        ("fault cB stiction --band 1", "unknown sensor fault"),
        ("emulator set ca0 9", "did you mean 'cA0'"),
        ("emulator set cA0 -1", "outside 0 to 20 mol/L"),
        ("emulator speed 0", "speed must be from"),
    ],
)
def test_a_wrong_command_is_explained(emulator, line, message):
    status, _, err = command(emulator, line)
    assert status == 2
    assert message in err


def test_an_emulator_that_is_not_there_is_named():
    status, _, err = cli("emulator", "pause", "--plant-port", port := free_port())
    assert (status, err) == (
        2,
        f"error: no emulator at opc.tcp://127.0.0.1:{port}: nothing listens there\n",
    )


def test_a_start_lasts_for_one_run_and_cannot_change_the_model(emulator):
    emulator.call("Sim.Start", '{"state": {"cB": 2}, "inputs": {"d": 1}, "parameters": {"k1": 2}}')
    tags = ("Sim.States.cB", "Applied.d", "Sim.Parameters.k1")
    for wrong in ('{"model": "other:Plant"}', '{"state": {"cB": 99}}', "[]"):
        with pytest.raises(reactorloop.CheckFailedError, match="BadInvalidArgument"):
            emulator.call("Sim.Start", wrong)
    assert list(map(emulator.read, tags)) == [2, 1, 2]
    emulator.call("Sim.Reset")
    assert list(map(emulator.read, tags)) == pytest.approx([105 / 94, 4 / 7, 5 / 6])


def test_the_example_controller_gets_a_verdict(emulator, tmp_path):
    # A rig of the plant alone is enough.
    shutil.copy(find_rig("vdv-isothermal") / "plant.toml", tmp_path)
    text = (EXAMPLE / "scenario.toml").read_text().replace('rig = "vdv-isothermal"', "")
    (tmp_path / "scenario.toml").write_text(text)
    emulator.call("Sim.Resume")
    controller = Service([sys.executable, EXAMPLE / "pi.py", emulator.url], tmp_path / "log")
    try:
        emulator.write("Sim.Setpoints.cB", 1.0)
        wait_for(lambda: emulator.read("Inputs.d") < 0.57, lambda: controller.log)
        status, out, err = attach(emulator, "test", tmp_path / "scenario.toml", "--speed", 40)
    finally:
        controller.stop()
    assert status == 0, out + err
    assert out.startswith(f"PASSED  {tmp_path.name}/scenario with (foreign controller), realtime")
    assert emulator.read("Sim.Parameters.cA0") == 9.5
    assert reactorloop.simulate(EXAMPLE / "scenario.toml", "pi").passed


def test_a_plant_that_nobody_drives_gets_no_pass(emulator, scenario):
    at_rest = scenario('expect = [{ metric = "iae", signal = "cB", max = 1 }]')
    status, out, _ = attach(emulator, "test", at_rest, "--speed", 200)
    assert status == 1
    assert "no controller wrote the inputs" in out


def test_an_emulator_of_another_plant_is_refused_untouched(emulator, scenario):
    run_id = emulator.read("Status.RunId")
    status, _, err = attach(emulator, "simulate", scenario("", rig="exothermic"))
    assert (status, emulator.read("Status.RunId")) == (2, run_id)
    assert "under Measurements it has cB (mol/L), not" in err


def test_a_reset_during_a_run_ends_it(emulator, scenario):
    with ThreadPoolExecutor(1) as thread:
        options = {"via": "realtime", "plant_url": emulator.url, "speed": 1}
        running = thread.submit(reactorloop.simulate, scenario(""), **options)
        wait_for(lambda: emulator.read("Status.Time_s") > 0, "the run to begin")
        emulator.call("Sim.Reset")
        with pytest.raises(reactorloop.CheckFailedError, match="reset during the run"):
            running.result()


def test_a_run_that_is_interrupted_leaves_no_fault_behind(emulator, scenario, monkeypatch):
    async def ctrl_c(run):
        raise asyncio.CancelledError

    monkeypatch.setattr("reactorloop.bench.attach._Run.go_on", ctrl_c)
    path = scenario('events = [{ at_s = 0, fault = { signal = "cB", kind = "bad" } }]')
    with pytest.raises(asyncio.CancelledError):
        reactorloop.simulate(path, via="realtime", plant_url=emulator.url)
    assert emulator.read("Measurements.cB") is not None


def test_our_controller_follows_pause_speed_and_reset_without_a_trip(emulator, tmp_path):
    def plant_s():
        return emulator.read("Status.Time_s")

    def do(line):
        assert command(emulator, f"emulator {line}").status == 0

    with LiveRig(tmp_path) as rig:
        do("speed 5")
        service = rig.start_controller("--plant-url", emulator.url)
        rig.wait_for_mode("auto")
        started = len(service.log)
        do("resume")
        rig.wait_for_samples(3)
        do("pause")
        paused_s = plant_s()
        rig.wait_for_state(lambda state: state["timing"]["period_wall_s"] is None)
        assert plant_s() == paused_s
        do("resume")
        for speed in (20, 2):
            do(f"speed {speed}")
            rig.wait_for_state(lambda state, v=speed: state["timing"]["period_wall_s"] == 0.6 / v)
            rig.wait_for_samples(speed)
        before_s = rig.state()["time_s"]
        do("reset")
        rig.wait_for_state(lambda state: state["time_s"] < before_s)
        assert rig.wait_for_samples(2)["actual_mode"] == "auto"
        assert not emulator.read("Watchdog.Tripped")
        assert not re.search("watchdog|failsafe|hold", service.log[started:])


def test_the_fixture_serves_a_test_of_a_user_and_a_trip_is_reset(tmp_path):
    plant = (find_rig("vdv-isothermal") / "plant.toml").read_text()
    (tmp_path / "plant.toml").write_text(f'{plant}[[trips]]\nsignal = "cA"\nabove = 4\n')
    (tmp_path / "test_mine.py").write_text("""
from tests.support.cli import cli

def test_a_trip(reactorloop_emulator):
    plant = reactorloop_emulator(".", paused=True)
    reset_trip = ("emulator", "reset-trip", "--plant-url", plant.url)
    plant.inject("cB", "bad")
    assert plant.read("Measurements.cB") is None
    plant.call("Sim.Start", '{"state": {"cA": 5}}')
    assert "its cause remains" in cli(*reset_trip).err
    plant.call("Sim.Step", 120)
    assert plant.read("Status.Trip")
    assert cli(*reset_trip).status == 0
    assert not plant.read("Status.Trip")
""")
    options = ["-p", "reactorloop.pytest_plugin", "--disable-plugin-autoload", "-W", "error"]
    options += ["-o", f"pythonpath={EXAMPLE.parents[1]}"]
    pytest_run = [sys.executable, "-m", "pytest", *options]
    done = subprocess.run(pytest_run, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout


def test_the_plugin_is_light():
    code = "import sys, reactorloop.pytest_plugin; print({'numpy', 'asyncua'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
