import math

import numpy as np
import pytest

from controller_service.design import Specification
from controller_service.designs.synthesis import synthesize
from controller_service.law import Sample
from controller_service.laws.pid.law import PidLoop
from controller_service.laws.pid.prediction import predict_path
from controller_service.laws.pid.tuner import Tune, tune_path
from reactor_core.errors import BadInputError, CheckFailedError
from reactor_core.models.transfer.schema import TransferPath

DT_S = 0.05
UNTUNED = PidLoop(measurement="y", kp=0)
long = pytest.mark.reference


def process(delay_s=1.0, **keys):
    gain = {} if "numerator" in keys else {"gain": 1.0}
    return TransferPath(source="u", to="y", delay_s=delay_s, **gain | keys)


def cost(path, loop):
    predicted = predict_path(path, loop, DT_S)
    return math.sqrt(predicted.iae_setpoint * predicted.iae_load)


def gains(kp, ti_s, td_s=0.0):
    return PidLoop(measurement="y", kp=kp, ti_s=ti_s, td_s=td_s)


# From an independent implementation: the best PI, the best PID, and that PID's two IAE.
BATCH = [
    (process(lags_s=[8]), (3.231, 4.096), (4.515, 3.142, 0.369), (3.215, 0.758)),
    (process(lags_s=[-10], gain=-1), (3.845, 16.60), (5.281, 7.346, 0.401), (5.364, 1.434)),
    (process(lags_s=[0.05]), (0.187, 0.335), (0.226, 0.375, 0.080), (1.661, 1.661)),
    (process(lags_s=[1]), (0.502, 1.087), (0.747, 1.231, 0.306), (1.969, 1.674)),
    (process(lags_s=[50]), (19.19, 5.903), (27.23, 3.768, 0.393), (3.937, 0.159)),
    (process(integrating=True), (0.380, 6.450), (0.541, 3.924, 0.396), (4.124, 8.448)),
    (process(lags_s=[4], integrating=True), (0.11, 30.17), (0.445, 10.39, 2.466), (9.057, 24.4)),
    (process(lags_s=[2, 2]), (0.833, 3.467), (1.630, 3.494, 0.903), (3.914, 2.165)),
    (process(0, lags_s=[1] * 4), (0.637, 2.562), (1.355, 2.815, 0.939), (3.576, 2.128)),
    (process(0, lags_s=[10, 5, 2.5, 1.25]), (1.074, 13.99), (2.617, 12.27, 3.627), (12.83, 4.852)),
    (process(0, lags_s=[1] * 3, leads_s=[-2]), (0.22, 1.662), (0.394, 2.182, 0.85), (6.05, 6.97)),
    (
        process(numerator=[1], denominator=[4, 1.6, 1]),
        (0.137, 1.164),
        (0.536, 2.056, 2.401),
        (4.289, 3.900),
    ),
]


@pytest.mark.parametrize(
    ("path", "pi", "pid", "iae"), BATCH[:2] + [pytest.param(*row, marks=long) for row in BATCH[2:]]
)
def test_the_batch_is_matched(path, pi, pid, iae):
    for form, best in (("pi", cost(path, gains(*pi))), ("pid", math.sqrt(math.prod(iae)))):
        loop = tune_path(path, DT_S, Tune(form=form, noise_gain=1e6), UNTUNED)
        assert cost(path, loop) == pytest.approx(best, rel=0.005)
        assert predict_path(path, loop, DT_S).ms <= 1.6


@long
@pytest.mark.parametrize("lag_s", [0.2, 1, 8, 30])
def test_simc_is_no_better_at_its_own_robustness(lag_s):
    path, delay_s = process(lags_s=[lag_s]), 1 + 1.5 * DT_S
    simc = gains(lag_s / (2 * delay_s), min(lag_s, 8 * delay_s))
    ours = tune_path(path, DT_S, Tune(ms=predict_path(path, simc, DT_S).ms), UNTUNED)
    assert cost(path, ours) <= cost(path, simc)


@pytest.mark.parametrize(("limit", "kept"), [(None, 25), (4, 4)])
def test_the_noise_gain_is_limited(limit, kept):
    path = process(0, gain=-2, lags_s=[100])
    loop = tune_path(path, 0.1, Tune(noise_gain=limit), UNTUNED)
    assert loop.kp < 0
    assert 0.99 * kept < predict_path(path, loop, 0.1).noise_gain <= kept


def test_the_limit_holds_over_the_uncertainty():
    loop = tune_path(process(lags_s=[8], uncertainty=0.2), DT_S, Tune(), UNTUNED)
    assert 1.55 < predict_path(process(lags_s=[8], gain=1.2), loop, DT_S).ms <= 1.6


