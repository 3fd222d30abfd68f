import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import reactorloop
from reactorloop.studies import sweep as sweeps
from reactorloop.studies.points import Grid, Scatter
from reactorloop.studies.workers import count_cores, map_in_order
from tests.support.cli import cli
from tests.support.services import REACTORLOOP, Service, is_running, run_command
from tests.support.waiting import wait_for

EXAMPLE = Path(__file__).parents[2] / "examples/own-plant"


def sweep(*arguments):
    outcome = cli("sweep", *arguments, "--json", "--jobs=1")
    assert outcome.status == 0, outcome
    return json.loads(outcome.out)


def test_the_totals_are_those_of_the_single_runs(busy):
    plan = sweeps.plan_sweep(reactorloop.load_scenario(busy), "pi")
    points = Grid({"cA0": (8.0, 10.0), "k1": (0.8, 0.9)}, levels=2)
    totals = sweeps.sweep(plan, points, sweeps.Criterion("iae", "cB"), jobs=1)
    start = plan.scenario.file.start.model_dump()
    runs = [reactorloop.simulate(busy, "pi", start=start | {"parameters": p}) for p in points]
    assert 0 < totals.passed == sum(run.passed for run in runs) < totals.runs == 4
    assert totals.worst.point == {"cA0": 8.0, "k1": 0.8}
    assert totals.worst.value == max(run.metric("iae", "cB") for run in runs)
    traces, band = [run.trace["true.cB"] for run in runs], totals.envelope["true.cB"]
    assert np.array_equal([band.low, band.high], [np.min(traces, 0), np.max(traces, 0)])


def test_random_points_follow_their_seed_and_keep_to_their_ranges():
    one, again, other = (list(Scatter({"a": (2.0, 3.0)}, 50, seed)) for seed in (1, 1, 2))
    assert one == again != other
    assert len({point["a"] for point in one if 2 <= point["a"] <= 3}) == 50


def test_the_worst_case_reruns_identically_from_another_folder(busy, tmp_path, monkeypatch):
    Path("mine.json").write_text(reactorloop.load_design("vdv-isothermal/pid").to_json())
    found = sweep("busy.toml", "--design=mine.json", "--vary=k2=10%", "--random=3", "--seed=4")
    (tmp_path / "elsewhere").mkdir()
    shutil.move("busy-worst.toml", "elsewhere/moved.toml")
    monkeypatch.chdir("elsewhere")
    assert reactorloop.simulate("moved.toml").metric("iae", "cB") == found["worst"]["value"]
    assert found["worst"]["value"] != found["nominal"]


def test_delays_noise_and_instruments_are_swept_about_the_rigs_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with (shutil.copytree(EXAMPLE, Path("rig")) / "plant.toml").open("a") as plant:
        plant.write("command_delay_s = 4\nsensors.T = { lag_s = 10, quantization = 0.1 }")
    Path("rig/step.toml").write_text("duration_s = 60\nstart.setpoints.T = 55")
    ranges = "command_delay_s=50% sensors.T.lag_s=10% noise.T=0:0.1 actuators.P.backlash=1:2"
    found = sweep("rig/step.toml", *(f"--vary={each}" for each in ranges.split()), "--random=1")
    assert list(found["ranges"].values()) == [[2, 6], [9, 11], [0, 0.1], [1, 2]]
    delay_s, lag_s, noise, backlash = found["worst"]["parameters"].values()
    by_hand = reactorloop.simulate(
        "rig/step.toml",
        command_delay_s=delay_s,
        sensors={"T": {"lag_s": lag_s, "quantization": 0.1}},
        noise={"T": noise},
        actuators={"P": {"backlash": backlash}},
    )
    assert by_hand.metric("iae", "T") == found["worst"]["value"] != found["nominal"]
    assert reactorloop.simulate("step-worst.toml").metrics == by_hand.metrics


