"""Certificates of loops with dead time, against closed forms and the loop that really runs."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import reactorloop
from controller_service.toolbox.sampled import (
    Discrete,
    peak_sensitivity,
    sample_linearization,
    spectral_radius,
    stability,
    unstable_poles,
)
from reactor_core.errors import CheckFailedError
from reactorloop.contracts import check_rig
from tests.support.cli import cli
from tests.support.transfer import SIGNAL, fresh_run, plant_of

ROOT = Path(__file__).parents[2]


def sampled(plant, dt_s):
    linear = plant.linearization(plant.nominal_state(), plant.nominal_input())
    return sample_linearization(linear, len(plant.inputs), dt_s)


def pi(kp, ti_s, dt_s=1.0, loops=1):
    one, ki = np.eye(loops), kp * dt_s / ti_s
    return Discrete(one, -ki * one, one, -(kp + ki) * one)


def test_the_sampled_plant_is_the_one_that_the_emulator_runs():
    plant = plant_of(
        {"gain": 2, "lags_s": [4], "leads_s": [-1], "delay_s": 2.3},
        {"gain": 0.1, "lags_s": [2], "integrating": True, "delay_s": 1.4},
        {"gain": 1},
    )
    model, run = sampled(plant, 0.7), fresh_run(plant)
    A, B, C, _ = system = model.with_delay_states
    x = np.zeros(len(A))
    for u in np.random.default_rng(0).normal(size=(20, 1)):
        x = A @ x + B @ u
        run.advance(1 + u, 0.7)
        assert run.outputs() - 1 == pytest.approx(C @ x, abs=1e-12)
    angles = np.array([0.01, 0.5, 3])
    assert model.response(angles) == pytest.approx(system.response(angles))


@pytest.mark.parametrize("count", [8, pytest.param(400, marks=pytest.mark.reference)])
def test_nyquist_counts_the_poles_that_eigenvalues_find(count):
    random, verdicts = np.random.default_rng(1), set()
    forms = [
        {"gain": 1, "lags_s": [10, 3]},
        {"gain": 0.05, "lags_s": [2], "integrating": True},
        {"gain": -1, "lags_s": [-80]},
        {"gain": 0.5},
        {"numerator": [0.1], "denominator": [1, 0.002, 0.3]},
    ]
    for _ in range(count):
        names = ["a", "b"][: random.integers(1, 3)]
        paths = [
            {"from": f"u{j}", "to": f"y{i}", "delay_s": random.uniform(0, 25)}
            | random.choice(forms)
            for i in names
            for j in names
            if i == j or random.random() < 0.5
        ]
        signals = {
            "inputs": {f"u{name}": SIGNAL for name in names},
            "measurements": {f"y{name}": SIGNAL for name in names},
        }
        plant = sampled(plant_of(*paths, **signals), 1)
        K = pi(10 ** random.uniform(-1.5, 0.5), 10 ** random.uniform(1, 3), loops=len(names))
        P = plant.with_delay_states
        closed = np.block([[P.A + P.B @ K.D @ P.C, P.B @ K.C], [K.B @ P.C, K.A]])
        outside = np.sum(np.abs(np.linalg.eigvals(closed)) > 1 - 1e-9)
        assert unstable_poles(plant, K) == outside
        verdicts.add(spectral_radius(P, K) < 1)
    assert verdicts == {True, False}


@pytest.mark.parametrize(("margin", "is_stable"), [(0.995, True), (1.005, False)])
def test_a_long_dead_time_has_the_ultimate_gain_of_the_closed_form(margin, is_stable):
    """A PI that cancels the lag leaves `k exp(−Ls)/s`, which is stable up to `k L = π/2`."""
    plant = sampled(plant_of({"gain": 1, "lags_s": [500], "delay_s": 1000.3}), 1)
    assert stability(plant, pi(margin * np.pi / 2 * 500 / 1000.3, 500)) == (is_stable, None)


def test_the_simc_rule_has_its_published_peak_sensitivity():
    plant = sampled(plant_of({"gain": 1, "lags_s": [1000], "delay_s": 1000}), 1)
    assert peak_sensitivity(plant, pi(0.5, 1000)) == pytest.approx(1.59, abs=0.005)


def failures(rig):
    return [outcome.failure for outcome in check_rig(rig) if outcome.failure]


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def test_a_rig_with_more_delay_than_its_design_allows_for_fails_the_check(tmp_path):
    rig = shutil.copytree(ROOT / "examples/own-plant", tmp_path / "rig")
    edit(rig / "plant.toml", "speed = 10", "speed = 10\ncommand_delay_s = 40")
    (failure,) = failures(rig)
    assert "`extra_delay_s = 40`" in failure

    edit(
        design := rig / "designs/pi.toml",
        "sample_time_s = 1",
        "sample_time_s = 1\nextra_delay_s = 40",
    )
    with pytest.raises(CheckFailedError, match="unstable at T = 30 with 40 s of further delay"):
        reactorloop.synthesize(design)
    edit(design, "kp = 8", "kp = 2")
    assert cli("design", design).status == 0
    assert failures(rig) == []


@pytest.fixture
def rig(tmp_path):
    return shutil.copytree(ROOT / "tests/fixtures/model-1", tmp_path / "rig")


def test_a_plant_with_a_longer_dead_time_than_the_model_fails_the_check(rig):
    edit(rig / "plant.toml", "speed", "parameters = { steam_T_delay_s = 30.5 }\nspeed")
    (failure,) = failures(rig)
    assert "from steam to T, plant.toml has 18 s more dead time" in failure


def test_an_edited_model_file_is_noticed(rig):
    model, design = rig / "models/exchanger.toml", rig / "designs/pi.json"
    edit(model, "Outlet temperature", "Product temperature")
    assert cli("verify", design).status == 0

    edit(model, "gain = 0.8", "gain = 0.9")
    assert "models/exchanger.toml has changed" in failures(rig)[0]
    assert cli("verify", design).status == 1
    with pytest.raises(CheckFailedError, match="has changed"):
        reactorloop.verify(design)
    assert "has changed" in cli("simulate", rig / "scenarios/load.toml").err

    edit(model, "gain = 0.9", "gain = 9")
    with pytest.raises(CheckFailedError, match=r"has changed .* fails on it: .* unstable"):
        reactorloop.load_design(design)


def test_a_certificate_that_ignores_a_stated_delay_is_refused(tmp_path):
    design = json.loads((ROOT / "configs/tubular/designs/pid.json").read_text())
    (tmp_path / "d.json").write_text(json.dumps(design | {"extra_delay_s": 5}))
    with pytest.raises(CheckFailedError, match="cannot allow for a dead time; remove"):
        reactorloop.verify(tmp_path / "d.json")


@pytest.mark.parametrize(
    "law", ["takagi_sugeno", "sliding_mode", pytest.param("robust_pi", marks=pytest.mark.reference)]
)
def test_a_law_that_cannot_allow_for_a_dead_time_says_what_can(law):
    specification = ROOT / "examples/own-model/designs/pi.toml"
    with pytest.raises(CheckFailedError, match=r'dead time of 12.5 s.*use law = "pid"'):
        reactorloop.synthesize(specification, law=law, synthesis={})


def test_a_robust_pi_is_checked_at_the_delay_that_it_states():
    design = reactorloop.load_design("exothermic/robust-pi")
    with pytest.raises(CheckFailedError, match=r"unstable at the vertex .* further delay"):
        reactorloop.verify(design.model_copy(update={"extra_delay_s": 3000}))
