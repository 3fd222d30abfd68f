"""Reference values of the jacketed Van de Vusse rig. They were computed apart from this code."""

import functools
import itertools
import tomllib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

import reactorloop
from controller_service.design import Specification
from controller_service.designs.synthesis import SynthesisProblem, no_progress
from controller_service.laws.fuzzy_pi.certificate import LOCAL_STABILITY
from controller_service.laws.fuzzy_pi.synthesis import synthesize
from reactor_core.errors import CheckFailedError
from reactor_core.models.analysis import linearize, operating_point, setpoint_grid, steady_state
from reactor_core.plants.vdv_jacketed import JacketedVanDeVusse

RIG = Path(__file__).parents[2] / "configs/vdv-jacketed"
PLANT = JacketedVanDeVusse()
DESIGNS = UNTRAINED, TRAINED, PI = "fuzzy-pi-untrained", "fuzzy-pi", "pi"
BANDS = {"T": 0.05, "cB": 0.002}

reference = pytest.mark.reference


@functools.cache
def fresh(name):
    return reactorloop.synthesize(f"vdv-jacketed/{name}")


@functools.cache
def run(scenario, design, **changes):
    return reactorloop.simulate(f"vdv-jacketed/{scenario}", design, **changes)


def both(result, metric):
    return np.array([result.metric(metric, name) for name in BANDS])


def settling_h(result, from_s):
    times = [result.metric("settling_s", name, from_s, band=band) for name, band in BANDS.items()]
    return None if None in times else max(times) / 3600


def unfiltered(design):
    """As the reference values have it."""
    gains = design.gains | {"filter_s": None}
    return design.model_copy(update={"gains": gains, "gains_sha256": None})


def improvement(trained, **changes):
    """Of the two error norms of j1, in percent."""
    before, after = (
        both(reactorloop.simulate("vdv-jacketed/j1", unfiltered(design), **changes), "error_norm")
        for design in (fresh(UNTRAINED), trained)
    )
    return 100 * (1 - after / before)


def test_derivatives():
    slopes = PLANT.rhs(np.array([2.0, 1, 110, 108]), np.array([100.0, -2000]))
    assert slopes == approx([1.352962, 1.186633, 4.427829, -26.624], abs=1e-5)


def test_the_operating_point_with_its_poles_and_its_zero():
    x, u = PLANT.nominal_state(), PLANT.nominal_input()
    assert steady_state(PLANT, u) == approx([1.257369, 0.899743, 104.170441, 102.728489], abs=1e-6)
    A, B, C = linearize(PLANT, x, u)
    assert np.sort(np.linalg.eigvals(A)) == approx([-117.556, -14.537, -6.725, -3.341], abs=1e-3)

    def response(s):
        return C @ np.linalg.solve(s * np.eye(4) - A, B)

    assert np.linalg.det(response(18.40)) * np.linalg.det(response(18.42)) < 0
    gains = response(0)
    assert gains[0, 0] * gains[1, 1] / np.linalg.det(gains) == approx(0.9204, abs=1e-4)


def test_a_step_in_the_flow():
    x = PLANT.advance(PLANT.nominal_state(), np.array([33.0, -1250]), 900)
    assert x == approx([1.319146, 0.921251, 104.611094, 103.143705], abs=1e-4)


def test_the_operating_point_of_chen_kremling_and_allgoewer():
    x = steady_state(JacketedVanDeVusse(cA0=5.1), np.array([141.9, -1113.5]))
    assert x == approx([2.14041, 1.09031, 114.1882, 112.9037], abs=1e-3)


def test_cooling_fades_out_above_freezing():
    x = PLANT.advance(PLANT.nominal_state(), np.array([0.0, -9000]), 7200)
    assert x[2:] == approx([5, 5], abs=0.01)


def test_shutting_off_both_inputs_is_safe():
    x = PLANT.advance(PLANT.nominal_state(), np.zeros(2), 10800)
    assert x[2] == approx(109.7, abs=0.05)


HOTTEST = {"cA0": 7.0, "T0": 125.0, "dH_AB": 0.0, "dH_BC": -15.0, "dH_AD": -45.0, "kw": 8000.0}


