"""A whole offline sample of `vdv-jacketed`, against one plant step of do-mpc's simulator.

Ours is a run of the scenario `j1` divided by its samples: plant, sensors, the fuzzy PI, alarms and
the trace. Neither side's loading counts; ours with its loading, which rechecks the certificate, is
shown too. do-mpc's history is emptied every 200 steps, since it slows down as that grows.
"""

import numpy as np

import reactorloop
from benchmarks.figures import Figure, Target, cpu_s_in_turn, require
from benchmarks.peer_model import NOMINAL_INPUTS, NOMINAL_STATE, PLANT, simulator
from reactorloop.bench.jobs import RunOptions, prepare

SAMPLE_TIME_S = 18.0
PEER_STEPS = 200


def run(quick: bool) -> list[Figure]:
    scenario = reactorloop.load_scenario("vdv-jacketed/j1")
    peer, inputs = simulator(SAMPLE_TIME_S), 1.1 * NOMINAL_INPUTS
    column = inputs.reshape(-1, 1)

    job = prepare(scenario, None, RunOptions("offline"))

    def ours() -> int:
        return len(job.run().trace["time_s"])

    def ours_with_loading() -> int:
        return len(reactorloop.simulate(scenario).trace["time_s"])

    def theirs() -> int:
        peer.reset_history()
        peer.x0 = NOMINAL_STATE
        for _ in range(PEER_STEPS):
            peer.make_step(column)
        return PEER_STEPS

    require(ours() * SAMPLE_TIME_S == scenario.file.duration_s, "the sample times differ")
    state = NOMINAL_STATE
    for _ in range(round(theirs() * SAMPLE_TIME_S / PLANT.max_step_s)):
        state = PLANT.step(state, inputs, PLANT.max_step_s)
    require(np.allclose(peer.x0.cat.full().ravel(), state, rtol=1e-6), "the models differ")
    our_s, whole_s, their_s = cpu_s_in_turn(1 if quick else 15, ours, ours_with_loading, theirs)
    absolute = f"{1e6 * our_s:.0f} µs, do-mpc {1e6 * their_s:.0f} µs"
    return [
        Figure("faster than do-mpc's plant step", their_s / our_s, "×", Target("≥", 5), absolute),
        Figure("with our loading counted", their_s / whole_s, "×", None, f"{1e6 * whole_s:.0f} µs"),
    ]
