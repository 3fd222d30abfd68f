"""The law and its observer, sample by sample, and the check of a design file."""

import functools
import json
import math
from pathlib import Path

import numpy as np
import pytest

from controller_service.design import Design
from controller_service.designs.loading import build_law, load_design
from controller_service.law import Sample
from reactor_core.errors import BadInputError, CheckFailedError
from reactor_core.files import parse
from reactor_core.models.analysis import linearize, operating_point

DESIGNS = Path(__file__).parents[2] / "configs/vdv-isothermal/designs"
NOMINAL = {"cA": 3.0, "cB": 105 / 94}


@functools.cache
def shipped(name):
    return load_design(DESIGNS / f"{name}.json").law


def edited(name, key, change):
    """Load a shipped design with the value at a dotted key replaced, or mapped by a function."""
    content = json.loads((DESIGNS / f"{name}.json").read_text(encoding="utf-8"))
    *parents, last = key.split(".")
    table = functools.reduce(dict.get, parents, content)
    table[last] = change(table[last]) if callable(change) else change
    return build_law(parse(Design, content))


def times(factor):
    return lambda matrix: (np.array(matrix) * factor).tolist()


def sample(setpoint, output, estimates=NOMINAL):
    return Sample({"cB": setpoint}, {"cB": NOMINAL["cB"]}, estimates, {"d": output}, {})


def points(low, high):
    return np.random.default_rng(1).uniform(low, high, size=(50, 3))


def blend(rules, point):
    return np.tensordot(rules.schedule.weights(point), rules.corners, 1)


def test_blended_jacobians_equal_the_models_inside_the_box():
    rules = shipped("fuzzy-lqi").rules
    for cA, cB, d in points([1.9, 0.85, 0.1], [3.7, 1.28, 0.9]):
        exact = [[-(5 / 6 + d + cA / 3), 0, 10 - cA], [5 / 6, -(5 / 3 + d), -cB]]
        np.testing.assert_allclose(blend(rules, (cA, cB, d)), exact, atol=1e-7)


def test_blended_sector_rules_equal_the_model_inside_the_box():
    rules = shipped("sector-lqi").rules
    for point in points([2.5, 0.9, 0], [3.4, 1.3, 3]):
        exact = rules.model.rhs(point[:2], point[2:])
        np.testing.assert_allclose(blend(rules, point) @ point, exact, atol=1e-6)


def test_outside_the_box_the_nearest_corner_rules():
    weights = shipped("fuzzy-lqi").rules.schedule.weights
    assert weights((0, 0, 0)) == [1, 0, 0, 0, 0, 0, 0, 0]
    assert weights((9, 0, 3)) == [0, 0, 0, 0, 0, 1, 0, 0]


@pytest.mark.parametrize("name", ["fuzzy-lqi", "fuzzy-lqi2-kd", "sector-lqi2"])
def test_entry_with_no_error_keeps_the_output(name):
    law, now = shipped(name), sample(NOMINAL["cB"], 0.8)
    assert law.step(law.start(now), now)[1] == {"d": 0.8}


def test_a_limit_empties_the_second_integrator():
    law, free, limited = shipped("fuzzy-lqi2"), sample(1.2, 0.5), sample(1.2, 1.25)
    state, _ = law.step(law.start(free), free)
    assert state.integral > 0
    state, outputs = law.step(state, limited)
    assert (state.integral, outputs) == (0, {"d": 1.25})


def test_nan_is_not_clipped_into_a_valid_output():
    law = shipped("fuzzy-lqi")
    state = law.start(sample(1.1, 0.5))
    assert math.isnan(law.step(state, sample(1.1, 0.5, {"cA": math.nan, "cB": 1.1}))[1]["d"])


@pytest.mark.parametrize("name", ["fuzzy-lqi", "fuzzy-lqi2-kd", "sector-lqi2"])
def test_the_linearization_that_is_certified_is_that_of_the_running_law(name):
    law, size = shipped(name), 1e-7
    point = operating_point(law.model, {"cB": 1.1})
    linear, outputs = law.linearized(point), {"d": point.u[0]}
    x, z = point.x, np.zeros((len(linear.A), 1))
    state = law.start(Sample({"cB": 1.1}, {"cB": 1.1}, law.observer.estimates(x), outputs, {}))
    for deviation in np.random.default_rng(1).normal(size=40):
        measured = {"cB": 1.1 + size * deviation}
        x = law.observer.step(x, measured, outputs, 0.6)
        now = Sample({"cB": 1.1}, measured, law.observer.estimates(x), outputs, {})
        state, outputs = law.step(state, now)
        expected = (linear.C @ z + linear.D * deviation).item()
        z = linear.A @ z + linear.B * deviation
        assert (outputs["d"] - point.u[0]) / size == pytest.approx(expected, abs=1e-4)