@pytest.mark.parametrize("flow", [30.0, 350.0])
@pytest.mark.parametrize(
    "factors", [(0.0, 2e12, 14e9), (2e12, 2e12, 14e9), (2e12, 0.5e12, 0.0)], ids=str
)
def test_the_hottest_parameters_stay_in_range(factors, flow):
    plant = JacketedVanDeVusse(**HOTTEST, **dict(zip(("k10", "k20", "k30"), factors, strict=True)))
    x = plant.nominal_state()
    for _ in range(100):
        x = plant.advance(x, np.array([flow, 0]), 18)
        assert all(signal.contains(value) for signal, value in zip(plant.states, x, strict=True))


def test_every_accepted_setpoint_is_within_the_output_limits():
    design = reactorloop.load_design("vdv-jacketed/pi")
    for setpoints in setpoint_grid(design.setpoints):
        inputs = operating_point(PLANT, setpoints).u
        limits = design.outputs.values()
        assert all(low < u < high for u, (low, high) in zip(inputs, limits, strict=True))


def test_step_tests_give_the_gain_matrix_and_what_follows_from_it():
    found = fresh(TRAINED).gains["interaction"]
    gain_matrix = np.array([[0.42187, 0.011585], [0.0013802, -2.6927e-4]])
    assert found["gain_matrix"] == approx(gain_matrix, rel=1e-4)
    relative = np.array([[0.8766, 0.1234], [0.1234, 0.8766]])
    assert found["relative_gains"] == approx(relative, abs=1e-4)
    assert found["pairing"] == {"T": "F", "cB": "Qk"}
    assert found["ideal_decoupler"] == approx(np.array([[1, -0.02746], [5.1258, 1]]), rel=1e-4)
    assert fresh(TRAINED).gains["decoupler"] == [[1, -0.0205], [5.0676, 1]]


def tables(design):
    return np.array([loop["rules"]["conclusions"] for loop in design.gains["loops"]])


def test_the_trained_tables():
    expected = tables(reactorloop.load_design(f"vdv-jacketed/{UNTRAINED}"))
    trained = tables(fresh(TRAINED))
    expected[:, 1:4, 1:4] = [
        [[-0.660, -0.211, 0.041], [-0.647, 0, 0.608], [-0.049, 0.192, 0.660]],
        [[-0.662, -0.237, 0.033], [-0.612, 0, 0.576], [-0.040, 0.220, 0.662]],
    ]
    assert trained[:, 1:4, 1:4] == approx(expected[:, 1:4, 1:4], abs=0.005)
    assert trained == approx(expected, abs=0.01)
    assert tables(reactorloop.load_design(f"vdv-jacketed/{TRAINED}")) == approx(trained, abs=1e-6)


@pytest.mark.parametrize(
    ("delay", "expected"), [(0, [16.2, 7.7]), pytest.param(1, [15.9, 7.6], marks=reference)]
)
def test_learning_lowers_the_error_norms_of_j1(delay, expected):
    percent = improvement(fresh(TRAINED), delay_samples=delay)
    assert (percent >= [10, 5]).all()
    assert percent == approx(expected, abs=0.1)


def trained_for(periods):
    """Without a certificate, so that tables which would not earn one can be run."""
    file = tomllib.loads((RIG / "designs/fuzzy-pi.toml").read_text(encoding="utf-8"))
    file["synthesis"]["training"]["periods"] = periods
    problem = SynthesisProblem(Specification(**file), PLANT, no_progress)
    return problem.design(synthesize(problem).gains)


@reference
@pytest.mark.parametrize(
    ("periods", "expected"), [(1, [6, 0.6]), (3, [12.5, 5.9]), (10, [20.3, 6.8])]
)
def test_other_lengths_of_training(periods, expected):
    assert improvement(trained_for(periods)) == approx(expected, abs=0.1)


@reference
def test_overtrained_tables_leave_an_error_and_earn_no_certificate():
    design = unfiltered(trained_for(20))
    assert improvement(design) == approx([15.8, -3.5], abs=0.1)
    last_hour = reactorloop.simulate("vdv-jacketed/j1", design).metric("peak_error", "T", 18000)
    assert last_hour == approx(0.26, abs=0.01)
    with pytest.raises(CheckFailedError, match="unstable"):
        reactorloop.verify(design.model_copy(update={"certificate": LOCAL_STABILITY}))


