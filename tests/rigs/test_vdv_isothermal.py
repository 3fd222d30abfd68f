"""Reference values of the isothermal Van de Vusse rig, from freshly synthesized gains.

They were computed apart from this code, and are in minutes.
"""

import functools
import tomllib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

import reactorloop
from controller_service.designs.loading import build_law
from controller_service.law import Sample
from reactor_core.models.analysis import linearize, operating_point, steady_state
from reactor_core.plants.vdv_isothermal import VanDeVusse, VanDeVusseWithByproducts

RIG = Path(__file__).parents[2] / "configs/vdv-isothermal"
DESIGNS = sorted(path.stem for path in (RIG / "designs").glob("*.toml"))
COMPARED = ["fuzzy-lqi", "fuzzy-lqi2", "pi", "pid"]
STEPS = [(120, 0.1), (720, 0.1), (1320, 0.2), (1920, 0.1), (2520, 0.2)]  # time_s, size

reference = pytest.mark.reference


def table(*rows):
    """Parametrize over the compared designs; each row has a value for each of them."""
    columns = zip(*rows, strict=True)
    return pytest.mark.parametrize(("name", "expected"), list(zip(COMPARED, columns, strict=False)))


def read(path):
    return tomllib.loads((RIG / path).read_text(encoding="utf-8"))


@functools.cache
def fresh(name, **settings):
    synthesis = read(f"designs/{name}.toml")["synthesis"] | settings
    return reactorloop.synthesize(f"vdv-isothermal/{name}", synthesis=synthesis)


def run(scenario, design, **changes):
    return reactorloop.simulate(f"vdv-isothermal/{scenario}", design, **changes)


def iae(result):
    return result.metric("iae", "cB") / 60


def per_step(result, metric):
    return np.array([result.metric(metric, "cB", at_s, at_s + 600) for at_s, _ in STEPS])


def percent(result, metric):
    return 100 * per_step(result, metric) / [size for _, size in STEPS]


def recovery(result, from_s):
    return result.metric("settling_s", "cB", from_s, band=0.005) / 60


def at(result, column, time_s):
    return result.trace[column][round(time_s / 0.6)]


def closed_loop(law, x, d, setpoint, disturbances):
    """The state and the flow at each sample, with a disturbance added to the law's output."""
    observer, outputs, state = law.observer, {"d": d}, None
    estimate = observer.start({"cB": x[1]}, outputs, None)
    for disturbance in disturbances:
        sample = Sample({"cB": setpoint}, {"cB": x[1]}, observer.estimates(estimate), outputs, {})
        state, outputs = law.step(state or law.start(sample), sample)
        flow = outputs["d"] + disturbance
        x = law.model.advance(x, np.array([flow]), 0.6)
        estimate = observer.step(estimate, {"cB": x[1]}, outputs, 0.6)
        yield x, flow


@pytest.mark.parametrize(
    ("cB", "expected"),
    [
        (0.9, (0.32718, 2.15336, 1.2946, 5.3871)),
        (1.0, (0.41667, 2.5, 0.9600, 4.1667)),
        (1.1, (0.54359, 2.91754, 0.6389, 3.0161)),
        (105 / 94, (4 / 7, 3, 0.5847, 2.8175)),
        (1.2, (0.76114, 3.49604, 0.3146, 1.7568)),
    ],
)
def test_steady_state_static_gain_and_zero(cB, expected):
    x, u = operating_point(VanDeVusse(), {"cB": cB})
    A, B, C = linearize(VanDeVusse(), x, u)
    gain = -(C @ np.linalg.solve(A, B)).item()
    zero = A[0, 0] - A[1, 0] * B[0, 0] / B[1, 0]
    assert (u[0], x[0], gain, zero) == approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("cA0", "d", "cB"),
    [(8, 1.277, 1.058), (9, 1.285, 1.164), (10, 1.292, 1.266), (12, 1.305, 1.461)],
)
def test_the_yield_peaks_beyond_the_limit_of_the_flow(cA0, d, cB):
    plant = VanDeVusse(cA0=cA0)
    below, peak, above = (steady_state(plant, np.array([d + h]))[1] for h in (-0.002, 0, 0.002))
    assert below < peak > above
    assert peak == approx(cB, abs=5e-4)


