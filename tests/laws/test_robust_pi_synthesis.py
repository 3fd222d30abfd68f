"""Robust PI synthesis on other plants than the exothermic one, and its refusals."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx  # noqa: PT013
from scipy.linalg import expm

import reactorloop
from controller_service.designs.loading import build_law
from controller_service.laws.robust_pi import synthesis
from controller_service.laws.robust_pi.gains import PolytopeEvidence
from controller_service.laws.robust_pi.polytope import build_polytope
from reactor_core.errors import BadInputError, CheckFailedError

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples/robust-pi-isothermal/robust-pi.toml"
EXOTHERMIC = ROOT / "configs/exothermic/designs/robust-pi.toml"


def synthesize(path, header=None, **changes):
    settings = tomllib.loads(path.read_text(encoding="utf-8"))["synthesis"] | changes
    return reactorloop.synthesize(path, synthesis=settings, **(header or {}))


@pytest.fixture(scope="module")
def example():
    return synthesize(EXAMPLE)


def test_the_example_follows_steps_on_the_isothermal_reactor(example):
    result = reactorloop.simulate("vdv-isothermal/steps", design=example)
    assert set(result.trace["mode"]) == {"auto"}
    assert result.metric("iae", "cB") < 84
    assert result.metric("final_error", "cB") < 1e-3


def test_the_reported_cost_is_that_of_a_simulated_loop_and_within_its_bound(example):
    loaded = build_law(example)
    evidence = PolytopeEvidence(**example.certificate.evidence)
    polytope = build_polytope(example, evidence, loaded.law.model)
    F = loaded.law.gains.side_by_side(example) / polytope.gain_unit
    costs, dt = [], 0.01
    for vertex in polytope.vertices:
        transition, x = expm(vertex.closed_loop(F) * dt), [polytope.upset]
        for _ in range(2000):
            x.append(transition @ x[-1])
        u = np.array(x) @ (F @ vertex.scaled.C).T
        costs.append(np.trapezoid(0.01 * np.square(x).sum(1) + 0.1 * np.square(u).sum(1), dx=dt))
    assert len(costs) == 8
    assert loaded.findings["quadratic_cost"] == approx(max(costs), rel=1e-3)
    assert max(costs) < loaded.findings["cost_bound"]


def test_the_iterative_algorithm_finds_smaller_gains_on_the_example(example):
    iterative = synthesize(EXAMPLE, algorithm="iterative")
    assert iterative.certificate.evidence["passes"] > 1
    assert example.gains["kp"][0][0] < iterative.gains["kp"][0][0] < 0


def test_without_uncertainty_the_bound_is_the_cost(example):
    design = synthesize(EXAMPLE, uncertain={}, algorithm="given", **example.gains)
    findings = reactorloop.verify(design)
    assert findings["cost_bound"] == approx(findings["quadratic_cost"], rel=1e-3)


def test_any_number_of_the_model_may_be_uncertain():
    design = synthesize(EXOTHERMIC, uncertain={"h1": [-8.65e4, -8.55e4], "U": [42, 43.5]})
    assert reactorloop.verify(design)["decay_rate"] > 0


def test_a_plant_may_have_more_outputs_than_set_points():
    scales = {"states": [0.1, 0.1, 1, 1], "errors": [1], "integrals": [10], "outputs": [0.005] * 2}
    header = {"setpoints": {"Tr": [336, 341]}}
    given = {"algorithm": "given", "kp": [[0.02], [0.004]], "ki": [[0.001], [0.0005]]}
    design = synthesize(EXOTHERMIC, header, scales=scales, **given)
    assert reactorloop.verify(design)["spectral_radius"] < 0.9999


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"state_weight": 0.01, "output_weight": 1}, "step 2 .* infeasible"),
        ({"gamma": 0.11}, "step 1 .* infeasible"),
        ({"uncertain": {"Trf": [310, 330]}}, "the vertex Trf = 330: .*steady state"),
        ({"algorithm": "given", "kp": [[0, 0], [0, 0]], "ki": [[0, 0], [0, 0]]}, "unstable at"),
        ({"algorithm": "given", "kp": [[1e308] * 2] * 2, "ki": [[1] * 2] * 2}, "too extreme"),
    ],
)
def test_a_problem_without_a_solution_says_where_it_failed(changes, message):
    with pytest.raises(CheckFailedError, match=message):
        synthesize(EXOTHERMIC, **changes)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ({"outputs": {"qr": [0.02, 0.03], "qc": [0, 0.02]}}, r"qr = 0\.015; .*`outputs`"),
        ({"setpoints": {"Tr": [63, 68], "Tc": [53, 58]}}, r"Tr = 338\.408; .*`setpoints`"),
        ({"parameters": {"Trf": 316}}, r"Tr = 331\.6.*`setpoints`"),
    ],
)
def test_no_certificate_for_a_point_outside_the_design(header, message):
    with pytest.raises(CheckFailedError, match=message):
        synthesize(EXOTHERMIC, header)


def test_an_iteration_that_does_not_settle_fails(monkeypatch):
    monkeypatch.setattr(synthesis, "_MOST_PASSES", 2)
    with pytest.raises(CheckFailedError, match="not settled after 2 passes"):
        synthesize(EXOTHERMIC, algorithm="iterative", output_weight=0.01)


def test_synthesis_refuses_a_sample_time_that_its_gains_cannot_tolerate():
    with pytest.raises(CheckFailedError, match=r"sample_time_s = 30 .* only up to 19\.3 s"):
        synthesize(EXOTHERMIC, {"sample_time_s": 30})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"algorithm": "iterativ"}, "did you mean 'iterative'"),
        ({"uncertain": {"k1O": [1, 2]}}, "uncertain: unknown parameter 'k1O'"),
        ({"uncertain": {"k10": [2e11, 1e11]}}, "low below high"),
        ({"uncertain": {"U": [-1, 50]}}, "uncertain: U: .*greater than or equal to 0"),
        ({"uncertain": {f"p{i}": [0, 1] for i in range(7)}}, "at most 6"),
        ({"upset": [1, 1]}, "upset: needs a number for each state: 4, not 2"),
        ({"kp": [[1]]}, "unknown key 'kp'"),
        ({"algorithm": "given", "kp": [[1]], "ki": [[1]]}, "kp: needs 2 rows of 2 numbers"),
    ],
)
def test_bad_settings_name_the_key(changes, message):
    with pytest.raises(BadInputError, match=message):
        synthesize(EXOTHERMIC, **changes)


def test_a_measurement_without_a_set_point_is_refused():
    with pytest.raises(BadInputError, match="only controlled measurements, not Tc"):
        synthesize(EXOTHERMIC, {"setpoints": {"Tr": [336, 341]}, "measurements": ["Tc"]})
