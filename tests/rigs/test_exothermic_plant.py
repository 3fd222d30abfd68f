"""The exothermic reactor without a controller: its model, its integrator and its safe state.

The reference values were computed apart from this code, and are in minutes.
"""

import itertools

import numpy as np
import pytest
from pytest import approx  # noqa: PT013
from scipy.integrate import solve_ivp

from plant_emulator.config import Trip, load_plant, set_up_plant
from plant_emulator.process.process import Process
from reactor_core.models.analysis import linearize, steady_state
from reactor_core.numerics.stiff import stiff_step
from reactor_core.plants.exothermic import Exothermic
from reactorloop.rigs import find_rig

PLANT = Exothermic()
NOMINAL, QUENCH = (0.015, 0.004), (0.03, 0.02)
VERTICES = [
    {"k10": k10, "k20": k20}
    for k10, k20 in itertools.product((1.5e11, 1.6e11), (4.95e26, 12.15e26))
]


def open_loop(flows, minutes, x=None, plant=PLANT):
    """The state every 2 s."""
    states = [PLANT.nominal_state() if x is None else x]
    for _ in range(round(minutes * 30)):
        states.append(plant.step(states[-1], np.array(flows), 2.0))
    return np.array(states)


def peak(states):
    """The highest Tr, and its time in minutes."""
    return states[:, 2].max(), states[:, 2].argmax() / 30


def process(**changes):
    return Process(
        set_up_plant(load_plant(find_rig("exothermic")).config.model_copy(update=changes))
    )


def highest_temperature(running, duration_s):
    return max(running.state[2] for _ in running.steps_to(running.time_s + duration_s))


def test_derivatives():
    slope = PLANT.rhs(np.array([2.0, 1, 340, 330]), np.array([0.02, 0.005]))
    assert slope == approx([-0.016196, -0.005749, 0.126570, -0.262628], abs=2e-6)


@pytest.mark.parametrize(
    ("name", "state", "eigenvalues"),
    [
        ("cold", [4.08393, 0.13080, 308.41119, 304.22102], [-0.17512, -0.0671, -0.06522, -0.0321]),
        (
            "nominal",
            [1.86144, 1.01126, 338.40801, 328.05985],
            [-0.07413 - 0.03103j, -0.07413 + 0.03103j, -0.06522, 0.11946],
        ),
        (
            "hot",
            [0.33176, 0.58248, 352.61910, 339.35357],
            [-0.21979 - 0.23705j, -0.21979 + 0.23705j, -0.06522, -0.04131],
        ),
    ],
)
def test_the_three_steady_states(name, state, eigenvalues):
    u = PLANT.nominal_input()
    x = steady_state(PLANT, u, np.round(state, 1))
    assert x == approx(state, abs=1e-4)
    assert PLANT.named_states()[name] == approx(x, abs=1e-9)
    found = np.sort_complex(np.linalg.eigvals(linearize(PLANT, x, u).A))
    assert found == approx(eigenvalues, abs=1e-4)


def test_linearization_at_the_operating_point():
    A, B, _ = linearize(PLANT, PLANT.nominal_state(), PLANT.nominal_input())
    expected = [
        [-0.14785, 0, -0.02257, 0, 10.25459, 0],
        [0.03543, -0.06522, 0.00567, 0, -4.39678, 0],
        [1.37626, 0, 0.21184, 0.06853, -123.5131, 0],
        [0, 0, 0.07374, -0.09278, 0, -190.7612],
    ]
    assert np.hstack([A, B]) == approx(np.array(expected), abs=1e-4)


def counting(calls):
    def rhs(x, u):
        calls.append(x)
        return PLANT.rhs(x, u)

    return rhs


@pytest.mark.parametrize("start", [(4.22, 0, 350, 350), (6, 0, 450, 450)])
def test_a_runaway_agrees_with_radau_at_a_bounded_cost(start):
    x, u, times = np.array(start, dtype=float), np.array(QUENCH), np.arange(61) / 30
    exact = solve_ivp(lambda _, x: PLANT.rhs(x, u), (0, 2), x, "Radau", times, rtol=1e-9, atol=1e-9)
    states = open_loop(QUENCH, 2, x)
    assert peak(states)[0] > 400
    assert states == approx(exact.y.T, abs=2e-5)
    for x in states:
        calls = []
        stiff_step(counting(calls), x, u, 1 / 30, PLANT.state_scale())
        assert len(calls) < 2500


