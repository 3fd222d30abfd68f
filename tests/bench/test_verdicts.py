"""Expectations, and `reactorloop test`."""

from xml.etree import ElementTree

import pytest

import reactorloop
from controller_service.loop.alarms import FAILSAFE
from tests.support.cli import cli
from tests.support.services import run_command

STEP = """
duration_s = 300
events = [{ at_s = 6, setpoints = { cB = 1.0 } }]
expect = [{ metric = "final_error", signal = "cB", max = 0.005 }]
"""


def counts(junit):
    root = ElementTree.parse(junit).getroot()
    return [int(root.get(key)) for key in ("tests", "failures", "errors", "skipped")]


def test_each_kind_of_expectation_can_pass_and_fail(scenario):
    cases = [
        ({"mode": "auto", "to_s": 6}, "auto", True),
        ({"mode": "hold", "from_s": 5, "to_s": 9}, "auto, hold", False),
        ({"alarm": FAILSAFE, "from_s": 67}, "active", True),
        ({"alarm": FAILSAFE, "active": False, "to_s": 65}, "inactive", True),
        ({"alarm": FAILSAFE}, "inactive, active", False),
        ({"metric": "max", "signal": "cA", "min": 2.9, "max": 3.1}, "3", True),
        ({"metric": "max", "signal": "cA", "min": 3.1}, "3", False),
        ({"metric": "max", "signal": "cA", "max": 2.9}, "3", False),
        ({"metric": "settling_s", "signal": "cB", "max": 1e9}, "undefined", False),
    ]
    for_another_design = {"design": "pi", "mode": "manual"}
    result = reactorloop.simulate(
        scenario("duration_s = 72"),
        events=[{"at_s": 6, "fault": {"signal": "cB", "kind": "bad"}}],
        expect=[*(case[0] for case in cases), for_another_design],
    )
    assert [(v.measured, v.passed) for v in result.verdicts] == [case[1:] for case in cases]
    assert not result.passed


def test_a_verdict_shows_why_it_failed_and_claims_no_time_past_the_end(scenario):
    just_above_the_flow = {"metric": "min", "signal": "d", "min": 0.5714286, "to_s": 5000}
    (verdict,) = reactorloop.simulate(scenario(""), expect=[just_above_the_flow]).verdicts
    assert verdict == ("min of d to 60 s", "≥ 0.5714286", "0.57142857", False)


def test_a_detuned_design_fails_with_status_1_and_a_junit_failure(scenario, tmp_path):
    path, junit, detuned = scenario(STEP), tmp_path / "junit.xml", tmp_path / "detuned.json"
    assert cli("test", path, "--design", "pi", "--junit", junit).status == 0
    assert counts(junit) == [1, 0, 0, 0]

    slow = {"loops": [{"measurement": "cB", "kp": 0.05, "ti_s": 50}]}
    detuned.write_text(reactorloop.synthesize("vdv-isothermal/pi", synthesis=slow).to_json())
    status, out, _ = cli("test", path, "--design", detuned, "--junit", junit)
    measured = f"{reactorloop.simulate(path, detuned).metric('final_error', 'cB'):.6g}"
    assert status == 1
    assert f"FAIL final_error of cB {measured} ≤ 0.005" in " ".join(out.split())
    assert counts(junit) == [1, 1, 0, 0]
    failure = ElementTree.parse(junit).find(".//failure")
    assert failure.get("message") == f"measured {measured}, expected ≤ 0.005"


def test_a_scenario_with_nothing_to_judge_is_no_pass(scenario, tmp_path):
    idle = scenario('expect = [{ design = "pi", mode = "auto" }]', name="<idle> & \x01")
    status, out, err = cli("test", idle, "--junit", tmp_path / "junit.xml")
    assert (status, counts(tmp_path / "junit.xml")) == (1, [1, 0, 0, 1])
    assert "NOT JUDGED" in out
    assert "nothing was judged" in err
    assert not reactorloop.simulate(idle).passed
    status, out, _ = cli("test", idle, scenario(STEP), "--jobs", 1)
    assert (status, out.splitlines()[-1]) == (0, "Scenarios: 1 not judged, 1 passed")


def test_a_run_that_breaks_off_is_an_error_and_the_rest_go_on(scenario, tmp_path):
    assert cli("init", "vdv-isothermal", tmp_path / "rig").status == 0
    with (tmp_path / "rig" / "plant.toml").open("a") as file:
        file.write('[[trips]]\nsignal = "cA"\nabove = 1\n')
    refused_in_failsafe = """
        start.mode = "manual"
        events = [{ at_s = 3, outputs = { d = 1 } }]
        expect = [{ mode = "manual" }]"""
    paths = scenario(refused_in_failsafe, "tripped", rig="./rig"), scenario(STEP)
    status, out, _ = cli("test", *paths, "--jobs", 1, "--junit", tmp_path / "junit.xml")
    assert (status, counts(tmp_path / "junit.xml")) == (1, [2, 0, 1, 0])
    assert "the event at 3 s was refused" in out


def test_nothing_runs_until_every_input_is_sound(scenario):
    status, out, err = cli("test", scenario(STEP), scenario("sead = 1", name="typo"))
    assert (status, out) == (2, "")
    assert "typo.toml" in err
    assert "did you mean 'vdv-isothermal'" in cli("test", "vdv-isotermal").err


def test_simulate_writes_a_report(scenario, tmp_path):
    assert cli("simulate", scenario(STEP), "--report", tmp_path / "run.html").status == 0
    assert "final_error of cB" in (tmp_path / "run.html").read_text()


@pytest.mark.system
def test_a_rig_stands_for_its_scenarios(tmp_path):
    done = run_command("test", "vdv-isothermal", "--junit", tmp_path / "junit.xml")
    assert done.returncode == 0, done.stdout + done.stderr
    folder = reactorloop.load_scenario("vdv-isothermal/steps").path.parent
    suites = [suite.get("name") for suite in ElementTree.parse(tmp_path / "junit.xml").getroot()]
    assert sorted(suites) == sorted(f"vdv-isothermal/{f.stem}" for f in folder.glob("*.toml"))


def test_a_folder_that_is_no_rig_stands_for_the_scenarios_in_it(scenario, tmp_path):
    for name in ("one", "two"):
        scenario('expect = [{ mode = "auto" }]', name)
    assert "Scenarios: 2 passed" in cli("test", tmp_path, "--jobs", 1).out


def test_a_failsafe_is_explained_unless_it_is_expected(scenario):
    path = scenario("duration_s = 72")
    events = [{"at_s": 6, "fault": {"signal": "cB", "kind": "bad"}}]
    (warning,) = reactorloop.simulate(path, events=events).warnings
    assert warning.startswith("the loop went to failsafe at 66 s: cB is bad")
    expect = [{"mode": "failsafe", "from_s": 66}]
    assert reactorloop.simulate(path, events=events, expect=expect).warnings == ()
