"""Two loops on the Wood-Berry column, which sample every 10 s and every 15 s."""

import json
import pickle
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import reactorloop
from controller_service.rig import load_loops
from reactor_core.models.building import build_plant
from reactor_core.models.holding import holding_others
from reactorloop.bench.plan import make_plan
from reactorloop.rigs import find_rig
from tests.bench.test_live_ways import assert_same
from tests.support.cli import cli

EVERYTHING = """
loops = ["top", "bottom"]
duration_s = 900
noise = { xD = 0.01, xB = 0.01 }
sensors.xD = { lag_s = 20, quantization = 0.005 }
actuators.S = { backlash = 0.004, bias = 0.01 }
start = { setpoints = { xB = 0.6 } }
events = [
    { at_s = 31, setpoints = { xD = 96.5, xB = 0.8 }, parameters = { F = 2.5 } },
    { at_s = 61, loop = "top", mode = "manual" },
    { at_s = 71, outputs = { R = 2.2 } },
    { at_s = 90, loop = "top", mode = "auto" },
    { at_s = 200, fault = { signal = "xB", kind = "bad" } },
]
expect = [
    { loop = "bottom", mode = "failsafe", from_s = 840 },
    { loop = "top", mode = "auto", from_s = 90 },
    { mode = "auto", to_s = 60 },
    { mode = "auto", from_s = 90, to_s = 300 },
    { alarm = "failsafe", from_s = 840 },
    { alarm = "failsafe", loop = "top", from_s = 840 },
    { metric = "max", signal = "R", min = 2.2, design = "bottom-pi" },
]
"""
LEVEL_AND_HEAT = """
kind = "transfer"
inputs.valve = { low = 0, high = 100, nominal = 50 }
inputs.steam = { low = 0, high = 100, nominal = 50 }
measurements.level = { low = 0, high = 100, nominal = 50 }
measurements.T = { low = 0, high = 100, nominal = 50 }
paths = [
    { from = "valve", to = "level", gain = 0.01, integrating = true },
    { from = "valve", to = "T", gain = -0.2, lags_s = [50] },
    { from = "steam", to = "T", gain = 1, lags_s = [60], delay_s = 5 },
]
"""


@pytest.fixture
def column(scenario, tmp_path, monkeypatch):
    """Write a scenario for a copy of the column, which has a second design for the bottom."""
    monkeypatch.chdir(tmp_path)
    without_mpc = shutil.ignore_patterns("*-mpc.*")
    designs = (
        shutil.copytree(find_rig("examples/column"), Path("rig"), ignore=without_mpc) / "designs"
    )
    design = json.loads((designs / "bottom-pi.json").read_text())
    design["gains"]["loops"][0]["kp"] /= 2
    (designs / "gentle.json").write_text(json.dumps(design))
    return lambda text: scenario(text, rig="./rig")


def test_each_loop_keeps_its_own_samples_modes_and_verdicts(column):
    result = reactorloop.simulate(column(EVERYTHING))
    trace, time_s = result.trace, result.trace["time_s"]

    def changes_s(name):
        return time_s[1:][trace[name][1:] != trace[name][:-1]].tolist()

    assert time_s.tolist() == sorted({*range(0, 900, 10), *range(0, 900, 15)})
    assert (changes_s("sp.xD"), changes_s("sp.xB")) == ([40], [45])
    assert (changes_s("mode.top"), changes_s("mode.bottom")[0]) == ([70, 90], 210)
    assert changes_s("out.S")[:4] == [15, 30, 45, 60]
    assert [(verdict.measured, verdict.passed) for verdict in result.verdicts[:-1]] == [
        *[("failsafe", True), ("auto", True), ("auto", True), ("auto, hold", False)],
        *[("active", True), ("inactive", False)],
    ]
    assert result.verdicts[-1].passed
    assert (result.design, result.controlled) == ("top-pi + bottom-pi", ("xD", "xB"))


def test_a_program_finds_its_loop_by_its_set_points(column):
    text = 'loops = ["top", "bottom"]\nduration_s = 60\n[[events]]\nat_s = 0\nprogram.segments = '
    trace = reactorloop.simulate(column(text + "[{ to = { xB = 0.8 }, ramp_s = 30 }]")).trace
    assert (trace["sp.xB"][-1], np.ptp(trace["sp.xD"])) == (0.8, 0)
    both = cli("simulate", column(text + "[{ to = { xB = 0.8 } }, { to = { xD = 96 } }]"))
    assert (both.status, "a program is for one loop" in both.err) == (2, True)