def test_a_run_that_breaks_down_fails_and_is_the_worst(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plant = shutil.copytree(EXAMPLE, Path("rig")) / "heater.py"
    plant.write_text(plant.read_text().replace("T, Te = x", "T, Te = x; 1 / (self.UA - 5)"))
    found = sweep("rig/cold-feed", "--vary=UA=4:5", "--grid=2", "--report=sweep.html")
    assert (found["pass_rate"], found["unfinished"]) == (0.5, 1)
    assert found["worst"]["parameters"] == {"UA": 5}
    assert "ZeroDivisionError" in cli("simulate", "cold-feed-worst.toml").err


def test_the_lowest_minimum_is_the_worst_and_no_expectation_is_no_pass_rate(busy):
    busy.write_text(busy.read_text().partition("expect =")[0])
    found = sweep(busy, "--design=pi", "--vary=cA0=9:11", "--grid=2", "--metric=min")
    assert (found["worst"]["parameters"], found["pass_rate"]) == ({"cA0": 9}, None)
    assert cli("sweep", busy, "--vary=k1=1%", "--min-pass-rate=1").status == 2


@pytest.mark.parametrize(("demanded", "status"), [(0.5, 0), (0.51, 1)])
def test_a_demanded_pass_rate_sets_the_exit_status(busy, demanded, status):
    flags = ["--design=pi", "--vary=cA0=8:10", "--grid=2", "--jobs=1"]
    assert cli("sweep", busy, *flags, "--min-pass-rate", demanded).status == status


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "Parameters: cA0, k1"),
        ("--vary=ca0=5%", "did you mean 'cA0'"),
        ("--vary=k1=0,7:0,9", "with decimal points"),
        ("--vary=k1=1:99", "outside 0 to 10"),
        ("--vary=k1=nan:1", "outside 0 to 10"),
        ("--vary=k1=2:1", "is empty"),
        ("--vary=noise.cB=-1:1", "outside 0 to"),
        ("--vary=command_delay_s=5%", "it is 0 now"),
        ("--vary=k1=1% --vary=k1=2%", "given twice"),
        ("--vary=k1=1% --vary=k2=1% --grid=1000", "1,000,000 runs"),
        ("--vary=k1=1% --grid=2 --random=2", "not both"),
        ("--vary=k1=1% --metric=travel", "unknown metric of cB"),
        ("--vary=k1=1% --worst=busy.toml", "already uses that file"),
        ("--vary=k1=1% --report=no/such.html", "no folder"),
    ],
)
def test_bad_input_is_refused_before_anything_runs(busy, flags, message):
    status, _, err = cli("sweep", busy, "--design=pi", *flags.split())
    assert status == 2
    assert message in err
    assert list(busy.parent.iterdir()) == [busy]


def test_what_is_kept_does_not_grow_with_the_runs(busy):
    points = Scatter({"k1": (0.8, 0.9)}, 5000, seed=1)
    totals = sweeps.Sweep(reactorloop.simulate(busy, "pi"), points, sweeps.Criterion("iae", "cB"))
    for point in points:
        totals.add(sweeps.Run(point, point["k1"]), {})
    assert len(totals.some_runs) == 1000
    assert totals.worst.value == max(point["k1"] for point in points)


@pytest.mark.system
def test_workers_take_tasks_only_as_results_are_used():
    tasks = iter(range(-10_000, 0))
    results = map_in_order(abs, tasks, 10_000, jobs=2)
    assert [next(results), next(results)] == [10_000, 9999]
    results.close()
    assert len(list(tasks)) > 9980


@pytest.mark.system
def test_all_cores_give_what_one_gives(busy):
    flags = ["--vary=k1=5%", "--vary=cA0=9:11", "--random=12"]
    assert json.loads(run_command("sweep", busy, *flags, "--json").stdout) == sweep(busy, *flags)


@pytest.mark.system
@pytest.mark.skipif(count_cores() < 2, reason="one core needs no workers")
def test_no_worker_outlives_a_killed_sweep(busy):
    command = [*REACTORLOOP, "sweep", busy, "--vary=k1=5%", "--random=10000", "--jobs=2"]
    service = Service(command, busy.with_name("log"))
    try:
        wait_for(lambda: len(service.descendants()) == 3, "two workers and the resource tracker")
        children = service.descendants()
    finally:
        service.process.kill()
        service.stop()
    wait_for(lambda: not any(map(is_running, children)), "the workers to end")
