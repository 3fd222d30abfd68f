"""A step of the law `mpc` against one of do-mpc's controller, on the same problem.

That is a set-point step of `vdv-isothermal`, with the shipped design. Both sides have the true
state, and the same intervals, cost and limits. do-mpc solves each sample to convergence with IPOPT,
from its last solution; we make one iteration. Neither side's set-up counts.
"""

import time
import warnings
from collections.abc import Callable

import casadi
import numpy as np

from benchmarks.figures import Figure, Target, require
from benchmarks.peer_model import do_mpc
from controller_service.designs.loading import load_design
from controller_service.law import AnyLaw, Sample
from controller_service.laws.mpc.grid import HorizonGrid
from reactor_core.numerics import Array
from reactorloop.rigs import find_file

SETPOINT = 1.0
SAMPLES = 150

Controller = Callable[[Array, float], float]
"""From the state and the last input to the next input."""


def ours(law: AnyLaw) -> Controller:
    state, plant = None, law.model
    at_rest = law.observer.start({"cB": plant.nominal_state()[1]}, {"d": 4 / 7}, {}).estimate

    def step(x: Array, last: float) -> float:
        nonlocal state
        true = at_rest._replace(z=x / plant.state_scale())
        sample = Sample({"cB": SETPOINT}, {"cB": x[1]}, {}, {"d": last}, {}, handover=true)
        state, outputs = law.step(state or law.start_nominal(sample), sample)
        return outputs["d"]

    return step


def theirs(law: AnyLaw) -> Controller:
    """Its steps are all alike, so each runs over a time of 1, with the rates scaled."""
    p, design, gains = law.model, law.design, law.gains
    lengths_s = HorizonGrid(gains.intervals, gains.horizon_s, design.sample_time_s).lengths_s
    padded = np.pad(lengths_s, 1)
    around_s = (padded[:-1] + padded[1:]) / 2
    around_s[0] = design.sample_time_s
    model = do_mpc.model.Model("continuous")
    cA, cB = (model.set_variable("_x", name) for name in ("cA", "cB"))
    d = model.set_variable("_u", "d")
    length_s, _ = (model.set_variable("_tvp", name) for name in ("length_s", "gap_s"))
    rates = d * (p.cA0 - cA) - p.k1 * cA - p.k3 * cA**2, -d * cB + p.k1 * cA - p.k2 * cB
    for name, rate in zip(("cA", "cB"), rates, strict=True):
        model.set_rhs(name, rate * length_s / p.time_unit_s)
    model.setup()

    peer = do_mpc.controller.MPC(model)
    peer.set_param(n_horizon=gains.intervals, t_step=1.0)
    peer.settings.supress_ipopt_output()
    (low, high), T = design.outputs["d"], gains.response_time_s
    error = (model.x["cB"] - SETPOINT) / np.ptp(design.setpoints["cB"])
    cost = model.tvp["gap_s"] / T * casadi.sqrt(error**2 + gains.error_band**2)
    peer.set_objective(lterm=cost, mterm=cost)
    move = (model.u["d"] - peer.u_prev["d"]) / (high - low)
    peer.set_rterm(rterm=gains.move_time_s**2 / (T * model.tvp["gap_s"]) * move**2)
    peer.bounds["lower", "_u", "d"], peer.bounds["upper", "_u", "d"] = low, high
    varying = peer.get_tvp_template()
    for k, pair in enumerate(zip(padded[1:], around_s, strict=True)):
        varying["_tvp", k] = np.array(pair)
    peer.set_tvp_fun(lambda _: varying)
    peer.setup()
    peer.x0, peer.u0 = p.nominal_state(), p.nominal_input()
    peer.set_initial_guess()
    return lambda x, _: float(peer.make_step(x.reshape(-1, 1))[0, 0])


def run(quick: bool) -> list[Figure]:
    law = load_design(find_file("vdv-isothermal/mpc", "design", ".json")).law
    plant, dt_s = law.model, law.design.sample_time_s
    warnings.filterwarnings("ignore", module="casadi")  # of how do-mpc calls it
    rivals = ours(law), theirs(law)
    states, inputs = [plant.nominal_state()] * 2, [4 / 7] * 2
    errors, costs_s = np.zeros(2), np.zeros(2)
    samples = 20 if quick else SAMPLES
    for first in range(0, samples, 10):  # in turn, so that both meet the same machine
        for i, rival in enumerate(rivals):
            for _ in range(first, first + 10):
                began = time.thread_time()
                inputs[i] = rival(states[i], inputs[i])
                costs_s[i] += time.thread_time() - began
                errors[i] += abs(states[i][1] - SETPOINT) * dt_s
                states[i] = plant.advance(states[i], np.array([inputs[i]]), dt_s)
    require(quick or all(abs(x[1] - SETPOINT) < 2e-3 for x in states), "a loop has not settled")
    our_ms, their_ms = 1e3 * costs_s / samples
    times = f"{our_ms:.2f} ms, do-mpc {their_ms:.1f} ms"
    excess, both = 100 * (errors[0] / errors[1] - 1), f"{errors[0]:.3f}, do-mpc {errors[1]:.3f}"
    return [
        Figure("faster than do-mpc's step", their_ms / our_ms, "×", Target("≥", 10), times),
        Figure("IAE above do-mpc's", excess, "%", Target("≤", 5), both),
    ]