def test_a_process_that_no_pid_holds_is_refused():
    with pytest.raises(CheckFailedError, match="found no PID that holds y with Ms at most"):
        tune_path(process(lags_s=[-2]), DT_S, Tune(form="pid"), UNTUNED)


def test_unstable_gains_have_no_prediction_however_low_their_peak():
    assert predict_path(process(lags_s=[-10], gain=-1), gains(0.05, 20), DT_S) is None


def design(loops, folder=None, **keys):
    header = {"law": "pid", "sample_time_s": 0.6, "model": "vdv_isothermal:VanDeVusse"}
    header |= {"setpoints": {"cB": [0.9, 1.2]}, "outputs": {"d": [0, 1.25]}}
    return synthesize(Specification(**header | keys, synthesis={"loops": loops}), folder)


@pytest.mark.parametrize("ti_s", [9.0, None])
def test_the_predicted_responses_are_those_of_the_law(ti_s):
    keys = {"kp": 1.5, "td_s": 1.0, "filter_s": 0.8, "setpoint_weight": 0.6, "ti_s": ti_s}
    law = design([{"measurement": "cB", **keys}], model=None, outputs={"d": [-99, 99]}).law
    responses = predict_path(process(1.2, lags_s=[6]), law.gains.loops[0], 0.6).responses
    pole = math.exp(-0.6 / 6)
    for setpoint, load, predicted in ((1, 0, responses.setpoint), (0, 1, responses.load)):
        y, u = [0.0], [0.0] * 3  # two samples of dead time, and one more
        state = law.start(Sample({"cB": 0}, {"cB": 0}, {}, {"d": 0}, {}))
        for k in range(len(predicted) - 1):
            sample = Sample({"cB": setpoint}, {"cB": y[-1]}, {}, {"d": u[-1]}, {})
            state, outputs = law.step(state, sample)
            u.append(outputs["d"])
            y.append(pole * y[-1] + (1 - pole) * (u[-4] + load * (k >= 3)))
        np.testing.assert_allclose(predicted, y, atol=1e-4)


def test_the_shipped_pid_is_reproduced():
    loaded = design([{"measurement": "cB", "tune": {"form": "pid", "ms": 2, "setpoint_share": 1}}])
    (loop,) = loaded.law.gains.loops
    assert (loop.kp, loop.ti_s, loop.td_s) == pytest.approx((2.055, 62.16, 10.14), rel=0.03)
    assert 1.95 < loaded.findings["peak_sensitivity"] <= 2
    assert loaded.design.origin.startswith("Synthesized for cB: the PID of least IAE")


@pytest.mark.parametrize(
    ("loop", "keys", "words"),
    [
        ({"tune": {}, "kp": 1}, {}, "leave out kp"),
        ({}, {}, "kp: is required"),
        ({"tune": {"ms": 1}}, {}, "tune.ms"),
        ({"tune": {}}, {"model": None}, "tune: model"),
    ],
)
def test_a_wrong_request_is_named(loop, keys, words):
    with pytest.raises(BadInputError, match=words):
        design([{"measurement": "cB", **loop}], **keys)


def column(folder, top, bottom):
    """Wood and Berry's, in minutes."""
    signal = "{ low = -9, high = 9, nominal = 0 }"
    paths = [(12.8, 16.7, 1), (6.6, 10.9, 7), (-18.9, 21, 3), (-19.4, 14.4, 3)]
    text = f'kind = "transfer"\n[inputs]\nR = {signal}\nS = {signal}\n'
    text += f"[measurements]\nxD = {signal}\nxB = {signal}\n"
    for index, (gain, lag, delay) in enumerate(paths):
        text += f'[[paths]]\nfrom = "{"RS"[index // 2]}"\nto = "{("xD", "xB")[index % 2]}"\n'
        text += f"gain = {gain}\nlags_s = [{lag}]\ndelay_s = {delay}\n"
    (folder / "column.toml").write_text(text)
    return design(
        [{"measurement": name, "tune": {}} for name in (top, bottom)],
        folder,
        model="column.toml",
        sample_time_s=0.25,
        setpoints={top: [-1, 1], bottom: [-1, 1]},
        outputs={"R": [-9, 9], "S": [-9, 9]},
    )


@long
def test_two_loops_that_interact_both_keep_their_limit(tmp_path):
    assert 1.5 < column(tmp_path, "xD", "xB").findings["peak_sensitivity"] <= 1.6


def test_a_pairing_whose_gain_turns_round_is_refused(tmp_path):
    with pytest.raises(CheckFailedError, match="pair the loops another way"):
        column(tmp_path, "xB", "xD")
