"""Reference values of the tubular reactor's model. They were computed apart from this code."""

import itertools

import numpy as np
import pytest
from pytest import approx  # noqa: PT013
from scipy.optimize import brentq

from controller_service.laws.cascade.ceiling import find_peak
from reactor_core.errors import BadInputError
from reactor_core.models.analysis import operating_point
from reactor_core.numerics import rk4_step
from reactor_core.numerics.relaxation import relax
from reactor_core.plants.tubular import TubularReactor

PLANT = TubularReactor()
FLOWS = [0.10, 0.15, 0.20, 0.25, 0.30, 0.40, 0.70]

reference = pytest.mark.reference


def settled(qc, **parameters):
    plant, u = TubularReactor(**parameters), np.array([qc])
    x = relax(lambda x: plant.rhs(x, u), plant.named_states()["feed"], plant.state_scale(), 5)
    return plant.state_values(x) | {"T": plant.outputs(x)[1]}


def peak(**parameters):
    return find_peak(TubularReactor(**parameters), "cB", "T", (310.0, 360.0))


@pytest.mark.parametrize(("qr", "qc"), [(0.2, 0.27), (0.4, 0.02)])
def test_derivatives_at_feed(qr, qc):
    rates = TubularReactor(qr=qr).rhs(PLANT.named_states()["feed"], np.array([qc]))
    expected = [-0.1210893, 0.1210893, -0.3451327, -0.3348764, 3.4339945]
    assert rates == approx(np.tile(expected, 50), abs=1e-6)


def test_open_loop_from_feed():
    x, seen = PLANT.named_states()["feed"], []
    for duration_s in (10, 10, 30, 50):
        x = PLANT.advance(x, np.array([0.27]), duration_s)
        seen.append(PLANT.outputs(x))
    cB, T, _ = np.transpose(seen)
    assert cB == approx([0.7638, 1.1866, 1.7686, 2.0153], abs=0.001)
    assert list(T) == approx([321.115, 323.659, 327.189, 329.207], abs=0.01)


def test_even_without_coolant_the_start_from_feed_costs_more_than_the_published_scores():
    x, errors = PLANT.named_states()["feed"], []
    while (error := 2.15 - PLANT.outputs(x)[0]) > 0:
        errors.append(error)
        x = PLANT.advance(x, np.zeros(1), 0.5)
    integrals = [0.5 * np.power(errors, power).sum() for power in (0, 1, 2)]
    assert integrals == approx([24.5, 29.1, 42.1], abs=0.05)


def test_a_step_is_classical_runge_kutta():
    x, u = PLANT.named_states()["overheated"], np.array([0.7])
    assert PLANT.step(x, u, 0.05) == approx(rk4_step(PLANT.rhs, x, u, 0.05), rel=1e-12)


@pytest.mark.parametrize("cooling", ["counter-current", "co-current"])
def test_a_batch_gives_what_each_run_gives_alone(cooling):
    varied = {"qr": [0.1, 0.3], "U1": [2.0, 3.0], "Tr0": [320.0, 325.0], "Tc0": [290.0, 300.0]}
    batch = TubularReactor.model_construct(
        cooling=cooling, **{name: np.array(values) for name, values in varied.items()}
    )
    named = PLANT.named_states()
    x, u = np.column_stack([named["feed"], named["overheated"]]), np.array([[0.1, 0.6]])
    for run in (0, 1):
        alone = TubularReactor(cooling=cooling, **{name: v[run] for name, v in varied.items()})
        assert batch.rhs(x, u)[:, run] == approx(alone.rhs(x[:, run], u[:, run]), abs=1e-10)
        assert batch.advance(x, u, 1)[:, run] == approx(alone.advance(x[:, run], u[:, run], 1))
        assert batch.outputs(x)[:, run] == approx(alone.outputs(x[:, run]))


@pytest.mark.parametrize(
    ("qr", "expected"),
    [
        pytest.param(
            0.1, [0.0002, 0.0325, 0.4847, 1.8876, 1.7964, 1.2929, 1.0078], marks=reference
        ),
        (0.2, [0.0000, 0.0092, 0.2674, 1.9220, 1.7042, 1.2489, 0.9561]),
        pytest.param(
            0.36, [0.0424, 2.1442, 1.3909, 1.1327, 1.0038, 0.8729, 0.7382], marks=reference
        ),
    ],
)
def test_steady_states(qr, expected):
    assert [settled(qc, qr=qr)["cB"] for qc in FLOWS] == approx(expected, abs=0.002)