def test_open_loop_step_has_an_inverse_response():
    plant = VanDeVusseWithByproducts()
    after = functools.partial(plant.advance, plant.nominal_state(), np.array([0.8]))
    assert after(0.195 * 60)[1] == approx(1.09580, abs=1e-5)
    assert after(60)[:2] == approx([3.550087, 1.167875], abs=1e-5)
    assert after(600)[:2] == approx([3.585871, 1.211443], abs=1e-5)


GUARANTEED_COST = {
    "fuzzy-lqi": (
        [
            [6.578, 23.770, -54.440],
            [4.372, 14.774, -32.412],
            [4.148, 14.536, -32.666],
            [1.942, 5.540, -10.637],
        ],
        [[1.3505, 5.1300, -12.0970], [5.1300, 20.9212, -51.2296], [-12.0970, -51.2296, 144.5238]],
        0.12,
    ),
    "fuzzy-lqi2": (
        [
            [4.937, 18.009, -43.269, -10.306],
            [3.306, 11.581, -27.207, -6.330],
            [3.123, 11.183, -26.598, -6.269],
            [1.493, 4.754, -10.536, -2.293],
        ],
        [
            [1.0074, 3.7923, -9.2617, -2.2427],
            [3.7923, 14.9509, -37.3536, -9.2466],
            [-9.2617, -37.3536, 101.4820, 25.8760],
            [-2.2427, -9.2466, 25.8760, 11.1333],
        ],
        0.14,
    ),
}


@pytest.mark.parametrize("name", GUARANTEED_COST)
def test_guaranteed_cost_gains(name):
    design, (rows, P, decay_rate) = fresh(name), GUARANTEED_COST[name]
    # B does not depend on d, so both ends of that premise share a row.
    assert design.gains["feedback"] == approx(np.repeat(rows, 2, axis=0), rel=0.01)
    assert design.certificate.evidence["P"] == approx(np.array(P), rel=0.01)
    assert design.gains["observer"] == approx(np.array([[1.170, 0.906]]), rel=0.01)
    assert reactorloop.verify(design)["decay_rate"] == approx(decay_rate, abs=0.01)


SECTOR = [
    ("sector-lqi", 2.5, [1.83, 6.30, -12.48], (0.894, 0.388, 0.257)),
    pytest.param(
        "sector-lqi2", 1.5, [1.91, 7.48, -19.37, -12.04], (1.388, 0.054, 0.334), marks=reference
    ),
    pytest.param("sector-lqi", 0.02, [0.021, 0.036, -0.049], (5.23, 5.46, 1.40), marks=reference),
    pytest.param(
        "sector-lqi2", 0.002, [0.131, 0.096, -0.311, -0.111], (3.79, 0.666, 1.47), marks=reference
    ),
]
sector_table = pytest.mark.parametrize(("name", "decay_rate", "mean_gains", "errors"), SECTOR)


@sector_table
def test_sector_gains_and_steps(name, decay_rate, mean_gains, errors):
    design = fresh(name, decay_rate=decay_rate)
    findings = reactorloop.verify(design)
    assert np.mean(design.gains["feedback"], axis=0) == approx(mean_gains, rel=0.03)
    assert design.gains["observer"] == approx(np.array([[1.477, 1.089], [1.551, 1.084]]), rel=0.01)
    assert decay_rate <= findings["decay_rate"] <= decay_rate + 1e-3
    assert findings["observer_decay_rate"] == approx(2, abs=1e-3)
    assert iae(run("steps", design)) == approx(errors[0], rel=0.03)


@reference
@sector_table
def test_sector_ramp_and_feed(name, decay_rate, mean_gains, errors):
    design = fresh(name, decay_rate=decay_rate)
    assert (iae(run("ramp", design)), iae(run("feed", design))) == approx(errors[1:], rel=0.03)


@pytest.mark.parametrize(("name", "expected"), [("fuzzy-lqi", 0.7732), ("pi", 0.8488)])
def test_steps_iae(name, expected):
    assert iae(run("steps", fresh(name))) == approx(expected, rel=0.01)


@table((1.76, 1.93, 2.00, 2.00))
def test_peak_sensitivity(name, expected):
    assert reactorloop.verify(fresh(name))["peak_sensitivity"] == approx(expected[0], rel=0.01)


