"""Reference values of the exothermic rig in closed loop, from freshly synthesized gains.

They were computed apart from this code, and are in minutes.
"""

import functools
import itertools

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

import reactorloop
from controller_service.designs.loading import build_law
from controller_service.laws.robust_pi.certificate import exact_costs, longest_sample_time_s
from controller_service.laws.robust_pi.gains import PolytopeEvidence
from controller_service.laws.robust_pi.polytope import build_polytope
from reactor_core.models.analysis import linearize

DESIGNS = ["published-noniterative", "published-iterative", "robust-pi", "robust-pi-iterative"]
VERTICES = [
    {"k10": k10, "k20": k20}
    for k10, k20 in itertools.product((1.5e11, 1.6e11), (4.95e26, 12.15e26))
]
STARTS = list(itertools.product((0, 1, 2, 3, 4.22), range(300, 351, 10)))  # cA, and Tr = Tc

reference = pytest.mark.reference


def table(*rows):
    """Parametrize over the designs; each row has a value for each of them."""
    columns = zip(*rows, strict=True)
    return pytest.mark.parametrize(("name", "expected"), list(zip(DESIGNS, columns, strict=True)))


@functools.cache
def fresh(name):
    return reactorloop.synthesize(f"exothermic/{name}")


def linear(name):
    """The vertices, the scaled gain and the evidence."""
    law = build_law(fresh(name)).law
    evidence = PolytopeEvidence(**law.design.certificate.evidence)
    polytope = build_polytope(law.design, evidence, law.model)
    return polytope, law.gains.side_by_side(law.design) / polytope.gain_unit, evidence


def run(scenario, design, **changes):
    design = fresh(design) if isinstance(design, str) else design
    return reactorloop.simulate(f"exothermic/{scenario}", design, **changes)


def iae(result):
    return result.metric("iae", "Tr") / 60


def settling(result, from_s=0):
    return (from_s + result.metric("settling_s", "Tr", from_s, band=0.1)) / 60


def final_flows(result):
    return result.trace["applied.qr"][-1], result.trace["applied.qc"][-1]


def start_from(design, cA, T):
    state = {"cA": cA, "cB": 0, "Tr": T, "Tc": T}
    return run("e6", design, start={"state": state, "law": "nominal"})


def has_converged(result):
    return all(result.metric("peak_error", name, from_s=35400) < 0.1 for name in ("Tr", "Tc"))


def with_trip(design, duration_s, *events):
    return run("e4", design, trips=True, duration_s=duration_s, events=events, expect=[])


def setpoints(at_s, Tr, Tc):
    return {"at_s": at_s, "setpoints": {"Tr": Tr, "Tc": Tc}}


def test_each_vertex_is_linearized_at_its_own_middle_steady_state():
    vertices = linear("robust-pi")[0].vertices
    expected = [
        [1.58395, 1.18251, 342.53464, 331.33933, 0.10933],
        [1.95531, 0.87213, 336.50714, 326.54920, 0.12528],
        [1.73005, 1.23856, 341.27126, 330.33531, 0.10688],
        [2.04426, 0.91269, 335.77791, 325.96968, 0.11810],
    ]
    for vertex, row in zip(vertices, expected, strict=True):
        growth = np.linalg.eigvals(linearize(vertex.plant, *vertex.point).A).real.max()
        assert [*vertex.point.x, growth] == approx(row, abs=1e-4)