def test_a_step_in_normal_operation_takes_five_evaluations():
    calls = []
    stiff_step(
        counting(calls), PLANT.nominal_state(), np.array(QUENCH), 1 / 30, PLANT.state_scale()
    )
    assert len(calls) == 5


@pytest.mark.parametrize("rhs", [lambda x, _: x**2, lambda x, _: x * np.nan])
def test_a_model_without_a_solution_fails_instead_of_hanging(rhs):
    with pytest.raises(FloatingPointError, match="substeps"):
        stiff_step(rhs, np.ones(1), np.zeros(1), 2.0, np.ones(1))


@pytest.mark.parametrize(
    ("flows", "feed", "offset", "highest", "at_min"),
    [
        (NOMINAL, 310, 0.1, 357.0, 33.8),
        (NOMINAL, 314, 0, 361.2, 12.6),
        ((0, 0), 310, 0, 359.1, 5.8),
        ((0, 0.02), 310, 0, 353.2, 6.5),
    ],
)
def test_holding_or_cutting_the_flows_lets_it_run_away(flows, feed, offset, highest, at_min):
    x = PLANT.nominal_state() + np.array([0, 0, offset, 0])
    found = peak(open_loop(flows, at_min + 2, x, Exothermic(Trf=feed)))
    assert found == (approx(highest, abs=0.1), approx(at_min, abs=0.2))


@pytest.mark.parametrize(
    ("feed", "offset", "moved", "at_min"),
    [(310, 0.1, 5, 26.6), (310, -0.1, -5, 33.4), (314, 0, 5, 7.6)],
)
def test_how_soon_held_flows_let_it_move_by_five_kelvin(feed, offset, moved, at_min):
    x = PLANT.nominal_state() + np.array([0, 0, offset, 0])
    Tr = open_loop(NOMINAL, at_min + 1, x, Exothermic(Trf=feed))[:, 2]
    assert np.argmax((Tr - 338.408) / moved > 1) / 30 == approx(at_min, abs=0.2)


def test_the_quench_cools_at_once():
    states = open_loop(QUENCH, 40)
    assert peak(states)[1] == 0
    assert np.argmax(states[:, 2] < 320) / 30 == approx(9.2, abs=0.2)
    assert steady_state(PLANT, np.array(QUENCH), states[-1])[2] == approx(305.8, abs=0.1)


def test_the_quench_recovers_from_a_minute_without_any_flow():
    assert peak(open_loop(QUENCH, 10, open_loop((0, 0), 1)[-1]))[0] == approx(340.5, abs=0.1)


def test_feed_may_be_cut_below_315_kelvin_but_not_the_coolant_as_well():
    states = open_loop(QUENCH, 20)
    assert peak(open_loop((0, 0.02), 20, states[np.argmax(states[:, 2] < 315)]))[1] == 0
    assert peak(open_loop((0, 0), 140, PLANT.named_states()["cold"])) == approx((349, 137), abs=0.5)


@pytest.mark.parametrize("vertex", [{}, VERTICES[1], VERTICES[3]])  # the other two go out instead
def test_the_trip_stops_a_runaway(vertex):
    running = process(parameters={"Trf": 314, **vertex})
    assert highest_temperature(running, 1200) == approx(342.05, abs=0.05)
    assert running.trip_reason == "Tr rose above 342"


def test_a_trip_one_kelvin_higher_would_come_too_late():
    running = process(parameters={"Trf": 314, **VERTICES[3]}, trips=[Trip(signal="Tr", above=343)])
    assert highest_temperature(running, 1800) == approx(358, abs=1)


def test_the_watchdog_quenches_before_the_trip_is_needed():
    running = process(parameters={"Trf": 314})
    running.write({}, heartbeat_s=0.0, writer="controller")
    assert highest_temperature(running, 1200) < 338.7
    assert running.watchdog.tripped
    assert running.trip_reason is None
    assert running.applied() == {"qr": 0.03, "qc": 0.02}
