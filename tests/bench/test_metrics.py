"""Each metric on traces whose answers can be worked out on paper."""

import csv
import math

import numpy as np
import pytest

from reactor_core.errors import BadInputError
from reactor_core.signals import Signal
from reactorloop.bench.metrics import METRICS, measure
from reactorloop.bench.trace import Trace

Y, U = Signal("y", "m", -10, 10, 0), Signal("u", "m/s", -10, 10, 0)
# A step of 2 at 2 s: first 0.25 the wrong way, then 0.5 too far.
SETPOINT = [1, 3, 3, 3, 3, 3, 3]
VALUE = [1, 1, 0.75, 2, 3.5, 3.0625, 2.96875]
APPLIED = [1, 4, 2, 2, -1, 0, 0]
SQUARES = 4 + 2.25**2 + 1 + 0.25 + 0.0625**2 + 0.03125**2
ANSWERS = {
    ("iae", Y): 2 * (2 + 2.25 + 1 + 0.5 + 0.0625 + 0.03125),
    ("ise", Y): 2 * SQUARES,
    ("error_norm", Y): math.sqrt(SQUARES),
    ("peak_error", Y): 2.25,
    ("final_error", Y): 0.03125,
    ("overshoot", Y): 0.5,
    ("undershoot", Y): 0.25,
    ("settling_s", Y): 8,
    ("min", Y): 0.75,
    ("max", Y): 3.5,
    ("travel", U): 9,
    ("consumption", U): 16,
}


def trace_of(setpoint, value, applied=None, time_s=None, duration_s=None):
    columns = {
        "time_s": 2.0 * np.arange(len(value)) if time_s is None else time_s,
        "sp.y": setpoint,
        "true.y": value,
        "pv.y": np.full(len(value), 9),  # no metric may look at the measurement
        "applied.u": applied or np.zeros(len(value)),
        "out.u": np.full(len(value), 9),  # nor at the command
    }
    arrays = {name: np.array(column, dtype=float) for name, column in columns.items()}
    return Trace(arrays, duration_s or 2.0 * len(value))


@pytest.mark.parametrize("metric", METRICS)
def test_every_metric_of_a_step(metric):
    signal = Y if (metric, Y) in ANSWERS else U
    found = measure(trace_of(SETPOINT, VALUE, APPLIED), metric, signal)
    assert found == pytest.approx(ANSWERS[metric, signal], rel=1e-14)


@pytest.mark.parametrize("metric", ["iae", "overshoot", "undershoot", "settling_s", "final_error"])
def test_a_step_down_is_the_mirror_of_a_step_up(metric):
    mirrored = trace_of(np.negative(SETPOINT), np.negative(VALUE))
    assert measure(mirrored, metric, Y) == ANSWERS[metric, Y]


def test_a_first_order_response_has_the_integrals_of_calculus():
    time_s = np.arange(0, 100, 0.001)
    trace = trace_of(np.ones(len(time_s)), -np.expm1(-time_s / 5), None, time_s, 100)
    assert measure(trace, "iae", Y) == pytest.approx(5, rel=2e-4)
    assert measure(trace, "ise", Y) == pytest.approx(2.5, rel=3e-4)
    assert measure(trace, "settling_s", Y) == pytest.approx(5 * math.log(20), abs=0.001)
    assert measure(trace, "overshoot", Y) == measure(trace, "undershoot", Y) == 0


def test_a_window_includes_its_start_and_not_its_end():
    trace = trace_of(SETPOINT, VALUE)
    assert measure(trace, "iae", Y, from_s=4, to_s=8) == 2 * (2.25 + 1)
    assert measure(trace, "iae", Y, from_s=4 + 1e-10, to_s=8 + 1e-10) == 2 * (2.25 + 1)
    with pytest.raises(BadInputError, match="no sample"):
        measure(trace, "iae", Y, from_s=4.5, to_s=5.5)


def test_uneven_samples_weigh_by_their_length():
    trace = trace_of([1, 1, 1], [0, -1, -2], None, [0, 1, 4], duration_s=4.5)
    assert measure(trace, "iae", Y) == 1 * 1 + 2 * 3 + 3 * 0.5


def test_of_several_steps_the_worst_counts():
    trace = trace_of([0, 1, 1, 1, 0, 0, 0, 0], [0, 0, 1.25, 1, 1, 0.5, -0.125, 0])
    assert measure(trace, "overshoot", Y) == 0.25
    assert measure(trace, "overshoot", Y, from_s=8) == 0.125
    assert measure(trace, "settling_s", Y) == 6


def test_a_ramp_is_one_step_to_its_end():
    trace = trace_of([0, 1, 2, 3, 3, 3], [0, 0, 1.5, 2.5, 3.25, 3])
    assert (measure(trace, "overshoot", Y), measure(trace, "settling_s", Y)) == (0.25, 8)


def test_with_no_step_excursions_count_and_settling_needs_a_band():
    trace = trace_of([1] * 5, [1, 1.5, 0.75, 1.0625, 1])
    assert (measure(trace, "overshoot", Y), measure(trace, "undershoot", Y)) == (0.5, 0.25)
    assert measure(trace, "settling_s", Y) is None
    assert measure(trace, "settling_s", Y, band=0.125) == 6


def test_what_cannot_be_known_is_undefined_and_never_zero():
    assert measure(trace_of([0, 1, 1], [0, 0, 0.5]), "settling_s", Y) is None
    for metric in ("iae", "overshoot", "final_error"):
        assert measure(trace_of([1, math.nan, 1], [1, 1, 1]), metric, Y) is None


def test_the_csv_has_full_precision_and_leaves_the_unknown_empty(tmp_path):
    trace_of([1 / 3, math.nan], [0.1 + 0.2, 1]).write_csv(tmp_path / "run.csv")
    first, second = csv.DictReader((tmp_path / "run.csv").read_text().splitlines())
    assert (float(first["sp.y"]), float(first["true.y"]), second["sp.y"]) == (1 / 3, 0.1 + 0.2, "")
