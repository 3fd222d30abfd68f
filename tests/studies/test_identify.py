import json
import shutil

import numpy as np
import pytest

import reactorloop
from reactorloop.rigs import find_rig
from tests.support.cli import cli
from tests.support.processes import respond

COLUMNS = ("--input", "FV-101", "--output", "TT-101")


@pytest.fixture
def log(tmp_path):
    time_s = np.arange(0, 400, 2.0)
    valve = np.where(time_s >= 40, 50.0, 40.0)
    noise = np.random.default_rng(0).normal(0, 0.05, len(time_s))
    rows = np.column_stack([time_s, valve, 60 + respond([-2], [30, 1], 9, time_s, valve) + noise])
    np.savetxt(path := tmp_path / "step.csv", rows, delimiter=",", header="t,FV-101 [%],TT-101")
    return path


@pytest.mark.system
def test_a_step_test_becomes_a_model_a_report_and_a_twin_that_runs(log, tmp_path):
    twin, model, report = tmp_path / "twin", tmp_path / "model.toml", tmp_path / "fit.html"
    done = cli("identify", log, *COLUMNS, "-o", model, "--twin", twin, "--report", report, "--json")
    assert (done.status, done.err) == (0, "")
    found = json.loads(done.out)
    (path,) = found["paths"]
    assert (path["from"], path["to"]) == ("FV-101", "TT-101")
    for key, truth in {"gain": -2, "time_constant_s": 30, "delay_s": 9}.items():
        assert path["intervals"][key][0] < truth < path["intervals"][key][1]
        assert path[key] == pytest.approx(truth, rel=0.02)
    assert model.read_text() == (twin / "models/process.toml").read_text()
    assert all(f'"name":"{line}"' in report.read_text() for line in ("fit", "residual", "PID"))
    for form, tuning in found["tunings"].items():
        (loop,) = reactorloop.load_design(twin / f"designs/{form}.json").gains["loops"]
        assert loop["kp"] == pytest.approx(tuning["kp"], rel=0.01)
        assert 1.5 < tuning["ms"] <= 1.6
    run = json.loads(cli("simulate", twin / "scenarios/step.toml", "--json").out)
    assert abs(run["metrics"]["TT_101"]["final_error"]) < 0.2


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        (["--from-s", 50], 1, "FV-101 never moves"),
        (["--input-before", "x"], 2, "--input-before 'x'"),
        (["--structure", "P3"], 2, "--structure"),
        (["--interval-s", 0], 2, "--interval-s"),
        (["--fit", "k1"], 2, "--rig and --fit go together"),
        (["--input", "TT-101"], 2, "cannot serve twice"),
    ],
)
def test_a_refusal_writes_nothing(log, tmp_path, flags, status, words):
    done = cli("identify", log, *COLUMNS, "-o", tmp_path / "model.toml", *flags)
    assert (done.status, done.out, list(tmp_path.iterdir())) == (status, "", [log])
    assert words in done.err


@pytest.mark.system
def test_a_rigs_parameters_are_found_from_wrong_guesses(tmp_path):
    rig = shutil.copytree(find_rig("vdv-isothermal"), tmp_path / "rig")
    (rig / "scenarios/test.toml").write_text(
        'design = "pi"\nduration_s = 300\nnoise = { cB = 0.001 }\n'
        "[[events]]\nat_s = 10\nsetpoints = { cB = 0.95 }\n"
    )
    assert cli("simulate", rig / "scenarios/test.toml", "--csv", tmp_path / "run.csv").status == 0
    with (rig / "plant.toml").open("a") as file:
        file.write("[parameters]\nk1 = 1.1\nk2 = 1.0\n")
    fit = ("identify", tmp_path / "run.csv", "--rig", rig, "--json", "--fit")
    found = json.loads(cli(*fit, "k1", "k2", "--report", tmp_path / "fit.html").out)
    for name, truth in {"k1": 5 / 6, "k2": 5 / 3}.items():
        assert found["intervals"][name][0] < truth < found["intervals"][name][1]
        assert found["parameters"][name] == pytest.approx(truth, rel=0.02)
    wrong = cli(*fit, "k3")
    assert (wrong.status, "does not follow cB" in wrong.err) == (1, True)