# The error norms of T and cB and the settling time in hours, for each of DESIGNS.
CLOSED_LOOP = {
    "j1": [(25.259, 0.8792, 4.57), (21.172, 0.8111, 2.21), (16.769, 0.6149, 1.37)],
    "j1n": [(27.690, 0.9201, 4.12), (24.722, 0.8599, 2.22), (19.278, 0.6893, 1.32)],
    "j2": [(11.414, 0.0475, 2.98), (9.058, 0.0827, 1.94), (6.467, 0.1160, 1.34)],
    "j3": [(0.6929, 0.2401, 3.16), (0.7312, 0.1854, 1.67), (0.8897, 0.1291, 1.09)],
    "j4": [(8.902, 0.2384, 3.41), (7.997, 0.2480, 2.29), (6.550, 0.2136, 1.64)],
}


@pytest.mark.parametrize(
    ("scenario", "design", "expected"),
    [
        pytest.param(scenario, design, expected, marks=() if scenario == "j1" else reference)
        for scenario, row in CLOSED_LOOP.items()
        for design, expected in zip(DESIGNS, row, strict=True)
    ],
)
def test_the_closed_loop(scenario, design, expected):
    result = run(scenario, design)
    assert both(result, "error_norm") == approx(expected[:2], rel=0.01)
    assert settling_h(result, 3600) == approx(expected[2], abs=0.1)


def test_the_peaks_of_j1():
    peaks = [both(run("j1", design), "peak_error") for design in DESIGNS]
    assert peaks == approx(np.array([[2.078, 0.0693], [2.090, 0.0774], [1.854, 0.0693]]), rel=0.01)


@reference
@pytest.mark.parametrize(
    ("scenario", "F", "Qk"), [("j1", 30, -1671.8), ("j2", 32.04, -1239.7), ("j3", 31.84, -1323)]
)
def test_the_final_inputs(scenario, F, Qk):
    trace = run(scenario, PI).trace
    assert trace["applied.F"][-1] == approx(F, abs=0.02)
    assert trace["applied.Qk"][-1] == approx(Qk, abs=0.5)


@reference
def test_recovery_from_windup():
    hours = [settling_h(run("j5", design), 18000) for design in DESIGNS]
    assert hours == [None, approx(4.87, abs=0.1), approx(2.22, abs=0.1)]
    assert run("j5", UNTRAINED).metric("final_error", "cB") == approx(0.004, abs=5e-4)


@reference
def test_with_the_whole_actuator_range_the_pi_locks_up():
    wide = reactorloop.synthesize("vdv-jacketed/pi", outputs={"F": [0, 350], "Qk": [-9000, 0]})
    trace = reactorloop.simulate("vdv-jacketed/j5", wide).trace
    assert (trace["applied.F"][-1], trace["applied.Qk"][-1]) == (350, -9000)


@reference
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("T", "cB"), list(itertools.product((102.2, 106.1), (0.86, 0.94))))
def test_every_design_reaches_every_corner(design, T, cB):
    events = [{"at_s": 0, "setpoints": {"T": T, "cB": cB}}]
    result = reactorloop.simulate("vdv-jacketed/j2", design, events=events, duration_s=43200)
    assert (both(result, "final_error") < list(BANDS.values())).all()


@reference
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("scenario", [*CLOSED_LOOP, "j5", "sensor-failure"])
def test_every_design_meets_the_expectations(scenario, design):
    verdicts = run(scenario, design).verdicts
    assert verdicts
    assert [verdict for verdict in verdicts if not verdict.passed] == []


@reference
@pytest.mark.parametrize("learning", [True, False])
def test_the_training_scenario_passes_only_by_learning(learning):
    start = {"options": {"learning": learning}}
    verdicts = reactorloop.simulate("vdv-jacketed/training", start=start).verdicts
    assert [verdict.passed for verdict in verdicts] == [learning, learning, True]
