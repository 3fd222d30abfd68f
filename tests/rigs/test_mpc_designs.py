"""The shipped predictive designs: their figures, a runaway, and a live switch on every rig."""

import csv
import itertools

import numpy as np
import pytest

import reactorloop
from reactorloop.rigs import shipped_rigs
from tests.support.loops import loop_setup
from tests.support.services import LiveRig

reference = pytest.mark.reference


@pytest.mark.parametrize(
    "scenario",
    [
        pytest.param("vdv-jacketed/j1", marks=pytest.mark.system),
        pytest.param("vdv-isothermal/steps", marks=reference),
        pytest.param("vdv-nonisothermal/sp", marks=reference),
        pytest.param("exothermic/e1", marks=reference),
        pytest.param("exothermic/noise", marks=reference),
        pytest.param("tubular/paper", marks=reference),
        pytest.param("tubular/fouled", marks=reference),
    ],
)
def test_it_meets_the_figure_that_the_scenario_states(scenario):
    result = reactorloop.simulate(scenario, "mpc")
    assert any(expected.design == "mpc" for expected in result.scenario.file.expect)
    assert [verdict for verdict in result.verdicts if not verdict.passed] == []


@pytest.mark.system
def test_it_brings_a_runaway_back_sooner_than_the_robust_pi():
    mpc, pi = (
        reactorloop.simulate("exothermic/e6", design, duration_s=1400, expect=[])
        for design in ("mpc", "robust-pi")
    )
    assert set(mpc.trace["mode"]) == {"auto"}
    assert mpc.metric("max", "Tr") <= pi.metric("max", "Tr") + 1e-6
    assert mpc.metric("iae", "Tr") < pi.metric("iae", "Tr")
    assert mpc.metric("final_error", "Tr") < 0.1


@pytest.mark.system
@pytest.mark.parametrize(
    "rig",
    [r if r == "vdv-isothermal" else pytest.param(r, marks=reference) for r in shipped_rigs()],
)
def test_a_live_switch_in_mid_transient_has_no_bump(rig, tmp_path):
    setup = loop_setup(rig)
    name, accepted = next(iter(setup.setpoints.items()))
    with LiveRig(tmp_path, rig) as live:
        live.up()
        live.wait_for_mode("auto")
        live.wait_for_state(lambda state: state["reason"] is None)
        live.put("setpoints", {name: accepted.nominal - 0.2 * accepted.span})
        assert live.wait_for_samples(3)["plan"] is None
        live.put("design", {"design": "mpc"})
        state = live.wait_for_samples(15)
        planned = state["plan"]["measurements"][name]
        assert planned["time_s"][0] > state["time_s"]
        assert planned["values"][-1] == pytest.approx(
            state["setpoints"][name], abs=0.05 * accepted.span
        )
        live.put("design", {"design": setup.config.design})
        live.wait_for_samples(3)

        def history():
            answer = live.http.get("/api/v1/loops/reactor/history", params={"format": "csv"})
            rows = csv.DictReader(answer.text.splitlines())
            pairs = itertools.pairwise(row for row in rows if row["actual_mode"] == "auto")
            return [pair for pair in pairs if pair[0]["design"] != pair[1]["design"]]

        live.wait_for_state(lambda _: len(history()) == 2)
        for before, after in history():
            for output, (low, high) in setup.designs["mpc"].design.outputs.items():
                move = np.ptp([float(row[f"out.{output}"]) for row in (before, after)])
                assert move < 0.01 * (high - low), (after["design"], output)
