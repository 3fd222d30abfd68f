"""Transfer models against their closed forms."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from numpy import cos, exp, sin

import reactorloop
from reactor_core.errors import BadInputError
from reactor_core.models.analysis import operating_point
from reactor_core.models.building import build_plant
from reactor_core.models.transfer.plant import transfer_class
from tests.support.transfer import fresh_run, model_of, plant_of

ROOT = Path(__file__).parents[2]


def erlang(t, order):
    return 1 - exp(-t) * sum(t**k / np.prod(np.arange(1.0, k + 1)) for k in range(order))


CLOSED_FORMS = {
    "gain": ({"gain": 2}, lambda t: 2 + 0 * t),
    "lag": ({"gain": 2, "lags_s": [7]}, lambda t: 2 * (1 - exp(-t / 7))),
    "ten equal lags": ({"gain": 1, "lags_s": [2] * 10}, lambda t: erlang(t / 2, 10)),
    "stiff": ({"gain": 1e3, "lags_s": [1e4, 1e-6]}, lambda t: 1e3 * (1 - exp(-(t - 1e-6) / 1e4))),
    "lead": ({"gain": 1, "lags_s": [4], "leads_s": [10]}, lambda t: 1 + 1.5 * exp(-t / 4)),
    "inverse": (
        {"gain": 1, "lags_s": [3, 3], "leads_s": [-6]},
        lambda t: 1 - (1 + t) * exp(-t / 3),
    ),
    "integrator": (
        {"gain": 0.5, "lags_s": [5], "integrating": True},
        lambda t: 0.5 * (t - 5 * (1 - exp(-t / 5))),
    ),
    "unstable": (
        {"gain": 1, "lags_s": [-20, 5]},
        lambda t: 1 - 0.8 * exp(t / 20) - 0.2 * exp(-t / 5),
    ),
    "resonant": (
        {"numerator": [1.01], "denominator": [1, 0.2, 1.01]},
        lambda t: 1 - exp(-0.1 * t) * (cos(t) + 0.1 * sin(t)),
    ),
    "undamped": ({"numerator": [0, 1], "denominator": [1, 0, 1]}, lambda t: 1 - cos(t)),
    "double integrator": (
        {"numerator": [1, 1], "denominator": [2, 0, 0]},
        lambda t: t / 2 + t * t / 4,
    ),
}


def response(run, u, times):
    values = []
    for dt_s in np.diff(times, prepend=0.0):
        run.advance(np.array([u]), dt_s)
        values.append(run.outputs()[0] - 1)
    return np.array(values)


def delayed(closed_form, times, delay_s):
    return np.where(times > delay_s, closed_form(np.maximum(times - delay_s, 0)), 0)


TIMES = np.cumsum(np.random.default_rng(0).uniform(0.01, 1.5, 40))


@pytest.mark.parametrize("delay_s", [0, 3.217])
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_a_step_response_is_the_closed_form(name, delay_s):
    path, closed_form = CLOSED_FORMS[name]
    run = fresh_run(plant_of(path | {"delay_s": delay_s}, max_step_s=1))
    assert response(run, 2, TIMES) == pytest.approx(delayed(closed_form, TIMES, delay_s), abs=1e-8)


def test_paths_add_up_each_after_its_own_dead_time():
    cases = list(enumerate(CLOSED_FORMS.values()))
    model = model_of(*(path | {"delay_s": 0.77 * k} for k, (path, _) in cases), max_step_s=1)
    expected = sum(delayed(form, TIMES, 0.77 * k) for k, (_, form) in cases)
    assert response(fresh_run(transfer_class(model)()), 2, TIMES) == pytest.approx(
        expected, abs=1e-6
    )


def test_disturbances_gains_and_delays_are_parameters():
    plant = plant_of({"from": "d", "gain": 2, "lags_s": [7], "delay_s": 1})
    run = fresh_run(plant.with_parameters({"d": 3, "d_y_gain": -1, "d_y_delay_s": 4.4}))
    expected = delayed(lambda t: -2 * (1 - exp(-t / 7)), TIMES, 4.4)
    assert response(run, 1, TIMES) == pytest.approx(expected, abs=1e-9)


def test_a_load_that_is_offset_leaves_an_unstable_plant_at_rest():
    path = {"gain": 1, "lags_s": [-10]}
    plant = plant_of(path, path | {"from": "d"}).with_parameters({"d": 2})
    run = fresh_run(plant)
    run.advance(np.array([0.0]), 500)
    assert np.abs(run.x).max() <= 1
    assert operating_point(plant, {"y": 3}).u == pytest.approx([2])


def test_a_saved_run_goes_on_bit_for_bit_in_another_process():
    plant = plant_of({"gain": 2, "lags_s": [70, 30], "delay_s": 9.3})
    plant = plant.with_parameters({"u_y_gain": 3})
    run, other = fresh_run(plant), fresh_run(pickle.loads(pickle.dumps(plant)))
    for u in TIMES[:12]:
        run.step(np.array([u]), 0.9)
    other.restore(json.loads(json.dumps(run.save())))
    assert response(run, 2, TIMES).tolist() == response(other, 2, TIMES).tolist()


def test_a_start_at_a_measurement_is_at_rest_with_the_input_that_holds_it():
    plant = plant_of({"gain": 2, "lags_s": [70, 30], "leads_s": [9], "delay_s": 9})
    run = plant.simulation(plant.state_from({"y": 5}), np.array([3.0]))
    assert response(run, 3, TIMES) == pytest.approx(4)


def test_a_model_that_is_written_out_reads_back(tmp_path):
    model = model_of({"gain": 2, "lags_s": [7], "delay_s": 1}, CLOSED_FORMS["resonant"][0])
    (tmp_path / "m.toml").write_text(model.to_toml())
    assert build_plant("m.toml", folder=tmp_path).model_file == model


@pytest.mark.parametrize(
    ("path", "words"),
    [
        ({"gain": 1, "leads_s": [2]}, r"paths\[1\]: the path from u to y is improper"),
        ({"numerator": [1, 0, 0], "denominator": [0, 1, 1]}, "improper"),
        ({"gain": 1, "from": "uu"}, r"paths\[1\].from: unknown input or disturbance 'uu'"),
        ({"gain": 1, "to": "u"}, r"paths\[1\].to: unknown measurement 'u'"),
        ({"gain": 1, "delay_s": 1e9}, "past the limit of 86400 s"),
        ({"gain": 1, "delay_s": -1}, "delay_s: should be greater than or equal to 0"),
        ({"gain": 1, "lags_s": [1] * 11}, "lags_s: may have at most 10 entries, not 11"),
        ({"lags_s": [1]}, "needs a `gain`"),
        ({"gain": 1, "numerator": [1], "denominator": [1]}, "not both"),
        ({"numerator": [1], "denominator": [0]}, "neither may be zero"),
        ({"gain": 1, "lags_s": [1e300, 1e300]}, "time constants must be from"),
    ],
)
def test_a_bad_path_is_refused_with_its_cause(path, words):
    with pytest.raises(BadInputError, match=words):
        model_of(path)


def test_the_example_of_the_manual_is_a_tank(tmp_path):
    page = (ROOT / "docs/model-files.md").read_text()
    (tmp_path / "tank.toml").write_text(re.findall(r"```toml\n(.*?)```", page, re.S)[0])
    run = fresh_run(build_plant("tank.toml", {"outflow": 3}, tmp_path))
    run.advance(np.array([3.0]), 200)
    assert run.outputs() == pytest.approx([50 - 0.05 * (4 + 7.5)])


@pytest.mark.system
def test_lockstep_equals_offline():
    scenario = reactorloop.load_scenario(ROOT / "tests/fixtures/model-1/scenarios/load.toml")
    events = [
        {"at_s": 2, "setpoints": {"T": 75}, "parameters": {"feed": 12}, "ramp_s": 7},
        {"at_s": 20, "parameters": {"steam_T_delay_s": 3.3, "steam_T_gain": 1}},
    ]
    short = scenario.changed(duration_s=50, events=events, expect=[])
    live, offline = (reactorloop.simulate(short, via=via).trace for via in ("lockstep", "offline"))
    assert np.ptp(live["true.T"]) > 1
    np.testing.assert_equal(dict(live), dict(offline))
