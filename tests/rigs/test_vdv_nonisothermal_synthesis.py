"""Reference values of the non-isothermal Van de Vusse model and of its synthesis, in hours.

They are Chen and Peng's, or were computed apart from this code.
"""

import functools
import tomllib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

import reactorloop
from controller_service.designs.loading import build_law
from controller_service.laws.sliding_mode.certificate import linearized
from controller_service.laws.sliding_mode.output_map import OutputMap
from controller_service.laws.sliding_mode.zero_search import SearchSettings, ZeroSearch
from controller_service.toolbox.sampled import delay_input, peak_sensitivity, sample_plant
from reactor_core.errors import BadInputError, CheckFailedError
from reactor_core.models.analysis import linearize, operating_point, steady_state
from reactor_core.plants.vdv_nonisothermal import NonIsothermalVanDeVusse

DESIGNS = Path(__file__).parents[2] / "configs/vdv-nonisothermal/designs"
MODEL = NonIsothermalVanDeVusse()
PERTURBED = np.array([2.25, 1.1, 408.15])
RANGE_CHECK = {
    "shift": (0.2, 2),
    "uncertain": {"ef": (0.1, 0.3), "eg": (0.1, 0.3)},
    "input_range": (10, 40),
}


def synthesize(name, search, sample_time_s=1, **settings):
    synthesis = tomllib.loads((DESIGNS / f"{name}.toml").read_text(encoding="utf-8"))["synthesis"]
    synthesis |= {"search": synthesis["search"] | search, **settings}
    path = DESIGNS / f"{name}.toml"
    return reactorloop.synthesize(path, synthesis=synthesis, sample_time_s=sample_time_s)


@functools.cache
def shipped(name):
    return build_law(reactorloop.load_design(DESIGNS / f"{name}.json")).law


@pytest.mark.parametrize(
    ("d", "cA", "cB", "T"),
    [
        (10, 1.05951, 0.80943, 399.828),
        (15, 1.14133, 0.85076, 404.892),
        (19.5218, 1.25, 0.9, 407.15),
        (25, 1.38863, 0.95444, 408.693),
        (30, 1.513, 0.99543, 409.529),
        (40, 1.74668, 1.05282, 410.401),
    ],
)
def test_steady_states(d, cA, cB, T):
    x = steady_state(MODEL, np.array([d], dtype=float))
    assert x[:2] == approx([cA, cB], abs=1e-4)
    assert x[2] == approx(T, abs=0.005)


@pytest.mark.parametrize(("d", "cB"), [(9.235, 0.8081), (62.26, 1.0945)])
def test_where_the_steady_gain_changes_sign(d, cB):
    below, at, above = (steady_state(MODEL, np.array([d + step]))[1] for step in (-0.01, 0, 0.01))
    assert at == approx(cB, abs=1e-4)
    assert (at - below) * (above - at) < 0


@pytest.mark.parametrize(("d", "kappa", "cB"), [(10, 1, 0.766), (40, 1, 1.103), (40, 1.25, 1.032)])
def test_what_model_error_leaves_within_reach(d, kappa, cB):
    plant = NonIsothermalVanDeVusse(ef=0.2, eg=0.2, kappa=kappa)
    assert steady_state(plant, np.array([d], dtype=float))[1] == approx(cB, abs=5e-4)


def test_rates_away_from_rest():
    u = np.array([25.0])
    assert MODEL.rhs(PERTURBED, u) == approx([-86.7041, 33.7207, 295.5427], abs=1e-3)
    upset = NonIsothermalVanDeVusse(ef=0.2, eg=0.2, d1=0.6, d2=2, kappa=1.25)
    assert upset.rhs(PERTURBED, u) == approx([-124.6719, 50.7215, 443.9162], abs=1e-3)


def test_a_flow_step_starts_the_wrong_way():
    x, u = MODEL.nominal_state(), np.array([25.0])
    cB = np.array([(x := MODEL.advance(x, u, 1))[1] for _ in range(60)])
    assert cB.min() == approx(0.8891, abs=2e-4)
    assert [cB.argmin() + 1, np.argmax(cB > 0.9) + 1] == approx([18, 44], abs=2)


def test_poles_and_zeros():
    scope = shipped("smc").scope
    A = linearize(MODEL, *scope.reference).A
    assert np.poly(A) == approx([1, 162.8, 7592, 115300], rel=5e-4)
    poles = [-96.465, -33.154 - 9.815j, -33.154 + 9.815j]
    assert np.sort_complex(np.linalg.eigvals(A)) == approx(poles, abs=0.01)
    P = ZeroSearch(scope, "T").basis[0]
    assert approx([-0.9, 100.3636, 1233.0296], rel=1e-4) == P
    assert np.sort(np.roots(P)) == approx([-11.1673, 122.6824], abs=0.002)


@pytest.mark.parametrize(
    ("pivot", "expected"),
    [
        ("T", [[-654.7228, -173130.6147], [-535.3284, 33842.4452]]),
        ("cA", [[649.185, 7227.06], [654.723, 173131.0]]),
    ],
)
def test_zero_polynomials_of_the_terms(pivot, expected):
    Q = ZeroSearch(shipped("smc").scope, pivot).basis[1:]
    assert Q[:, :2] == approx(np.array(expected), rel=1e-4)
    assert Q[:, 2] == approx([0, 0], abs=0.1)


