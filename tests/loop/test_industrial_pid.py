"""The PID's further forms and the rate limit, in a real `Loop`."""

import numpy as np
import pytest

from reactor_core.errors import BadInputError
from tests.support.loops import ClosedLoop, loop_setup, with_config
from tests.support.pid_bench import Bench

LOAD = {"measurement": "load", "gain": -0.5}
SPLIT = [
    {"output": "cool", "demand": [0, 50], "value": [100, 0]},
    {"output": "heat", "demand": [50, 100], "value": [0, 100]},
]


@pytest.mark.parametrize("tracking_s", [None, 2])
def test_p_acts_about_the_output_at_entry_and_keeps_that_over_a_saturation(tracking_s):
    bench = Bench(ti_s=None, tracking_s=tracking_s)
    assert bench.run(5, y=60) == pytest.approx([50] * 5)
    assert bench.run(5, y=55) == pytest.approx([60] * 5)
    assert bench.run(20, y=10)[-1] == 100
    assert bench.run(y=60) == pytest.approx(50)


@pytest.mark.parametrize("weight", [0, 0.4, 1])
def test_the_weight_scales_the_kick_of_a_set_point_and_not_that_of_a_load(weight):
    bench = Bench(setpoint_weight=weight)
    bench.run()
    bench.command(setpoints={"y": 55})
    assert bench.run() == pytest.approx(50 + 10 * weight + 1)
    assert bench.run(y=55) == pytest.approx(50 + 10 * weight + 1 - 10)


def test_the_filter_is_a_lag_on_the_measurement():
    bench = Bench(ti_s=None, filter_s=40)
    bench.run()
    assert (bench.run(40, y=45)[-1] - 50) / 10 == pytest.approx(1 - 1 / np.e, abs=0.005)


def test_nothing_acts_within_the_deadband_and_nothing_jumps_at_its_edge():
    bench = Bench(deadband=1, td_s=3, setpoint_weight=0)
    assert [bench.run(y=y) for y in (50, 50.9, 49.2, 50)] == pytest.approx([50] * 4)
    bench.command(setpoints={"y": 50.5})
    assert bench.run() == pytest.approx(50)
    assert 50 < bench.run(y=49.49) < 50.1


def test_feedforward_has_its_gain_lead_lag_and_delay():
    bench = Bench(feedforward=[LOAD | {"lead_s": 60, "lag_s": 30, "delay_s": 5}])
    bench.run()
    moved = bench.run(300, load=60) - 50
    assert moved[:5] == pytest.approx([0] * 5)
    assert moved[5:] == pytest.approx(-5 * (1 + np.exp(-np.arange(1, 296) / 30)), rel=0.01)


@pytest.mark.parametrize("listed", [(), ("load",)])
def test_feedforward_freezes_on_a_bad_measurement_and_returns_without_a_bump(listed):
    bench = Bench(listed=listed, feedforward=[LOAD | {"lag_s": 1}])
    bench.run()
    assert bench.run(load=70) == pytest.approx(45)
    assert bench.run(30, load=None) == pytest.approx([45] * 30)
    assert (bench.record.actual_mode, bench.record.alarms) == ("auto", ("load_bad",))
    assert bench.run(3, load=20) == pytest.approx([45] * 3)
    assert bench.run(40, load=10)[-1] == pytest.approx(50)


def test_feedforward_beyond_a_limit_leaves_no_shift():
    bench = Bench(feedforward=[LOAD | {"gain": 3}])
    bench.run()
    assert bench.run(50, y=45, load=90)[-1] == 100
    assert bench.run() == pytest.approx(50)


def test_a_split_range_drives_its_outputs_in_turn_and_does_not_wind_up():
    bench = Bench({"heat": 0.0, "cool": 40.0}, limits=(0, 80), split=SPLIT)
    assert bench.run() == pytest.approx([0, 40])
    heat, cool = bench.run(300, y=48).T
    assert not (heat * cool).any()
    assert (heat[-1], cool[-1]) == (80, 0)
    assert bench.run(y=50.1)[0] < 80


def test_a_split_range_is_entered_without_a_bump_from_outputs_off_its_curve():
    rows = Bench({"heat": 20.0, "cool": 30.0}, split=SPLIT).run(30)
    assert rows[[0, -1]] == pytest.approx(np.array([[20, 30], [0, 10]]))
    assert np.abs(np.diff(rows, axis=0)).max() == pytest.approx(1)


@pytest.mark.parametrize("split", [(), SPLIT])
def test_a_rate_limit_delays_a_kick_and_neither_drops_it_nor_winds_up(split):
    outputs = {"heat": 0.0, "cool": 10.0} if split else {"u": 50.0}
    bench = Bench(outputs, dict.fromkeys(outputs, 0.5), split=split)
    rows = np.array([bench.run(), *bench.run(3, y=40), *bench.run(20)])
    assert np.abs(np.diff(rows, axis=0)).max() == pytest.approx(0.5)
    assert rows[-1] == pytest.approx(rows[0])
    bench = Bench(outputs, dict.fromkeys(outputs, 0.5), split=split, ti_s=None)
    bench.run()
    assert bench.run(99, y=40)[-1] == pytest.approx([30, 0] if split else 70)


def test_a_hold_earns_no_larger_move_and_an_operator_is_not_limited():
    bench = Bench(rates={"u": 0.5})
    bench.run()
    bench.run(4, y=None)
    assert bench.run(y=20) == 50.5
    bench.command(mode="manual", outputs={"u": 5})
    assert bench.run() == 5


def test_another_law_keeps_the_rate_limit_and_still_reaches_its_set_point():
    loop = ClosedLoop(with_config(loop_setup(), output_rate_per_s={"d": 0.002}))
    records = loop.run(1)
    loop.command(setpoints={"cB": 1.0})
    records += loop.run(700)
    moves = np.abs(np.diff([record.outputs["d"] for record in records]))
    assert moves.max() == pytest.approx(0.002 * loop.loop.design.sample_time_s)
    assert records[-1].measurements["cB"].value == pytest.approx(1.0, abs=0.005)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"feedforward": [LOAD | {"measurement": "lod"}]}, "did you mean 'load'"),
        ({"feedforward": [LOAD | {"delay_s": 1e5}]}, "at most 10000 samples"),
        ({"split": SPLIT}, "split: unknown output 'cool'"),
        ({"split": SPLIT[:1], "outputs": {"cool": 0, "heat": 0}}, "must be driven once"),
        ({"split": [SPLIT[0] | {"demand": [0, 120]}]}, "within 0 to 100"),
        ({"rates": {"v": 1}}, "output_rate_per_s: unknown output 'v'"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(BadInputError, match=message):
        Bench(**settings)
