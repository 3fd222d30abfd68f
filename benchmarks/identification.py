"""How often the intervals of `identify` hold the truth, and what its PI does to the truth."""

import math
from collections import Counter

import numpy as np
from scipy.signal import lfilter

from benchmarks.figures import Figure, Target
from controller_service.identification.experiment import Experiment, UnusableDataError
from controller_service.identification.fit import fit_model
from controller_service.laws.pid.law import PidLoop
from controller_service.laws.pid.prediction import predict_path
from controller_service.laws.pid.tuner import Tune, tune_path
from reactor_core.models.transfer.schema import TransferPath
from tests.support.processes import respond

CASES = 48
TIME_S = np.arange(320.0)
LAGS_S = 30
PROCESSES = [  # numerator and denominator; the lags add up to LAGS_S
    ([2], [30, 1]),
    ([2], [200, 30, 1]),
    ([-20, 2], [200, 30, 1]),
    ([0.05], [30, 1, 0]),
]


def inputs(kind, rng):
    """A step, a pulse, or random moves."""
    moves = rng.choice([-1.0, 1.0], 8).repeat(40)
    moves[40:80] = 1
    return (TIME_S >= 40) * [1.0, 1.0 * (TIME_S < 160), moves][kind]


def noise(is_coloured, rng):
    """2 % of the response; if coloured, it forgets in 30 s and has 1 % of white noise on top."""
    white = rng.normal(size=len(TIME_S))
    if not is_coloured:
        return 0.02 * white
    memory = math.exp(-1 / 30)
    slow = lfilter([math.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=2 * len(TIME_S)))
    return 0.02 * slow[len(TIME_S) :] + 0.01 * white


def cost(predicted):
    return math.sqrt(predicted.iae_setpoint * predicted.iae_load)


def study(is_coloured, cases):
    counts, peaks, costs = Counter(), [], []
    for case in range(cases):
        rng = np.random.default_rng([case, is_coloured])
        numerator, denominator = PROCESSES[case % 4]
        delay_s, u = round(rng.uniform(1.5, 45), 1), inputs(case % 3, rng)
        y = respond(numerator, denominator, delay_s, TIME_S, u)
        try:
            fit = fit_model(Experiment(TIME_S, {"u": u}, y + np.ptp(y) * noise(is_coloured, rng)))
        except UnusableDataError:
            continue
        counts["accepted"] += 1
        truth = {"gain": numerator[-1], "time_constant_s": LAGS_S, "delay_s": delay_s}
        for name, (low, high) in fit.paths[0].intervals.items():
            counts[name] += low <= truth[name] <= high
        true = TransferPath(
            source="u", to="y", numerator=numerator, denominator=denominator, delay_s=delay_s
        )
        ours, best = (
            predict_path(true, tune_path(path, 1, Tune(), PidLoop(measurement="y", kp=0)), 1)
            for path in (fit.paths[0].transfer("u", "y"), true)
        )
        peaks.append(ours.ms if ours else math.inf)
        costs.append(cost(ours) / cost(best) if ours else math.inf)
    kind, accepted = "coloured" if is_coloured else "white", counts.pop("accepted")
    figures = [
        Figure(
            f"{kind}: holds {name}", 100 * n / accepted, "%", Target("≥", 85), f"{n} of {accepted}"
        )
        for name, n in counts.items()
    ]
    return [
        Figure(f"{kind}: accepted", 100 * accepted / cases, "%", None, f"{accepted} of {cases}"),
        *figures,
        Figure(
            f"{kind}: worst true Ms, for 1.6",
            max(peaks),
            "",
            Target("≤", 1.8),
            f"median {np.median(peaks):.2f}",
        ),
        Figure(
            f"{kind}: median cost, of the optimum's",
            np.median(costs),
            "×",
            Target("≤", 1.15),
            f"worst {max(costs):.2f}",
        ),
    ]


def run(quick: bool) -> list[Figure]:
    return [figure for kind in (False, True) for figure in study(kind, 1 if quick else CASES)]
