"""Reference values of the tubular rig's cascades. They were computed apart from this code."""

import functools
import tomllib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

import reactorloop
from controller_service.designs.loading import build_law
from controller_service.laws.cascade.batch import simulate
from controller_service.laws.cascade.search import costs
from controller_service.laws.cascade.settings import Search, Trial
from controller_service.toolbox.fuzzy import Sugeno
from reactor_core.errors import CheckFailedError

RIG = Path(__file__).parents[2] / "configs/tubular"
SCENARIOS = ["paper", "setpoint", "load", "hot", "fouled", "warm"]
# Coolant use and ISE on `paper`, then the IAE on each of SCENARIOS.
SCORES = {
    "pi-cc": (70.45, 52.97, 61.00, 20.34, 33.58, 32.56, 22.70, 32.18),
    "pid-rm": (69.87, 52.55, 69.14, 39.70, 48.89, 42.17, 42.39, 49.58),
    "pid": (70.26, 50.96, 60.16, 21.57, 34.22, 33.34, 24.50, 33.29),
    "fuzzy-pd-t1": (71.05, 67.60, 88.53, 32.62, 52.10, 39.26, 36.32, 50.15),
    "fuzzy-pd-t2": (71.08, 67.76, 89.26, 32.60, 51.11, 38.60, 36.16, 50.14),
    "fuzzy-pid-t1": (70.34, 51.68, 56.61, 15.67, 31.33, 32.12, 17.89, 29.51),
    "fuzzy-pid-t2": (70.36, 53.08, 58.47, 15.70, 31.75, 30.56, 17.18, 27.78),
}
PUBLISHED = [f"published-{name}" for name in SCORES if name != "pid"]
# Inputs, and the output of type 1 and of type 2.
SECONDARY_POINTS = [
    ([-15], 0.667339, 0.666426),
    ([-8], 0.474483, 0.474363),
    ([-1], 0.270247, 0.270537),
    ([4], 0.115883, 0.115929),
]
PRIMARY_POINTS = {
    "pd": [
        ([0, 0], 329.532767, 329.457766),
        ([0.5, -0.2], 329.297289, 324.465313),
        ([1.5, -0.1], 328.476950, 325.422279),
        ([1.78, 0.02], 329.385600, 329.385600),
        ([2.15, 0.5], 358.795000, 358.795000),
    ],
    "pid": [
        ([0, 0, 7], 331.753835, 331.748287),
        ([0.5, -0.1, 5], 351.757772, 427.810413),
        ([1, -0.25, 4], 337.906271, 348.194438),
        ([1.8, 0, 0.2], 331.878368, 332.109554),
        ([0, -0.2, 0], 46.229058, 46.029983),
    ],
}

reference = pytest.mark.reference


def quick(names, *fast):
    return [name if name in fast else pytest.param(name, marks=reference) for name in names]


def settings(name):
    return tomllib.loads((RIG / f"designs/{name}.toml").read_text(encoding="utf-8"))["synthesis"]


@functools.cache
def shipped(name):
    return build_law(reactorloop.load_design(f"tubular/{name}")).law


def run(scenario, design, **changes):
    return reactorloop.simulate(f"tubular/{scenario}", design, **changes)


def searched(name, ceiling=None, **search):
    synthesis = settings(name)
    own = synthesis.get("search") or settings("pid")["search"]
    synthesis["search"] = own | {"enabled": True, **search}
    synthesis["ceiling"] = ceiling or synthesis["ceiling"]
    return reactorloop.synthesize(f"tubular/{name}", synthesis=synthesis, origin="A fresh search.")


def cost(design):
    law = build_law(design).law
    return costs(design, law.model, Search(**settings("pid")["search"]), [law.gains])[0]


@pytest.mark.parametrize("form", PRIMARY_POINTS)
@pytest.mark.parametrize("kind", [1, 2])
def test_the_published_rules_give_the_reference_points(form, kind):
    gains = shipped(f"published-fuzzy-{form}-t{kind}").gains
    for block, points in (
        (gains.primary, PRIMARY_POINTS[form]),
        (gains.secondary, SECONDARY_POINTS),
    ):
        found = [Sugeno(block.fuzzy).infer(point[0]) for point in points]
        assert found == approx([point[kind] for point in points], abs=1e-5)