@pytest.mark.parametrize(
    ("name", "gains", "passes", "figures"),
    [
        (
            "robust-pi",
            [[0.020260, 0.001274, 0.001299, -0.000193], [0.003743, 0.010905, 0.000219, 0.001037]],
            approx(1),
            [16.137, 3.940, 2.412, 2.086, 1.843, 1.856, 1.786],
        ),
        (
            "robust-pi-iterative",
            [[0.005330, 0.000308, 0.000329, -0.000058], [0.001510, 0.006585, 0.000125, 0.000645]],
            approx(5, abs=1),
            [14.929, 3.183, 1.729, 1.625, 1.337, 1.390, 1.267],
        ),
    ],
)
def test_synthesized_gains_and_costs(name, gains, passes, figures):
    polytope, F, evidence = linear(name)
    assert F * polytope.gain_unit == approx(np.array(gains), abs=2e-4)
    assert evidence.passes == passes
    P, x0, findings = np.array(evidence.P), polytope.upset, reactorloop.verify(fresh(name))
    costs = exact_costs(polytope, F, evidence)
    assert [P.trace(), x0 @ P @ x0, findings["cost_bound"], *costs] == approx(figures, rel=0.01)
    assert findings["quadratic_cost"] == max(costs)


@table([-0.02595, -0.02561, -0.02462, -0.02162], [6.96, 10.98, 40.3, 94.1], [3.4, 5.45, 19.3, 44.6])
def test_slowest_mode_and_longest_sample_times(name, expected):
    polytope, F, _ = linear(name)
    longest = [longest_sample_time_s(polytope, F, ["Tr", "Tc"], 200, delay) for delay in (0, 1)]
    slowest = reactorloop.verify(fresh(name))["largest_real_part"]
    assert [slowest, *longest] == approx(expected, rel=0.01)


@pytest.mark.parametrize("name", DESIGNS)
def test_shipped_gains_are_what_synthesis_gives(name):
    shipped = reactorloop.load_design(f"exothermic/{name}").gains
    for key, gain in fresh(name).gains.items():
        assert np.array(shipped[key]) == approx(np.array(gain), abs=2e-5)


@table([0.0307, 0.0442, 0.1671, 0.7381], [0.2575, 0.7125, 2.761, 11.90])
def test_e1_warm_feed(name, expected):
    result = run("e1", name)
    assert (result.metric("peak_error", "Tr"), iae(result)) == approx(expected, rel=0.02)


@reference
@table([0.071, 0.059, 0.239, 0.883], [191.1, 191.0, 198.3, 237.9])
def test_e2_from_the_cold_state(name, expected):
    result = run("e2", name)
    assert result.metric("overshoot", "Tr") == approx(expected[0], rel=0.02)
    assert settling(result) == approx(expected[1], abs=1)


@reference
@table([48.76, 49.08, 50.63, 59.87], [6.7, 6.7, 12.2, 26.5])
def test_e3_from_the_hot_state(name, expected):
    result = run("e3", name)
    assert iae(result) == approx(expected[0], rel=0.02)
    assert settling(result) == approx(expected[1], abs=1)


@reference
@table([0.638, 1.110, 2.460, 9.046], [11.0, 11.0, 11.1, 39.4])
def test_e4_set_point_step(name, expected):
    result = run("e4", name)
    assert iae(result) == approx(expected[0], rel=0.02)
    assert settling(result, from_s=600) == approx(expected[1], abs=1)
    assert final_flows(result) == approx((0.017462, 0.003903), abs=2e-6)


@reference
@table([0.144, 0.079, 0.294, 2.303])
def test_e5_every_plant_of_the_family(name, expected):
    peaks, feeds = [], [0.016940, 0.010943, 0.020976, 0.012841, 0.022313]
    for vertex, qr in zip([{}, *VERTICES], feeds, strict=True):
        start = {"parameters": vertex, "setpoints": {"Tc": 329}, "law": "nominal"}
        result = run("e5", name, start=start)
        assert final_flows(result) == approx((qr, 0.003553), abs=2e-6)
        peaks.append(result.metric("peak_error", "Tr"))
    assert max(peaks) == approx(expected[0], rel=0.02)


@reference
@pytest.mark.timeout(900)
@table([339.4, 339.4, 341.6, 375.0])
def test_e6_all_thirty_starts_converge(name, expected):
    converged, highest = 0, {}
    for cA, T in STARTS:
        result = start_from(name, cA, T)
        converged += has_converged(result)
        highest[cA, T] = result.metric("max", "Tr")
    assert converged == 30
    assert max(Tr for (_, T), Tr in highest.items() if T <= 330) == approx(expected[0], abs=0.5)
    assert highest[4.22, 350] == approx(406.3, abs=0.5)


