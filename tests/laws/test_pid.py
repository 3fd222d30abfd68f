"""The PID law, against the textbook's positional form and against its own linearization."""

import numpy as np
import pytest

from controller_service.design import Specification
from controller_service.designs.synthesis import synthesize
from controller_service.law import Sample
from reactor_core.errors import BadInputError, CheckFailedError
from reactor_core.files import load_toml
from reactorloop.rigs import find_rig

KP, TI_S, DT_S, LIMITS = 2.0, 8.0, 0.5, (-1.0, 1.0)


def pid(measurements=("y",), outputs=("u",), td_s=0.0, loop=None, **settings):
    gains = {"kp": KP, "ti_s": TI_S, "td_s": td_s, **(loop or {})}
    loops = [{"measurement": name, **gains} for name in measurements]
    specification = Specification(
        law="pid",
        sample_time_s=DT_S,
        setpoints=dict.fromkeys(measurements, (-10, 10)),
        outputs=dict.fromkeys(outputs, LIMITS),
        synthesis={"loops": loops, **settings},
    )
    return synthesize(specification).law


def respond(law, measurements):
    """The outputs for rows of measurements, from rest at zero."""
    setpoints, outputs = (dict.fromkeys(n, 0.0) for n in (law.design.setpoints, law.design.outputs))
    state, rows = law.start(Sample(setpoints, setpoints, {}, outputs, {})), []
    for row in np.reshape(measurements, (len(measurements), -1)):
        measured = dict(zip(setpoints, row, strict=True))
        state, outputs = law.step(state, Sample(setpoints, measured, {}, outputs, {}))
        rows.append(list(outputs.values()))
    return np.squeeze(rows)


@pytest.mark.parametrize("tracking_s", [DT_S, 3.0, TI_S])
def test_it_is_a_positional_pi_with_back_calculation(tracking_s):
    errors = np.sin(np.arange(200) / 9) + np.random.default_rng(0).normal(0, 0.2, 200)
    integral, expected = 0.0, []
    for error in errors:
        integral += KP * DT_S / TI_S * error
        demand = KP * error + integral
        expected.append(np.clip(demand, *LIMITS))
        integral += DT_S / tracking_s * (expected[-1] - demand)
    assert {min(expected), max(expected)} == set(LIMITS)
    assert respond(pid(tracking_s=tracking_s), -errors) == pytest.approx(expected)


def test_by_default_it_is_a_positional_pi_whose_integral_stops_at_a_limit():
    errors = np.sin(np.arange(200) / 9) + np.random.default_rng(0).normal(0, 0.2, 200)
    integral, expected = 0.0, []
    for error in errors:
        room = [limit - KP * error - integral for limit in LIMITS]
        integral += np.clip(KP * DT_S / TI_S * error, min(room[0], 0), max(room[1], 0))
        expected.append(np.clip(KP * error + integral, *LIMITS))
    assert {min(expected), max(expected)} == set(LIMITS)
    assert respond(pid(), -errors) == pytest.approx(expected)


@pytest.mark.parametrize("td_s", [0.0, 2.0])
@pytest.mark.parametrize("spike", [-5, 5])
def test_a_clipped_spike_leaves_no_lasting_shift(td_s, spike):
    outputs = respond(pid(td_s=td_s), [0, spike, *[0] * 30])
    assert abs(outputs[1]) == 1
    assert outputs[-1] == pytest.approx(0, abs=1e-9)


