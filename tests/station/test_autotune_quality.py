"""Autotune on seeded processes with noise: the real `Loop`, fit and tuner, judged on the truth."""

import itertools
import math

import numpy as np
import pytest
from scipy.signal import lfilter

from controller_service.identification.experiment import UnusableDataError
from controller_service.laws.pid.law import PidLoop
from controller_service.laws.pid.loop_model import sample_path
from controller_service.laws.pid.prediction import predict_path
from controller_service.laws.pid.tuner import Tune, tune_path
from controller_service.station.proposal import (
    LEGS_TO_FIT,
    AutotuneRequest,
    PidPlace,
    RelayRow,
    fit_relay,
    fitted_path,
)
from reactor_core.files import parse
from reactor_core.models.transfer.schema import TransferPath
from tests.support.pid_bench import Bench

BAND, MS = 6.0, 1.6
KINDS = {
    "lag-dominant": ({"lags_s": [60], "delay_s": 5}, 8),
    "balanced": ({"lags_s": [15], "delay_s": 12}, 4),
    "delay-dominant": ({"lags_s": [4], "delay_s": 20}, 4),
    "integrating": ({"lags_s": [4], "delay_s": 6, "integrating": True}, 0.15),
    "inverse": ({"lags_s": [10, 10, 5], "leads_s": [-10], "delay_s": 1}, 4),
    "fourth-order": ({"lags_s": [8, 8, 8, 8], "delay_s": 1}, 4.5),
}
"""Each with the product of its gain and the relay's amplitude. A sample takes a second."""


def draw(kind, random):
    keys, swing = KINDS[kind]
    gain = random.choice([-1, 1]) * random.uniform(0.5, 2) * swing / 5
    times = {
        key: (np.array(keys[key]) * random.uniform(0.8, 1.25)).tolist()
        for key in keys
        if key != "integrating"
    }
    return parse(TransferPath, {"from": "u", "to": "y", "gain": gain} | keys | times), swing / abs(
        gain
    )


def autotune(process, request, noise):
    """The proposal, as the station makes it: from the first fit that is sure enough."""
    A, B, C, _ = sample_path(process, 1.0, 0.0).with_delay_states
    bench, x, rows, due = Bench(), np.zeros(len(A)), [], list(LEGS_TO_FIT)
    bench.run()
    bench.command(mode="manual", experiment=request.test)
    for disturbance in noise:
        measured = 50 + (C @ x).item() + disturbance
        output = bench.run(y=measured).item()
        x = A @ x + B[:, 0] * (output - 50)
        rows.append(RelayRow(bench.record.time_s, output, measured))
        assert bench.record.experiment.abort is None
        if bench.record.experiment.legs == due[0]:
            due.pop(0)
            try:
                path = fitted_path(fit_relay(rows, request), request)
            except UnusableDataError:
                assert due, "autotune gave up"
            else:
                return PidPlace(None, 1.0, 1.0).propose(path, request)
    raise AssertionError("the experiment never ended")


def trial(kind, share_of_band, form, seed):
    """The true Ms, and the cost over that of the best gains for the true process."""
    random = np.random.default_rng(seed)
    process, amplitude = draw(kind, random)
    white, driving = random.normal(0, share_of_band * BAND, (2, 3000))
    pole = math.exp(-1 / 20)
    noise = white + lfilter([math.sqrt(1 - pole**2)], [1, -pole], driving)
    request = AutotuneRequest(
        measurement="y",
        output="u",
        amplitude=amplitude,
        band=BAND,
        direction=int(np.sign(process.gain)),
        leg_limit_s=150,
        form=form,
        ms=MS,
    )
    best = tune_path(process, 1.0, Tune(form=form, ms=MS), PidLoop(measurement="y", kp=1))
    got, optimum = (
        predict_path(process, e, 1.0) for e in (autotune(process, request, noise), best)
    )
    return got.ms, math.sqrt(
        got.iae_setpoint * got.iae_load / optimum.iae_setpoint / optimum.iae_load
    )


@pytest.mark.reference
def test_the_proposals_are_robust_and_near_the_optimum():
    cases = itertools.product(KINDS, (0.015, 0.04), ("pi", "pid"))
    ms, cost = np.array([trial(*case, seed) for seed, case in enumerate(cases)]).T
    print(f"{len(ms)} processes. Ms: median {np.median(ms):.2f}, worst {ms.max():.2f}. ", end="")
    print(f"Cost: median {np.median(cost):.2f}, worst {cost.max():.2f}")
    assert ms.max() <= 1.8
    assert np.median(cost) <= 1.15