@reference
@pytest.mark.timeout(900)
@pytest.mark.parametrize("name", DESIGNS)
def test_e6_without_a_floor_on_the_feed_half_of_the_starts_fail(name):
    design = fresh(name).model_copy(update={"outputs": {"qr": (0, 0.03), "qc": (0, 0.02)}})
    assert sum(has_converged(start_from(design, cA, T)) for cA, T in STARTS) == 15


@reference
def test_the_first_vertex_cannot_hold_the_nominal_set_points():
    start = {"parameters": VERTICES[0], "law": "nominal"}
    trace = run("e5", "robust-pi", start=start, events=[]).trace
    assert trace["true.Tr"][-1] - trace["sp.Tr"][-1] == approx(-0.79, abs=0.02)


@pytest.mark.parametrize(("name", "share"), [("published-noniterative", 0.24), ("robust-pi", 0)])
def test_share_of_samples_in_which_noise_shuts_the_coolant(name, share):
    assert np.mean(run("noise", name).trace["applied.qc"] == 0) == approx(share, rel=0.15)


def test_the_largest_step_up_does_not_trip_the_default_design():
    result = with_trip("robust-pi", 2700, setpoints(2, 336, 331), setpoints(1800, 341, 331))
    assert 341 < result.metric("max", "Tr") < 341.5


@reference
@pytest.mark.parametrize("name", DESIGNS)
def test_steps_between_the_corners_of_the_accepted_set_points(name):
    tripped = []
    for first, second in itertools.permutations(itertools.product((336, 341), (326, 331)), 2):
        result = with_trip(name, 9000, setpoints(2, *first), setpoints(6000, *second))
        if "failsafe" in result.trace["mode"]:
            tripped.append((first, second))
    too_large = [((336, 326), (341, 331)), ((336, 331), (341, 331))]
    assert tripped == (too_large if name == "robust-pi-iterative" else [])


@reference
def test_a_ramp_takes_the_iterative_design_to_the_top_without_a_trip():
    ramp = setpoints(6000, 341, 331) | {"ramp_s": 1800}
    result = with_trip("robust-pi-iterative", 15000, setpoints(2, 336, 331), ramp)
    assert set(result.trace["mode"]) == {"auto"}
    assert result.metric("final_error", "Tr") < 0.05


@reference
@pytest.mark.parametrize("name", DESIGNS)
def test_an_unreachable_pair_of_set_points_is_missed_on_the_cool_side(name):
    result = with_trip(name, 24000, setpoints(2, 341, 326))
    assert set(result.trace["mode"]) == {"auto"}
    assert result.metric("max", "Tr") < 341.2
    assert result.metric("min", "Tr", from_s=12000) < 338


@reference
@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("quench_s", [60, 3600])
def test_auto_relights_a_quenched_reactor_without_overshoot(name, quench_s):
    quench = {"at_s": 2, "mode": "manual", "outputs": {"qr": 0.03, "qc": 0.02}}
    result = with_trip(name, quench_s + 18000, quench, {"at_s": quench_s, "mode": "auto"})
    assert result.metric("max", "Tr") < 338.5
    assert result.metric("final_error", "Tr") < 0.1


def test_control_goes_on_between_the_gaps_of_a_flickering_sensor(tmp_path):
    gap = '{{ at_s = {}, fault = {{ signal = "Tr", kind = "bad", for_s = 2 }} }}'
    events = ["{ at_s = 10, parameters = { Trf = 314 } }", *map(gap.format, range(12, 500, 4))]
    scenario = tmp_path / "flicker.toml"
    scenario.write_text(f'rig = "exothermic"\nduration_s = 500\nevents = [{",".join(events)}]')
    result = reactorloop.simulate(scenario)
    assert set(result.trace["mode"]) == {"auto", "hold"}
    assert result.metrics["Tr"]["max"] < 338.7  # with a sound sensor it is 338.6