def test_designs_share_an_observer_only_if_it_is_the_same():
    assert len({shipped(name).observer for name in ["fuzzy-lqi", "fuzzy-lqi2-kd"]}) == 1
    assert shipped("sector-lqi").observer == shipped("sector-lqi2").observer
    assert shipped("fuzzy-lqi").observer != shipped("sector-lqi").observer
    assert shipped("fuzzy-lqi").observer != edited("fuzzy-lqi", "parameters.cA0", 9.99).law.observer


def test_the_observer_starts_from_the_input_and_the_measurement_unless_told():
    observer, seen = shipped("fuzzy-lqi").observer, ({"cB": 0.95}, {"d": 4 / 7})
    assert observer.start(*seen, None) == pytest.approx([3, 0.95])
    assert observer.start(*seen, {"cA": 2.4}) == pytest.approx([2.4, 0.95])


def test_without_a_measurement_the_observer_only_predicts():
    law, x = shipped("sector-lqi"), np.array([3, 105 / 94])
    after_a_minute = law.observer.step(x, None, {"d": 0.8}, 60)
    assert after_a_minute == pytest.approx([3.550087, 1.167875], abs=1e-5)


def test_a_measurement_after_a_long_gap_does_not_overcorrect():
    observer, x = shipped("fuzzy-lqi").observer, np.array([3, 105 / 94])
    assert 1.0 < observer.step(x, {"cB": 1.0}, {"d": 4 / 7}, 300)[1] < x[1]


def test_the_observer_finds_the_state_from_zero_in_two_minutes():
    observer, x, errors = shipped("fuzzy-lqi").observer, np.zeros(2), []
    for _ in range(400):
        errors.append(np.abs(x - list(NOMINAL.values())).max())
        x = observer.step(x, NOMINAL, {"d": 4 / 7}, 0.6)
    last_outside = np.flatnonzero(np.array(errors) >= 0.01)[-1]
    assert (last_outside + 1) * 0.01 == pytest.approx(1.98, abs=0.05)


def test_the_decay_rate_bounds_the_poles_of_the_frozen_loop():
    law = shipped("fuzzy-lqi")
    point = operating_point(law.model, {"cB": 1.2})
    J, b, C = linearize(law.model, *point)
    K = law.rules.schedule.blend(law.gains.feedback, np.concatenate(point))
    closed = np.block([[J, np.zeros((2, 1))], [-C, 0]]) - np.vstack([b, 0]) * K
    assert np.linalg.eigvals(closed).real.max() < -law.verify()["decay_rate"] < 0


def test_the_sector_certificate_says_what_it_is_about():
    assert "about the rule model" in shipped("sector-lqi").design.certificate.statement


@pytest.mark.parametrize(
    ("key", "change", "reason"),
    [
        ("gains.feedback", times([1, 1, -1]), "P does not certify the feedback"),
        ("gains.feedback", times([1, 1, 1.5]), "P does not certify the feedback"),
        ("gains.feedback", times(1e300), "P does not certify|cannot be evaluated"),
        ("gains.observer", times(-5), "Q does not certify the observer"),
        ("certificate.evidence.P", times(-1), "P is not symmetric and positive definite"),
        ("certificate.evidence.Q", [[1, 0], [0.1, 1]], "Q is not symmetric"),
        ("certificate.claim", "none", "can support the claim common_lyapunov"),
        ("gains.lag_s", 6, "can support the claim sampled_local_stability"),
        ("parameters.k1", 0.75, "P does not certify the feedback"),
        ("setpoints.cB", [0.9, 1.25], "the box leaves out the steady state"),
        ("sample_time_s", 12, "sampled every 12 s is unstable"),
    ],
)
def test_an_edit_that_breaks_the_certificate_is_refused(key, change, reason):
    with pytest.raises(CheckFailedError, match=reason):
        edited("fuzzy-lqi", key, change)


@pytest.mark.parametrize(
    ("key", "change", "reason"),
    [
        ("gains.feedback", lambda rows: rows[1:], "feedback: needs 8 rows of 3 numbers, not 7"),
        ("gains.integrators", 2, "feedback: needs 8 rows of 4 numbers, not 8 of 3"),
        ("gains.observer", [], "observer: needs 1 rows of 2 numbers"),
        ("gains.lag_s", 13, "lag_s: must be at most max_lag_s = 12"),
        ("gains.premises", [{"name": "T", "range": [0, 1]}], "unknown premise 'T'"),
        ("gains.premises", lambda all_: [all_[0]] * 3, "only once"),
        ("certificate.evidence", {}, "evidence: P: is required"),
        ("certificate.evidence.P", [[1]], r"evidence\.P: needs 3 rows of 3"),
        ("setpoints", {"T": [0, 1]}, "unknown measurement 'T'"),
        ("outputs", {"q": [0, 1]}, "unknown input 'q'"),
        ("model", None, "needs one"),
    ],
)
def test_a_malformed_design_is_refused(key, change, reason):
    with pytest.raises(BadInputError, match=reason):
        edited("fuzzy-lqi", key, change)