@pytest.fixture(params=[10, pytest.param(1000, marks=pytest.mark.reference)])
def draws(request):
    return request.param


def test_the_published_weights_need_no_shift(draws):
    design = synthesize("smc-published", {"draws": draws})
    assert design.gains["weights"] == approx({"cA": -6.2415e-4, "cB": -2.5991e-3}, rel=1e-4)
    assert design.gains["weights"] == approx(shipped("smc-published").gains.weights)
    assert design.certificate.evidence["shifts"] == 0


def test_the_service_gains(draws):
    design = synthesize("smc", {"draws": draws})
    weights, observer = design.gains["weights"], design.gains["observer"]["gains"]
    assert weights["cB"] == approx(2.77233e-3, rel=1e-3)
    assert weights["T"] == approx(3.69e-7, abs=1e-7)
    assert observer == approx({"cA": 0.6227, "cB": 2, "T": -16.7885}, rel=1e-3)
    assert design.certificate.evidence["shifts"] == 0
    assert observer == approx(shipped("smc").gains.observer.gains, rel=1e-4)
    for name in ("smc", "smc-full-state"):
        assert weights == approx(shipped(name).gains.weights, abs=1e-9)


def test_the_weights_after_one_shift():
    search = ZeroSearch(shipped("smc").scope, "T")
    weights = search.weights_for(search.mirrored_zeros() - [0.2, 2])
    assert weights == approx([-6.0549e-4, -2.5658e-3], rel=1e-4)


def test_the_observer_poles_that_were_published_need_other_gains():
    observer = {"gain": 2, "boundary_layer": 0.05, "warm_up_s": 0, "poles": [-4, -4]}
    gains = synthesize("smc-published", {"draws": 1}, observer=observer).gains["observer"]["gains"]
    assert gains == approx({"cA": -3.5196, "cB": 2, "T": 6.3621}, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("smc-published", (0.92995, 0.11092, 3.2969)), ("smc", (1.09281, -0.24404, 8.9169))],
)
def test_the_surface_away_from_rest(name, expected):
    law = shipped(name)
    surface = OutputMap(law.scope, law.gains.pivot, law.gains.weights).surface(PERTURBED)
    assert surface == approx(expected, abs=1e-3)


def test_the_published_pivot_fails_over_the_range_of_flows():
    with pytest.raises(CheckFailedError, match=r"after 3 shifts.*choose another pivot"):
        synthesize("smc-published", RANGE_CHECK | {"draws": 20, "max_shifts": 3})


@pytest.mark.reference
def test_shifting_makes_the_published_pivot_worse():
    search = ZeroSearch(shipped("smc").scope, "T")
    bases = search.draw_bases(SearchSettings(**RANGE_CHECK))
    zeros = [search.mirrored_zeros() - shifts * np.array([0.2, 2]) for shifts in (0, 5, 20, 100)]
    shares = [search.passing_share(bases, search.weights_for(each)) for each in zeros]
    assert shares == approx([0.79, 0.8, 0.78, 0.73], abs=0.04)  # three standard errors
    assert shares[-1] < shares[0]


@pytest.mark.parametrize(
    ("name", "expected"),
    [("smc", [1.62, 1.61, 1.9]), ("smc-full-state", [1.13, 1.12, 1.09]), ("pi", [2.93, 2, 1.45])],
)
def test_peak_sensitivity_with_a_sample_of_delay(name, expected):
    law, found = shipped(name), []
    for setpoint in (0.84, 0.9, 1.03):
        point = operating_point(MODEL, {"cB": setpoint})
        plant = delay_input(sample_plant(MODEL, point, law.design.needed_measurements, 1))
        if name == "pi":
            controller = law.linearized()
        else:
            controller = linearized(law.design, law.scope, law.gains, law.gains.service, point)
        found.append(peak_sensitivity(plant, controller))
    assert found == approx(expected, abs=0.05)


@pytest.mark.parametrize(("name", "longest_s"), [("smc", 10), ("smc-full-state", 5), ("pi", 10)])
def test_a_long_sample_time_is_refused_at_load(name, longest_s):
    design = shipped(name).design
    assert reactorloop.verify(design.model_copy(update={"sample_time_s": longest_s}))
    with pytest.raises(BadInputError, match=f"at most {longest_s} s"):
        reactorloop.verify(design.model_copy(update={"sample_time_s": longest_s + 0.1}))


@pytest.mark.parametrize(
    ("name", "stable_s", "unstable_s"), [("smc", 20, 24), ("smc-full-state", 6, 12)]
)
def test_a_long_sample_time_is_refused_at_synthesis(name, stable_s, unstable_s):
    with pytest.raises(BadInputError, match="max_sample_time_s"):
        synthesize(name, {"draws": 1}, stable_s)
    synthesize(name, {"draws": 1}, stable_s, max_sample_time_s=None)
    with pytest.raises(CheckFailedError, match=f"every {unstable_s} s is unstable"):
        synthesize(name, {"draws": 1}, unstable_s, max_sample_time_s=None)