@pytest.mark.parametrize("name", SCORES)
def test_the_shipped_ceiling(name):
    expected = [322.3, 325.0, 329.3, 332.0, 334.0, 335.8, 337.6, 338.7]
    assert shipped(name).gains.ceiling.values == approx(expected, abs=0.05)


@pytest.mark.parametrize("name", quick(SCORES, "fuzzy-pid-t1"))
def test_the_paper_scenario(name):
    result = run("paper", name)
    found = [result.metric(*of) for of in (("consumption", "qc"), ("ise", "cB"), ("iae", "cB"))]
    assert found == approx(SCORES[name][:3], rel=0.01)
    assert result.metric("max", "Tr_max") < 352


@reference
@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize("scenario", sorted(p.stem for p in (RIG / "scenarios").glob("*.toml")))
def test_every_working_design_on_every_scenario(scenario, name):
    result = run(scenario, name)
    assert result.verdicts
    assert [verdict for verdict in result.verdicts if not verdict.passed] == []
    if scenario in SCENARIOS:
        expected = SCORES[name][2 + SCENARIOS.index(scenario)]
        assert result.metric("iae", "cB") == approx(expected, rel=0.01)


@pytest.mark.parametrize("name", quick(SCORES, "fuzzy-pid-t2"))
def test_the_batched_simulation_agrees_with_the_loop(name):
    law = shipped(name)
    trials = [
        Trial(stage_s=10, setpoints=[1.8]),
        Trial(start="feed", stage_s=20, setpoints=[2.15, 1.9], parameters={"qr": [0.2, 0.36]}),
    ]
    other = shipped("published-" + name).gains.primary if "fuzzy" in name else law.gains.primary
    candidates = [law.gains.model_copy(update={"primary": other}), law.gains]
    _, batched = simulate(law.design, law.model, candidates, trials)
    event = {"at_s": 20, "setpoints": {"cB": 1.9}, "parameters": {"qr": 0.36}}
    trace = run("paper", name, duration_s=40, events=[event], expect=[]).trace
    assert batched.output[:, 1] == approx(trace["out.qc"], abs=1e-9)
    assert batched.error[:, 1] == approx(trace["sp.cB"] - trace["true.cB"], abs=1e-9)


@pytest.mark.parametrize("name", quick(SCORES, "pid"))
@pytest.mark.parametrize("setpoint", [2.0, pytest.param(2.15, marks=reference)])
def test_from_manual_to_cascade(name, setpoint):
    start, events = {"mode": "manual", "setpoints": {"cB": setpoint}}, [{"at_s": 1, "mode": "auto"}]
    trace = run("handover", name, duration_s=150, start=start, events=events, expect=[]).trace
    assert trace["mode"][1:3].tolist() == ["manual", "auto"]
    assert trace["out.qc"][2] == approx(0.2768, abs=1e-9)
    assert np.abs(np.diff(trace["out.qc"])).max() < 0.005
    if setpoint == 2.0 and "-pd-" in name:
        assert trace["true.cB"][-1] == approx(2.07, abs=0.01)
    elif setpoint == 2.0:
        assert trace["true.cB"] == approx(2.0, abs=0.003)


@reference
def test_without_the_ceiling_the_loop_latches_on_the_hot_side():
    synthesis = settings("pi-cc") | {"ceiling": None, "hold_test": None}
    trace = run("paper", reactorloop.synthesize("tubular/pi-cc", synthesis=synthesis)).trace
    assert trace["true.cB"][-1] < 0.01


@reference
@pytest.mark.parametrize(
    ("setpoint", "Tr0", "trim_s", "expected"),
    [(2.5, 323, 60, 2.218), (2.15, 325, None, 2.05), (2.15, 325, 60, 2.15), (2.0, 325, None, 2.0)],
)
def test_where_the_ceiling_parks_the_plant(setpoint, Tr0, trim_s, expected):
    synthesis = settings("pi-cc") | {"hold_test": None}
    synthesis["ceiling"]["trim_s"] = trim_s
    design = reactorloop.synthesize("tubular/pi-cc", synthesis=synthesis)
    start = {"state": "overheated", "setpoints": {"cB": setpoint}, "parameters": {"Tr0": Tr0}}
    result = run("hot", design, duration_s=600, start=start, check_setpoints=False)
    assert result.trace["true.cB"][-1] == approx(expected, abs=0.005)