@reference
@table(
    ((0.7732, 0.09967), (1.2897, 0.11136), (0.8488, 0.10212), (0.5924, 0.08380)),
    ((2.08, 2.86), (7.73, 8.89), (3.50, 4.99), (1.79, 2.70)),
    ((15.5, 22.7), (17.5, 27.0), (11.7, 17.2), (28.9, 44.5)),
    (0.0, 24.6, 21.9, 19.2),
)
def test_steps(name, expected):
    result = run("steps", fresh(name))
    settling, undershoot = per_step(result, "settling_s") / 60, percent(result, "undershoot")
    assert (iae(result), result.metric("ise", "cB") / 60) == approx(expected[0], rel=0.01)
    assert (settling.mean(), settling.max()) == approx(expected[1], abs=0.05)
    assert (undershoot.mean(), undershoot.max()) == approx(expected[2], abs=0.5)
    assert percent(result, "overshoot").max() == approx(expected[3], abs=0.5)


@reference
@table((1.1237, 1.5196, 1.1497, 0.8633), (6.4, 7.6, 5.1, 10.9))
def test_steps_with_the_reference_filter(name, expected):
    start = read("scenarios/steps.toml")["start"] | {"options": {"reference_filter": True}}
    result = run("steps", fresh(name), start=start)
    assert iae(result) == approx(expected[0], rel=0.01)
    assert percent(result, "undershoot").mean() == approx(expected[1], abs=0.5)


@reference
@table((0.766, 1.294, 0.852, 0.597), (0.734, 1.359, 0.928, 0.733))
def test_steps_with_a_delayed_measurement(name, expected):
    errors = [iae(run("steps", fresh(name), measurement_delay_samples=n)) for n in (1, 10)]
    assert errors == approx(expected, rel=0.01)


@reference
@table((0.2248, 0.3459, 0.2950, 0.1881), (0.0475, 0.0469, 0.0532, 0.0370))
def test_feed(name, expected):
    result = run("feed", fresh(name))
    assert iae(result) == approx(expected[0], rel=0.01)
    assert result.metric("peak_error", "cB") == approx(expected[1], rel=0.03)


@reference
def test_a_feed_error_biases_the_estimate_but_not_the_product():
    result = run("feed", fresh("fuzzy-lqi"))
    assert at(result, "est.cA", 714) - at(result, "true.cA", 714) == approx(0.112, rel=0.03)
    assert at(result, "true.cB", 714) == approx(1.1, abs=1e-4)


@reference
@table(
    (0.3295, 0.1185, 0.3433, 0.2188),
    (0.01103, 0.00090, 0.01138, 0.00745),
    (0.01572, 0.00314, 0.01922, 0.01326),
)
def test_ramp(name, expected):
    result = run("ramp", fresh(name))
    errors = [at(result, "sp.cB", t) - at(result, "true.cB", t) for t in (1320, 1920)]
    assert iae(result) == approx(expected[0], rel=0.01)
    assert errors == approx(expected[1:], rel=0.03)


@reference
@table((5.59, 11.25, 10.27, 6.65))
def test_starve_recovers_from_the_limit(name, expected):
    result = run("starve", fresh(name))
    assert at(result, "out.d", 1319.4) == approx(1.25, abs=1e-4)
    assert at(result, "true.cB", 1319.4) == approx(1.1637, abs=1e-4)
    assert recovery(result, 1320) == approx(expected[0], abs=0.05)


@reference
@pytest.mark.parametrize("name", COMPARED)
def test_starve_latches_if_the_flow_may_pass_the_peak(name):
    trace = run("starve", fresh(name).model_copy(update={"outputs": {"d": (0.0, 3.0)}})).trace
    assert (trace["out.d"][-1], trace["true.cB"][-1]) == approx((3, 1.1019), abs=1e-4)


@reference
@table((0.00971, 0.00805, 0.00038, 0.00059), (1.48, 3.94, 2.68, 2.57))
def test_handover(name, expected):
    result = run("handover", fresh(name))
    assert at(result, "out.d", 120) - 0.5 == approx(expected[0], rel=0.03)
    assert recovery(result, 120) == approx(expected[1], abs=0.05)


@reference
@table((2.91, 13.18))
def test_startup(name, expected):
    assert recovery(run("startup", fresh(name)), 0) == approx(expected[0], abs=0.05)