def test_steady_states_with_co_current_cooling():
    found = [settled(qc, cooling="co-current")["cB"] for qc in (0.1, 0.3)]
    assert found == approx([1.6666, 0.9418], abs=0.002)


@reference
@pytest.mark.parametrize(
    ("qr", "top", "cold_side"),
    [
        (0.10, (2.2489, 0.2711, 326.04), (0.2793, 323.55, 309.41)),
        (0.20, (2.2185, 0.2621, 332.71), (0.2685, 330.73, 330.62)),
        (0.36, (2.1539, 0.1483, 334.58), (0.1493, 334.25, 348.74)),
    ],
)
def test_the_peak_and_the_way_to_it(qr, top, cold_side):
    plant, (measured, qc) = TubularReactor(qr=qr), peak(qr=qr)
    assert measured["cB"] == approx(top[0], abs=0.002)
    assert (qc, measured["T"]) == (approx(top[1], abs=5e-4), approx(top[2], abs=0.1))

    def shortfall(T):
        return plant.outputs(operating_point(plant, {"T": T}).x)[0] - 2.15

    T = brentq(shortfall, measured["T"] - 4, measured["T"], xtol=1e-3)
    x, u = operating_point(plant, {"T": T})
    assert u[0] == approx(cold_side[0], abs=5e-4)
    assert (T, plant.state_values(x)["Tr"]) == approx(cold_side[1:], abs=0.1)


@reference
@pytest.mark.parametrize(
    ("cells", "expected"), [(10, (2.156, 2.069)), (20, (2.194, 2.118)), (100, (2.227, 2.167))]
)
def test_the_peak_rises_with_the_cell_count(cells, expected):
    found = [peak(cells=cells, qr=qr).measurements["cB"] for qr in (0.2, 0.36)]
    assert found == approx(expected, abs=0.002)


@reference
def test_at_the_highest_flow_the_highest_set_point_is_out_of_reach():
    assert peak(qr=0.4).measurements["cB"] == approx(2.14, abs=0.002)


def test_a_finer_grid_is_steady_and_stable():
    state = settled(0.27, cells=100, qr=0.15)
    assert (state["Tr"], state["T"]) == approx((326.11, 334.41), abs=0.01)
    plant = TubularReactor(cells=200)
    assert plant.advance(plant.nominal_state(), np.array([0.7]), 3).min() >= 0


def test_named_states_ignore_model_error_but_not_the_grid():
    named = PLANT.named_states()
    assert PLANT.outputs(named["overheated"])[0] == approx(0.2674, abs=1e-4)
    declared = [signal.nominal for signal in PLANT.measurements + PLANT.states]
    steady = [*PLANT.outputs(named["steady"]), *PLANT.state_values(named["steady"]).values()]
    assert steady == approx(declared, abs=1e-3)
    for name, x in TubularReactor(qr=0.3, Tr0=325).named_states().items():
        assert (x == named[name]).all()
    other = TubularReactor(cells=10, cooling="co-current")
    assert other.rhs(other.nominal_state(), other.nominal_input()) == approx(np.zeros(50), abs=1e-8)


def test_a_table_of_values_fills_the_tube_with_those_that_differ():
    named = PLANT.named_states()
    for name in ("steady", "feed"):
        assert (PLANT.state_from(PLANT.state_values(named[name])) == named[name]).all()
    profiles = PLANT.profile_values(PLANT.state_from({"Tr": 340.0}))
    assert profiles["Tr"].tolist() == [340.0] * 50
    assert (profiles["cB"] == PLANT.profile_values(named["steady"])["cB"]).all()
    with pytest.raises(BadInputError, match="set Tr instead"):
        PLANT.state_from({"Tr_max": 340.0})


@reference
def test_the_model_stays_in_its_ranges_with_the_hottest_feed():
    corners = itertools.product([0.08, 0.2, 0.4], [0, 2.8, 4], [0, 2.56, 4], [0.02, 0.05, 0.1])
    qr, U1, U2, qc = np.transpose(list(corners))
    batch = TubularReactor.model_construct(qr=qr, U1=U1, U2=U2, cA0=3.0, Tr0=328.0, Tc0=303.0)
    x = np.column_stack([PLANT.named_states()["feed"]] * len(qc))
    for _ in range(200):
        x = batch.advance(x, qc[None], 2)
        for signal, values in zip(PLANT.profiles, batch.profile_values(x).values(), strict=True):
            assert signal.low - 1e-6 <= values.min() <= values.max() <= signal.high + 0.01
