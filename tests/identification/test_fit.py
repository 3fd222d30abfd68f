import numpy as np
import pytest

from controller_service.identification.experiment import Experiment, UnusableDataError
from controller_service.identification.fit import fit_model
from controller_service.identification.structures import StartKind, Structure
from tests.support.processes import respond

TIME_S = np.arange(300.0)
STEP = np.where(TIME_S >= 20, 50.0, 40.0)
NOISE = np.random.default_rng(1).normal(size=len(TIME_S))
AT_REST = {"structure": Structure.P1, "start": StartKind.REST}


def step_test(noise=0.2):
    return 7 + respond([2], [30, 1], 7.3, TIME_S, STEP) + noise * NOISE


def holds(path, **truth):
    return all(path.intervals[k][0] <= v <= path.intervals[k][1] for k, v in truth.items())


def test_a_step_test_with_gaps_and_a_spike_gives_its_process():
    output = step_test()
    output[100:110], output[200] = np.nan, -9999
    fit = fit_model(Experiment(TIME_S, {"u": STEP}, output))
    assert (fit.structure, fit.start, len(fit.time_s)) == ("P1", "rest", 289)
    assert holds(fit.paths[0], gain=2, time_constant_s=30, delay_s=7.3)
    assert np.ptp(fit.paths[0].intervals["gain"]) < 0.05
    assert (fit.baseline, fit.rms) == pytest.approx((7, 0.2), abs=0.1)


@pytest.mark.parametrize(
    ("structure", "numerator", "denominator"),
    [("P2", [-3], [100, 8, 1]), ("P2Z", [-20, 2], [200, 30, 1]), ("I1", [0.1], [12, 1, 0])],
)
def test_data_without_noise_give_the_exact_model(structure, numerator, denominator):
    output = respond(numerator, denominator, 4.6, TIME_S, STEP)
    experiment = Experiment(TIME_S, {"u": STEP}, output)
    (path,) = fit_model(experiment, structure=Structure(structure), start=StartKind.REST).paths
    assert (path.gain, path.delay_s) == pytest.approx((numerator[-1], 4.6), rel=1e-3)
    assert path.denominator == pytest.approx(denominator, rel=1e-3)


@pytest.mark.reference
def test_the_misfit_of_a_clean_record_is_not_taken_for_drift():
    output = respond([1], [10_000, 4000, 600, 40, 1], 0, TIME_S, STEP)
    fit = fit_model(Experiment(TIME_S, {"u": STEP}, output))
    assert (fit.start, holds(fit.paths[0], gain=1)) == ("rest", True)


@pytest.mark.reference
@pytest.mark.parametrize(
    ("start", "unforced"), [("drift", 0.02 * TIME_S), ("free", 9 * np.exp(-TIME_S / 30))]
)
def test_a_start_that_is_not_at_rest_is_found(start, unforced):
    fit = fit_model(Experiment(TIME_S, {"u": STEP}, step_test() + unforced))
    assert (fit.start, holds(fit.paths[0], gain=2, delay_s=7.3)) == (start, True)


@pytest.mark.reference
def test_a_drift_is_not_given_up_for_another_structure_that_mimics_it():
    pulse = np.where((TIME_S >= 5) & (TIME_S < 200), 1.0, 0.0)
    wander = 0.004 * np.random.default_rng(1).normal(size=len(TIME_S)).cumsum()
    output = respond([1], [60, 1], 4, TIME_S, pulse) + TIME_S / 800 + wander
    (path,) = fit_model(Experiment(TIME_S, {"u": pulse}, output)).paths
    assert holds(path, gain=1, time_constant_s=60)


def test_each_of_two_inputs_gets_its_own_path():
    load = np.where((TIME_S > 120) & (TIME_S < 200), 1.0, 0.0)
    output = step_test(0.05) + respond([-5], [10, 1], 15, TIME_S, load)
    first, second = fit_model(Experiment(TIME_S, {"u": STEP, "d": load}, output), **AT_REST).paths
    assert holds(first, gain=2, time_constant_s=30, delay_s=7.3)
    assert holds(second, gain=-5, time_constant_s=10, delay_s=15)


def test_a_step_before_the_first_row_needs_the_earlier_value():
    rows = TIME_S[20:], {"u": STEP[20:]}, step_test()[20:]
    with pytest.raises(UnusableDataError, match=r"u never moves.*--input-before"):
        fit_model(Experiment(*rows))
    assert holds(fit_model(Experiment(*rows, {"u": 40}), **AT_REST).paths[0], gain=2)


@pytest.mark.parametrize(
    ("rows", "inputs", "output", "reason"),
    [
        (300, {"u": -3 * NOISE}, NOISE, "only answers the output"),
        (300, {"u": STEP}, NOISE, "explains only"),
        (300, {"u": STEP}, 0 * NOISE, "output never moves"),
        (300, {"u": np.nan * STEP}, NOISE, "u has no good value"),
        (70, {"u": STEP}, step_test(), "too short"),
        (300, {"u": STEP, "twin": 2 * STEP}, step_test(), "too uncertain|too short"),
        (10, {"u": STEP}, step_test(), "only 10 rows"),
    ],
)
def test_data_that_cannot_support_a_model_are_refused(rows, inputs, output, reason):
    inputs = {name: values[:rows] for name, values in inputs.items()}
    with pytest.raises(UnusableDataError, match=reason):
        fit_model(Experiment(TIME_S[:rows], inputs, output[:rows]), **AT_REST)