@reference
@pytest.mark.parametrize("name", SCORES)
def test_the_shipped_designs_are_what_the_design_command_gives(name):
    design, law = reactorloop.synthesize(f"tubular/{name}"), shipped(name)
    fresh = build_law(design).law
    assert design.certificate.claim == "simulation_only"
    assert fresh.gains.ceiling.values == approx(law.gains.ceiling.values, abs=0.02)
    assert fresh.gains.model_copy(update={"ceiling": law.gains.ceiling}) == law.gains


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_published_cascades_are_studies(name):
    design = shipped(name).design
    assert (design.study, design.certificate.claim) == (True, "none")


@reference
@pytest.mark.parametrize("name", PUBLISHED)
@pytest.mark.parametrize("has_ceiling", [False, True])
def test_the_published_cascades_fail_the_hold_test(name, has_ceiling):
    ceiling = shipped("pid").gains.ceiling.model_dump(exclude={"trim"}) if has_ceiling else None
    changes = {"synthesis": settings(name) | {"ceiling": ceiling}, "measurements": ["T", "qr"]}
    with pytest.raises(CheckFailedError, match=r"ripple of (0\.[5-9]|[12])"):
        reactorloop.synthesize(f"tubular/{name}", study=False, **changes)


@reference
def test_the_cost_of_the_tuned_pid():
    assert cost(shipped("pid").design) == approx(146.3, rel=0.01)


@reference
def test_the_cost_of_the_tuned_pd():
    primary = {"linear": {"kp": 6.9, "kd": 5.31, "bias": 329.11}}
    synthesis = settings("fuzzy-pd-t1") | {"primary": primary}
    synthesis["secondary"].pop("fuzzy")
    design = reactorloop.synthesize("tubular/fuzzy-pd-t1", synthesis=synthesis)
    assert cost(design) == approx(205.1, rel=0.01)


@reference
@pytest.mark.parametrize("name", ["fuzzy-pd-t1", "fuzzy-pd-t2", "fuzzy-pid-t1"])
def test_a_sample_of_delay_makes_fuzzy_pd_oscillate_at_a_high_flow(name):
    start = {"setpoints": {"cB": 2.15}, "parameters": {"qr": 0.36}, "law": "nominal"}
    trace = run("hot", name, duration_s=600, delay_samples=1, start=start, expect=[]).trace
    assert np.ptp(trace["true.cB"][-200:]) == approx(0.26 if "-pd-" in name else 0, abs=0.01)


@reference
def test_a_reversed_secondary_latches_the_reactor_and_earns_no_certificate():
    synthesis = settings("fuzzy-pd-t1") | {"secondary": {"gain": 0.03, "bias": 0.24}}
    with pytest.raises(CheckFailedError, match=r"error of 2\.15 \(limit 0\.6\)"):
        reactorloop.synthesize("tubular/fuzzy-pd-t1", synthesis=synthesis)


@pytest.mark.system
def test_a_small_fresh_synthesis():
    design = searched(
        "fuzzy-pid-t1",
        ceiling={"measurement": "qr", "parameter": "qr", "at": [0.1, 0.2, 0.36]},
        start={"kp": 3, "kd": 20, "ki": 0.5, "bias": 330},
        linear_evaluations=1,
        generations=2,
        candidates=4,
        parents=2,
        first_deviation=0.01,
    )
    assert design.certificate.claim == "simulation_only"
    assert design.gains["ceiling"]["values"] == approx([325.0, 332.0, 337.6], abs=0.05)
    assert len({tuple(row) for row in design.gains["primary"]["fuzzy"]["consequents"]}) == 8
    assert run("paper", design).metric("iae", "cB") < 65


@reference
@pytest.mark.timeout(3600)
@pytest.mark.parametrize(
    ("name", "most"), [("fuzzy-pid-t1", 62), ("fuzzy-pd-t1", 92), ("pid", 63), ("pi-cc", 63)]
)
def test_a_full_fresh_synthesis(name, most):
    design = searched(name)
    assert design.certificate.claim == "simulation_only"
    assert run("paper", design).metric("iae", "cB") <= most