def test_a_missed_sample_costs_no_integral_action():
    law, zero, low = pid(), {"y": 0.0}, {"y": -0.1}
    ends = []
    for every in (1, 2):
        outputs = {"u": 0.0}
        state = law.start(Sample(zero, low, {}, outputs, {}))
        for _ in range(20 // every):
            state, outputs = law.step(state, Sample(zero, low, {}, outputs, {}, every * DT_S))
        ends.append(outputs["u"])
    assert ends == pytest.approx([KP * 0.1 * 20 * DT_S / TI_S] * 2)


@pytest.mark.parametrize("tracking_s", [None, TI_S])
def test_the_output_leaves_a_long_saturation_when_the_error_turns(tracking_s):
    outputs = respond(pid(tracking_s=tracking_s), [-1.0] * 1000 + [0.1])
    assert outputs[-2] == 1
    assert outputs[-1] < 1


@pytest.mark.parametrize(
    "loop",
    [
        {},
        {"ti_s": None},
        {"filter_s": 3, "setpoint_weight": 0.5},
        {"feedforward": [{"measurement": "y2", "gain": -3}]},
        {"feedforward": [{"measurement": "y2", "gain": 2, "lead_s": 3, "delay_s": 0.2}]},
        {"feedforward": [{"measurement": "y1", "gain": 2, "lag_s": 2, "delay_s": 1.6}]},
    ],
)
def test_the_linearization_is_that_of_the_step(loop):
    decoupler = [[1, -0.5], [0.25, 1]]
    law = pid(("y1", "y2"), ("u1", "u2"), 2.0, loop, decoupler=decoupler, tracking_s=4)
    measurements = np.random.default_rng(0).normal(0, 0.005, (40, 2))
    A, B, C, D = law.linearized()
    x = np.zeros(len(A))
    for y, outputs in zip(measurements, respond(law, measurements), strict=True):
        assert outputs == pytest.approx(C @ x + D @ y)
        x = A @ x + B @ y


def test_optional_times_are_stored_only_when_set():
    assert set(pid().design.gains) == {"loops", "decoupler"}
    assert pid(tracking_s=3).design.gains["tracking_s"] == 3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tracking_s": 0.1}, "tracking_s: must be at least the sample time, 0.5 s"),
        ({"max_sample_time_s": 0.25}, "at most 0.25 s, not 0.5 s"),
        ({"decoupler": [[1, 0]]}, "decoupler: needs 1 rows of 1"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(BadInputError, match=message):
        pid(**settings)


def test_no_certificate_covers_a_set_point_that_the_limits_put_out_of_reach():
    shipped = load_toml(Specification, find_rig("vdv-isothermal") / "designs/pi.toml")
    with pytest.raises(CheckFailedError, match=r"holding cB = 1\.2 takes d = 0\.7611.*0 to 0\.7;"):
        synthesize(shipped.model_copy(update={"outputs": {"d": (0.0, 0.7)}}))


JACKET = """
format = 1
kind = "transfer"
inputs.heat = { low = 0, high = 100, nominal = 0 }
inputs.cool = { low = 0, high = 100, nominal = 0 }
disturbances.feed = { low = 0, high = 100, nominal = 50 }
measurements.T = { low = 0, high = 100, nominal = 50 }
measurements.load = { low = 0, high = 100, nominal = 50 }
measurements.wall = { low = 0, high = 100, nominal = 50 }
paths = [
    { from = "heat", to = "T", gain = 0.2, lags_s = [20], delay_s = 4 },
    { from = "cool", to = "T", gain = -1.0, lags_s = [20], delay_s = 4 },
    { from = "heat", to = "wall", gain = 1.0, lags_s = [2] },
    { from = "feed", to = "load", gain = 1.0, lags_s = [1] },
]
"""


def jacket(folder, setpoints=(40, 60), heat_first=False, **gains):
    (folder / "jacket.toml").write_text(JACKET)
    lower, upper = ("heat", "cool") if heat_first else ("cool", "heat")
    split = [
        {"output": lower, "demand": [0, 50], "value": [100, 0]},
        {"output": upper, "demand": [50, 100], "value": [0, 100]},
    ]
    specification = Specification(
        law="pid",
        model="jacket.toml",
        sample_time_s=1,
        setpoints={"T": setpoints},
        outputs={"heat": (0, 100), "cool": (0, 100)},
        synthesis={"loops": [{"measurement": "T", "kp": 1, "ti_s": 20, "split": split} | gains]},
    )
    return synthesize(specification, folder).findings


def test_the_certificate_covers_each_part_of_a_split_range(tmp_path):
    assert jacket(tmp_path) == pytest.approx(jacket(tmp_path, heat_first=True, kp=-1))
    with pytest.raises(CheckFailedError, match="unstable"):  # only while it cools
        jacket(tmp_path, (55, 60), kp=5)
    with pytest.raises(CheckFailedError, match="no demand of the split range holds T = 80"):
        jacket(tmp_path, (50, 80))


def test_the_certificate_covers_feedforward_that_closes_a_loop(tmp_path):
    def with_feedforward(measurement, delay_s):
        term = {"measurement": measurement, "gain": -2, "delay_s": delay_s}
        return jacket(tmp_path, feedforward=[term])

    assert with_feedforward("load", 5000) == pytest.approx(jacket(tmp_path))
    with pytest.raises(CheckFailedError, match="unstable"):
        with_feedforward("wall", 5)