def test_beside_a_loop_in_manual_a_loop_runs_as_it_does_alone(column):
    step = "duration_s = 600\nevents = [{ at_s = 20, setpoints = { xB = 1 } }"
    alone = reactorloop.simulate(column(f'loop = "bottom"\n{step}]'), "gentle").trace
    manual = '{ at_s = 0, loop = "top", mode = "manual" }'
    both = reactorloop.simulate(column(f'loops = ["top", "bottom"]\n{step}, {manual}]'), "gentle")
    own_rows = both.trace["time_s"] % 15 == 0
    assert both.design == "top-pi + gentle"
    for name in ("true.xD", "true.xB", "out.S"):
        assert np.ptp(alone[name]) > 0.01
        assert both.trace[name][own_rows] == pytest.approx(alone[name], abs=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('events = [{ at_s = 0, mode = "manual" }]', "`mode` needs a `loop`: one of top, bottom"),
        ('events = [{ at_s = 0, loop = "tpo", mode = "auto" }]', "did you mean 'top'"),
        ("events = [{ at_s = 0, setpoints = { xd = 1 } }]", "Allowed: xD, xB"),
        ("events = [{ at_s = 50, setpoints = { xB = 1 } }]", "there is one every 15 s"),
        ('expect = [{ loop = "side", mode = "auto" }]', "unknown loop"),
        ('designs = { top = "gentle" }', "is for other signals"),
        ('design = "vdv-isothermal/pi"', "as none of the loops top, bottom does"),
        ('loop = "top"', "not both"),
    ],
)
def test_what_fits_no_loop_is_refused(column, text, message):
    with pytest.raises(reactorloop.BadInputError, match=message):
        make_plan(reactorloop.load_scenario(column(f'loops = ["top", "bottom"]\n{text}')))


@pytest.mark.system
def test_two_loops_on_one_input_fail_the_check_and_share_no_scenario(column):
    config = Path("rig/controller.toml")
    twin = config.read_text().split("[[loops]]")[1].replace('"top"', '"twin"')
    config.write_text(f"{config.read_text()}[[loops]]{twin}")
    assert "top and twin both drive R" in cli("check", "./rig").out
    assert "both drive R" in cli("simulate", column('loops = ["top", "twin"]')).err


def test_a_loop_has_its_own_inputs_and_designs(column):
    loops = [(list(loop.outputs), list(loop.designs)) for loop in load_loops(Path("rig"))]
    assert loops == [(["R"], ["top-pi"]), (["S"], ["bottom-pi", "gentle"])]


@pytest.mark.system
def test_studies_take_several_loops(column):
    path = column(EVERYTHING.replace("900", "240").partition("expect =")[0])
    compared = json.loads(cli("compare", path, "--json", "--jobs=1", "--report=all.html").out)
    assert list(compared["designs"]) == ["top-pi + bottom-pi", "top-pi + gentle"]
    flags = ["--vary=R_xD_delay_s=50%", "--vary=S_xB_gain=10%", "--random=2", "--jobs=1"]
    worst = json.loads(cli("sweep", path, *flags, "--design=gentle", "--json").out)["worst"]
    rerun = reactorloop.simulate(worst["scenario"])
    assert (rerun.design, rerun.metric("iae", "xD")) == ("top-pi + gentle", worst["value"])
    rerun.trace.write_csv("run.csv")
    replay = ["replay", "run.csv", "--json"]
    same = json.loads(cli(*replay, "--scenario", path, "--design=gentle", "--report=r.html").out)
    assert (same["differs"], same["samples"], list(same["outputs"])) == (False, 24 + 16, ["R", "S"])
    other = json.loads(cli(*replay, "--scenario", path).out)["outputs"]
    assert other["R"]["samples"] == 0 < other["S"]["samples"]
    alone = json.loads(cli(*replay, "--rig=./rig", "--loop=bottom", "--design=gentle").out)
    assert (alone["differs"], alone["samples"]) == (False, 16)