@reference
@table((0.0018, 0.0017, 0.0021, 0.031))
def test_noise(name, expected):
    trace = run("noise", fresh(name)).trace
    assert trace["out.d"][trace["time_s"] >= 300].std() == approx(expected[0], rel=0.2)


@reference
@pytest.mark.parametrize(
    ("lag_s", "undershoot", "sensitivity"),
    [(3, 18.1, 1.80), (6, 19.5, 1.84), (12, 19.9, 1.97)],
)
def test_a_lag_adds_undershoot_and_sensitivity(lag_s, undershoot, sensitivity):
    design = fresh("fuzzy-lqi-kd", lag_s=lag_s)
    assert reactorloop.verify(design)["peak_sensitivity"] == approx(sensitivity, rel=0.01)
    assert percent(run("steps", design), "undershoot").mean() == approx(undershoot, abs=0.5)


@reference
def test_a_lag_beyond_the_limit_resonates():
    """The reference Ms is 8.8, but a sine added to the running loop's input is amplified more."""
    design = fresh("fuzzy-lqi-kd", lag_s=30, max_lag_s=30)
    sine = 1e-5 * np.sin(0.07454 * np.arange(10_000))  # at the resonance, in radians a sample
    x, u = operating_point(VanDeVusse(), {"cB": 0.9})
    flows = [d for _, d in closed_loop(build_law(design).law, x, u[0], 0.9, sine)]
    measured = np.ptp(flows[-1500:]) / np.ptp(sine)
    assert measured > 8.8
    assert reactorloop.verify(design)["peak_sensitivity"] == approx(measured, rel=0.001)
    assert percent(run("steps", design), "undershoot").mean() == approx(18.5, abs=0.5)


@reference
@pytest.mark.parametrize("sample_time_s", [0.3, 1.2, 3.0])
def test_the_sample_time_hardly_matters(sample_time_s):
    design = fresh("fuzzy-lqi").model_copy(update={"sample_time_s": sample_time_s})
    assert iae(run("steps", design)) == approx(0.7732, rel=0.001)


@reference
@pytest.mark.parametrize("name", GUARANTEED_COST)
@pytest.mark.parametrize("scenario", ["steps", "feed", "ramp"])
def test_the_loop_stays_inside_the_box(name, scenario):
    trace = run(scenario, fresh(name)).trace
    for premise in fresh(name).gains["premises"]:
        values = trace["out.d" if premise["name"] == "d" else f"true.{premise['name']}"]
        low, high = premise["range"]
        assert low <= values.min() <= values.max() <= high


def settles(law, cA, cB, d, setpoint):
    """Whether, within an hour, the loop is at rest within 1e-6 of the set-point."""
    rest = operating_point(law.model, {"cB": setpoint})
    return any(
        abs(x[1] - setpoint) < 1e-6
        and abs(x[0] - rest.x[0]) < 1e-4
        and abs(flow - rest.u[0]) < 1e-5
        for x, flow in closed_loop(law, np.array([cA, cB]), d, setpoint, np.zeros(6000))
    )


@pytest.mark.parametrize(
    ("name", "starts"),
    [("fuzzy-lqi", 2), *(pytest.param(name, 500, marks=reference) for name in GUARANTEED_COST)],
)
@pytest.mark.timeout(900)
def test_the_loop_converges_from_random_starts(name, starts):
    law = build_law(fresh(name)).law
    draws = np.random.default_rng(1).uniform([0, 0, 0, 0.9], [10, 1.5, 1.25, 1.2], (starts, 4))
    assert [start for start in draws.tolist() if not settles(law, *start)] == []


@reference
@pytest.mark.parametrize("name", [name for name in DESIGNS if "lqi" in name])
def test_shipped_gains_are_those_of_a_fresh_synthesis(name):
    shipped = reactorloop.load_design(f"vdv-isothermal/{name}")
    for key in ("feedback", "observer"):
        assert shipped.gains[key] == approx(np.array(fresh(name).gains[key]), rel=0.01)


@reference
@pytest.mark.parametrize("name", [name for name in DESIGNS if "mpc" not in name])  # too slow
@pytest.mark.parametrize("scenario", sorted(p.stem for p in (RIG / "scenarios").glob("*.toml")))
def test_every_design_meets_the_expectations_of_every_scenario(scenario, name):
    verdicts = run(scenario, name).verdicts
    assert verdicts
    assert [verdict for verdict in verdicts if not verdict.passed] == []
