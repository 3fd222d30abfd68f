"""An offline sample against release 0.1.0, and against a plant step of do-mpc's simulator.

A sample is a scenario's run divided by its rows: plant, sensors, law, alarms and trace. Loading
does not count. Each version runs the release's rig in a process of its own, in turn, and their
traces must agree.

do-mpc's CVODES gets the loosest tolerance at which it is as accurate as our two Runge-Kutta steps,
on a step of both inputs. Its history is emptied every 200 steps, since it slows down as that grows.
"""

import json
import statistics
import subprocess
from pathlib import Path

import numpy as np

import reactorloop
from benchmarks.figures import Figure, Target, cpu_s_in_turn, require
from benchmarks.peer_model import NOMINAL_INPUTS, NOMINAL_STATE, PLANT, simulator
from benchmarks.release import ROOT, Python, python_in, released_tree
from reactor_core.numerics import Array
from reactorloop.bench.jobs import RunOptions, prepare

TARGETS = {"vdv-jacketed/j1": 0.7, "tubular/paper": 0.6}
SAME_TRACE = 1e-9
SAMPLE_TIME_S = 18.0
PEER_STEPS = 200
INPUTS = 1.1 * NOMINAL_INPUTS
_TIMED_RUNS = """
import json, sys, time
import reactorloop
from reactorloop.bench.offline import run_offline
from reactorloop.bench.plan import make_plan

scenario = reactorloop.load_scenario(sys.argv[1])
trace, plan, costs = reactorloop.simulate(scenario).trace, make_plan(scenario), []
for _ in range(int(sys.argv[2])):
    began = time.thread_time()
    run_offline(plan)
    costs.append((time.thread_time() - began) / len(trace["time_s"]))
print(json.dumps([costs, [trace[name].tolist() for name in sorted(trace) if name != "mode"]]))
"""


def timed_runs(python: Python, scenario: Path, runs: int) -> tuple[list[float], list[list[float]]]:
    command = [*python, "-c", _TIMED_RUNS, str(scenario), str(runs)]
    costs, columns = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    return costs, columns


def against_the_release(release: Path, scenario: str, rounds: int) -> Figure:
    rig, name = scenario.split("/")
    file = release / "configs" / rig / "scenarios" / f"{name}.toml"
    versions = python_in(ROOT), python_in(release)
    costs: tuple[list[float], list[float]] = ([], [])
    for _ in range(rounds):
        (new, ours), (old, theirs) = (timed_runs(each, file, rounds) for each in versions)
        require(np.allclose(ours, theirs, SAME_TRACE, SAME_TRACE, True), "the traces differ")
        costs = costs[0] + new, costs[1] + old
    new_s, old_s = map(statistics.median, costs)
    absolute = f"{1e6 * new_s:.0f} µs, release {1e6 * old_s:.0f} µs"
    return Figure(
        f"a sample of {scenario}", new_s / old_s, "×", Target("≤", TARGETS[scenario]), absolute
    )


def peer_course(tolerance: float) -> Array:
    peer = simulator(SAMPLE_TIME_S, tolerance)
    return np.array([peer.make_step(INPUTS.reshape(-1, 1)).ravel() for _ in range(PEER_STEPS)])


def against_do_mpc(rounds: int) -> Figure:
    exact, course = peer_course(1e-13), [NOMINAL_STATE]
    for _ in range(PEER_STEPS):
        course.append(PLANT.advance(course[-1], INPUTS, SAMPLE_TIME_S))
    error = np.abs(np.array(course[1:]) / exact - 1).max()
    require(error < 1e-6, "the models differ")
    tolerances = (10.0**-digits for digits in range(3, 14))
    tolerance = next(
        each for each in tolerances if np.abs(peer_course(each) / exact - 1).max() <= error
    )
    # One step looser, so that rounding to a power of ten is in the peer's favour.
    peer, column = simulator(SAMPLE_TIME_S, 10 * tolerance), INPUTS.reshape(-1, 1)
    job = prepare(reactorloop.load_scenario("vdv-jacketed/j1"), None, RunOptions("offline"))

    def theirs() -> int:
        peer.reset_history()
        peer.x0 = NOMINAL_STATE
        for _ in range(PEER_STEPS):
            peer.make_step(column)
        return PEER_STEPS

    our_s, their_s = cpu_s_in_turn(rounds, lambda: len(job.run().trace["time_s"]), theirs)
    absolute = (
        f"{1e6 * their_s:.0f} µs at a tolerance of {10 * tolerance:g}; our error is {error:.1g}"
    )
    return Figure("faster than do-mpc's plant step", their_s / our_s, "×", Target("≥", 5), absolute)


def run(quick: bool) -> list[Figure]:
    with released_tree() as release:
        figures = [against_the_release(release, each, 1 if quick else 4) for each in TARGETS]
    return [*figures, against_do_mpc(1 if quick else 15)]
