"""Ordinary conditions that are hard on the defaults, and where the quench stops being safe."""

import itertools

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

import reactorloop
from reactor_core.models.analysis import operating_point
from reactor_core.plants.exothermic import Exothermic
from reactorloop.rigs import shipped_rigs
from tests.support.cli import cli

reference, system = pytest.mark.reference, pytest.mark.system

NOT_BACK = "the safe inputs did not bring the plant back: Tr rose above 342"
RICH = {"parameters": {"cAf": 4.64}}
LARGEST_STEP = [
    {"at_s": 0, "setpoints": {"Tr": 336, "Tc": 331}},
    {"at_s": 3600, "setpoints": {"Tr": 341, "Tc": 331}},
]


def run(rig, design=None, **keys):
    return reactorloop.simulate(f"{rig}/robustness", design, **{"events": [], "expect": []} | keys)


@system
def test_the_tubular_default_settles_with_a_slow_valve():
    lag = {"at_s": 0, "fault": {"signal": "qc", "kind": "lag", "time_constant_s": 5}}
    result = run("tubular", duration_s=900, start={"setpoints": {"cB": 2.15}}, events=[lag])
    assert result.metric("peak_error", "cB", from_s=765) < 0.005


@pytest.mark.parametrize(
    "design",
    [
        pytest.param("fuzzy-pid-t1", marks=system),
        *(pytest.param(name, marks=reference) for name in ("fuzzy-pid-t2", "pid")),
    ],
)
def test_a_warm_feed_does_not_park_the_tube_past_its_peak(design):
    start = {"setpoints": {"cB": 2.15}, "parameters": {"Tr0": 326}}
    assert run("tubular", design, duration_s=600, start=start).metric("final_error", "cB") < 0.02


@system
def test_the_jacketed_default_is_quiet_with_ordinary_sensors():
    result = run("vdv-jacketed", duration_s=72000, noise={"T": 0.1, "cB": 0.005})
    assert result.metric("peak_error", "T") < 0.1


@system
def test_with_a_rich_feed_the_largest_step_outruns_the_quench_and_the_run_says_so():
    result = run("exothermic", duration_s=4800, start=RICH, events=LARGEST_STEP)
    assert result.metric("max", "Tr") == approx(367.6, abs=0.5)
    assert result.warnings[-1] == f"{NOT_BACK} at 3832 s, and is still 351.13 at the end, 4800 s"


def test_a_quench_that_works_gets_no_such_warning():
    result = reactorloop.simulate("exothermic/runaway", duration_s=600, expect=[])
    assert result.metric("max", "Tr") > 342
    assert not any(NOT_BACK in warning for warning in result.warnings)


def test_the_warning_reaches_the_command_line(tmp_path):
    (tmp_path / "hot.toml").write_text(
        'rig = "exothermic"\nduration_s = 20\nstart = { state = "hot" }'
    )
    assert f"warning: {NOT_BACK} at 0 s" in cli("simulate", tmp_path / "hot.toml").err


@reference
@pytest.mark.parametrize(("cAf", "last"), [(4.95, 306.0), (5.0, 353.8)])
def test_from_a_feed_18_percent_rich_the_quench_has_a_hot_steady_state(cAf, last):
    start = {"state": "cold", "parameters": {"cAf": cAf}, "setpoints": {"Tr": 341, "Tc": 331}}
    result = run("exothermic", duration_s=18000, start=start)
    assert result.trace["true.Tr"][-1] == approx(last, abs=0.1)
    assert any(NOT_BACK in warning for warning in result.warnings) == (last > 342)


@reference
def test_mpc_takes_the_largest_step_with_a_rich_feed():
    result = run("exothermic", "mpc", duration_s=4800, start=RICH, events=LARGEST_STEP)
    assert result.metric("max", "Tr") < 341.5


def stuck_until(cAf, rest, flows, trip):
    """The plant and its state when Tr passes the trip; no state if it does not within an hour."""
    plant, inputs = Exothermic(cAf=cAf), np.array(flows)
    x = rest
    for _ in range(1800):
        if (x := plant.advance(x, inputs, 2))[2] > trip:
            return plant, x
    return plant, None


def peak(plant, x, flows):
    """Of Tr in twenty minutes."""
    highest = x[2]
    for _ in range(600):
        x = plant.advance(x, np.array(flows), 2)
        highest = max(highest, x[2])
    return highest


def at_rest(cAf, Tr, Tc):
    return operating_point(Exothermic(cAf=cAf), {"Tr": Tr, "Tc": Tc}).x


@reference
@pytest.mark.parametrize(
    ("cAf", "trip", "holds"),
    [(4.35, 342, True), (4.43, 342, False), (4.64, 340, True), (4.64, 341, False)],
)
def test_the_range_in_which_the_quench_holds(cAf, trip, holds):
    overshoots = []
    for Tc, qr, qc in itertools.product((326, 328.5, 331), (0.008, 0.015, 0.02), (0, 0.004)):
        plant, x = stuck_until(cAf, at_rest(cAf, 336, Tc), (qr, qc), trip)
        if x is not None:
            overshoots.append(peak(plant, x, (0.03, 0.02)) - trip)
    assert max(overshoots) < 1 if holds else max(overshoots) > 20


@reference
def test_no_trip_that_lets_the_accepted_steps_pass_holds_a_rich_feed():
    """This state is cooler in its jacket, and leaner, than others that must not trip."""
    plant, x = stuck_until(4.64, at_rest(4.64, 336, 331), (0.008, 0.004), 341.73)
    cA, _, _, Tc = x
    assert Tc < 331
    assert cA < plant.named_states()["cold"][0]
    every_input = itertools.product(np.linspace(0, 0.03, 7), (0, 0.01, 0.02))
    assert min(peak(plant, x, flows) for flows in every_input) > 360


@reference
@pytest.mark.parametrize("rig", shipped_rigs())
def test_the_default_design_passes_the_scenario_of_its_margins(rig):
    assert reactorloop.simulate(f"{rig}/robustness").passed
