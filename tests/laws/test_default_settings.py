"""Synthesis on a plant that no law was written for: Seborg's stirred tank, which is unstable."""

from pathlib import Path

import numpy as np
import pytest

import reactorloop
from controller_service.design import Design, Specification
from controller_service.designs.synthesis import synthesize
from controller_service.laws.robust_pi.gains import PolytopeEvidence
from controller_service.laws.robust_pi.polytope import build_polytope
from reactor_core.errors import BadInputError, CheckFailedError
from reactor_core.files import load_json, load_toml
from tests.support.cli import cli

RIG = Path(__file__).parents[2] / "examples/cstr"
DESIGNS = ["robust-pi", "sliding-mode", "fuzzy-lqi", "sector-lqi"]
FOULING = {"UA": [1.88, 2.3]}


def designed(name, **settings):
    specification = load_toml(Specification, RIG / f"designs/{name}.toml")
    update = {"synthesis": specification.synthesis | settings}
    return synthesize(specification.model_copy(update=update), RIG)


@pytest.mark.system
@pytest.mark.parametrize("name", DESIGNS)
def test_defaults_give_a_robust_design_like_the_one_that_ships(name):
    loaded = designed(name)
    assert loaded.findings["peak_sensitivity"] < 2
    assert loaded.design.origin == load_json(Design, RIG / f"designs/{name}.json").origin


@pytest.mark.system
def test_the_example_keeps_its_contracts_and_passes_its_scenario():
    assert cli("check", RIG).status == 0
    assert cli("test", RIG, "--jobs", 1).status == 0


@pytest.mark.reference
@pytest.mark.parametrize("name", DESIGNS)
def test_each_design_holds_the_reactor_through_steps_and_fouling(name):
    metrics = reactorloop.simulate(RIG / "scenarios/steps.toml", design=name).metrics["T"]
    assert abs(metrics["final_error"]) < 0.05
    assert metrics["overshoot"] < 2


@pytest.mark.reference
@pytest.mark.parametrize("algorithm", ["non_iterative", "iterative"])
def test_the_published_algorithms_work_with_default_weights(algorithm):
    assert designed("robust-pi", algorithm=algorithm).findings["peak_sensitivity"] < 2


def test_the_vertices_hold_the_setpoint():
    law = designed("robust-pi", algorithm="given", kp=[[-8]], ki=[[-12]]).law
    evidence = PolytopeEvidence(**law.design.certificate.evidence)
    vertices = build_polytope(law.design, evidence, law.model).vertices
    assert [vertex.point.x[1] for vertex in vertices] == pytest.approx([350, 350])
    # The jacket must take the heat of reaction, 104.6 K/min, through its own UA.
    cooling = 350 - 104.6 / np.array(FOULING["UA"])
    assert [vertex.point.u[0] for vertex in vertices] == pytest.approx(cooling, abs=0.01)


def test_a_draw_whose_steady_state_has_vanished_holds_the_setpoint():
    search = {"uncertain": FOULING, "input_range": [298, 304], "draws": 20}
    assert designed("sliding-mode", search=search).findings["slowest_zero"] < 0


def test_a_given_setting_is_kept_and_the_others_are_recorded():
    design = designed("sliding-mode", service={"bias_rate": 0.5}, search={"draws": 2}).design
    assert design.gains["service"]["bias_rate"] == 0.5
    assert "bias_rate" not in design.origin
    assert f'"max_gain": {design.gains["service"]["max_gain"]}' in design.origin


@pytest.mark.parametrize(
    ("name", "settings", "advice"),
    [
        ("robust-pi", {"vertices_hold": "inputs"}, "narrow the ranges of `uncertain`"),
        ("robust-pi", {"uncertain": {"UA": [1, 1.01]}}, "takes Tc = 245.4, outside `outputs`"),
        ("fuzzy-lqi", {"premises": [{"name": "T", "range": [335, 365]}]}, "leave `premises` out"),
        ("sector-lqi", {"premises": []}, "leave `premises` out"),
    ],
)
def test_a_refusal_says_what_to_change(name, settings, advice):
    with pytest.raises(CheckFailedError, match=advice):
        designed(name, **settings)


@pytest.mark.reference
@pytest.mark.parametrize(("name", "sample_time_s"), [("fuzzy-lqi", 30), ("sector-lqi", 2)])
def test_samples_too_rare_for_an_unstable_plant_are_named_as_the_cause(name, sample_time_s):
    with pytest.raises(CheckFailedError, match="in 12 s, so first try sample_time_s = 1 or less"):
        reactorloop.synthesize(RIG / f"designs/{name}.toml", sample_time_s=sample_time_s)
    assert reactorloop.synthesize(RIG / f"designs/{name}.toml", sample_time_s=1).gains


@pytest.mark.parametrize("name", DESIGNS)
def test_a_misspelt_setting_is_not_taken_for_one_that_is_left_out(name):
    with pytest.raises(BadInputError, match="unknown key 'wieghts'"):
        designed(name, wieghts=[1])