@pytest.mark.system
def test_two_loops_may_control_one_measurement(column):
    config, design = Path("rig/controller.toml"), Path("rig/designs/bottom-pi.toml")
    config.write_text(re.sub("xB = {.*?}", "xD = { low = 94, high = 98 }", config.read_text()))
    design.write_text(re.sub("xB = .*]", "xD = [94, 98]", design.read_text()).replace("xB", "xD"))
    assert cli("design", design).status == 0
    path = column("""loops = ["top", "bottom"]
        duration_s = 300
        events = [
            { at_s = 30, setpoints = { xD = 96.5 } },
            { at_s = 60, loop = "bottom", setpoints = { xD = 97 } },
        ]
        expect = [{ metric = "final_error", signal = "xD", loop = "bottom", min = 0 }]""")
    result = reactorloop.simulate(path)
    trace, last = result.trace, result.trace["true.xD"][-1]
    assert (set(trace["sp.xD"]), set(trace["sp.xD.bottom"])) == ({96, 96.5}, {96, 96.5, 97})
    assert result.metrics["xD"]["final_error"] == abs(96.5 - last)
    assert float(result.verdicts[0].measured) == pytest.approx(abs(97 - last), rel=1e-5)
    trace.write_csv("run.csv")
    assert cli("replay", "run.csv", "--scenario", path).status == 0


def test_a_certificate_says_what_it_assumes_of_the_other_loops():
    statement = reactorloop.synthesize("examples/column/top-pi").certificate.statement
    assert "any other loop is in manual, and holds S = 1.71" in statement


@pytest.mark.reference
def test_loops_that_are_certified_alone_can_swing_together(column):
    for name, kp, bolder in (("top", "0.375", "1"), ("bottom", "-0.075", "-0.3")):
        file = Path(f"rig/designs/{name}-pi.toml")
        file.write_text(file.read_text().replace(f"kp = {kp}", f"kp = {bolder}"))
        assert cli("design", file).status == 0
    nudged = 'loops = ["top", "bottom"]\nduration_s = 9000\nstart.setpoints.xD = 96.01'
    result = reactorloop.simulate(column(nudged))
    assert result.metric("peak_error", "xB", 6000) > 2 * result.metric("peak_error", "xB", 0, 3000)


def test_another_loops_integrator_does_not_stand_in_the_way_of_a_certificate(tmp_path):
    (tmp_path / "tank.toml").write_text(LEVEL_AND_HEAT)
    (tmp_path / "pi.toml").write_text("""law = "pid"
        sample_time_s = 1
        model = "tank.toml"
        setpoints.T = [40, 60]
        outputs.steam = [0, 100]
        synthesis.loops = [{ measurement = "T", kp = 2, ti_s = 60 }]""")
    assert reactorloop.synthesize(tmp_path / "pi.toml").certificate.claim != "none"


def test_a_model_with_held_inputs_moves_as_the_whole_one_does():
    whole = build_plant("vdv_jacketed:JacketedVanDeVusse", {"T0": 101.0})
    held = pickle.loads(pickle.dumps(holding_others(whole, ["Qk"])))
    x, u = whole.nominal_state(), np.array([whole.inputs[0].nominal, -2000.0])
    run = held.simulation(x, u[1:])
    run.advance(u[1:], 60)
    assert run.x.tolist() == whole.advance(x, u, 60).tolist() == held.advance(x, u[1:], 60).tolist()
    assert held.linearization(x, u[1:]).B.tolist() == whole.linearization(x, u).B[:, 1:].tolist()


@pytest.mark.system
@pytest.mark.timeout(900)
def test_lockstep_equals_offline(column):
    switch = '{ at_s = 50, loop = "bottom", design = "gentle" },\n    { at_s = 61'
    path = column(EVERYTHING.replace("{ at_s = 61", switch))
    assert_same(reactorloop.simulate(path, via="lockstep"), reactorloop.simulate(path))


@pytest.mark.system
def test_real_time_is_close_to_offline(column):
    path = column("""loops = ["top", "bottom"]
        duration_s = 300
        start.setpoints = { xD = 96.5, xB = 1 }
        events = [{ at_s = 0, loop = "bottom", mode = "manual", outputs = { S = 1.6 } }]""")
    live, offline = reactorloop.simulate(path, via="realtime"), reactorloop.simulate(path)
    assert (set(live.trace["mode.top"]), set(live.trace["mode.bottom"])) == ({"auto"}, {"manual"})
    for name in ("xD", "xB"):
        assert live.metric("iae", name) == pytest.approx(offline.metric("iae", name), rel=0.2)


@pytest.mark.system
def test_the_shipped_scenario_passes():
    assert reactorloop.simulate("examples/column/steps").passed
