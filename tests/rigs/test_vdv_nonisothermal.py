"""Closed-loop reference values of the non-isothermal Van de Vusse rig.

They were computed apart from this code, and are in hours.
"""

import functools
from pathlib import Path

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

import reactorloop
from controller_service.design import NO_CERTIFICATE
from controller_service.designs.loading import build_law
from controller_service.law import Sample
from reactor_core.errors import CheckFailedError
from reactor_core.models.analysis import steady_state
from reactor_core.plants.vdv_nonisothermal import NonIsothermalVanDeVusse

RIG = Path(__file__).parents[2] / "configs/vdv-nonisothermal"
LIVE_DESIGNS = ["smc", "smc-full-state", "pi"]
HOUR = 3600
MODEL_ERROR = {"ef": 0.2, "eg": 0.2}
IAE = {
    "reg": (0.00889, 0.00804, 0.01167),
    "dist": (0.00898, 0.00813, 0.01176),
    "kin": (0.01149, 0.00826, 0.01489),
    "sp": (0.00775, 0.00734, 0.01155),
    "feed": (0.00927, 0.00336, 0.00806),
    "soak": (0.1025, 0.083, 0.1498),
}

reference = pytest.mark.reference
pytestmark = pytest.mark.timeout(900)


def simulate(scenario, design, **changes):
    return reactorloop.simulate(RIG / f"scenarios/{scenario}.toml", design, **changes)


run = functools.cache(simulate)


def cut_short(scenario, design, duration_s, **changes):
    return simulate(
        scenario, design, duration_s=duration_s, **{"expect": [], "events": []} | changes
    )


def variant(name, sample_time_s=1, **gains):
    design = reactorloop.load_design(RIG / f"designs/{name}.json")
    return design.model_copy(update={"sample_time_s": sample_time_s, "gains": design.gains | gains})


def iae(result, to_s=None):
    return result.metric("iae", "cB", to_s=to_s) / HOUR


def errors(result):
    return result.trace["true.cB"] - result.trace["sp.cB"]


def tails(column):
    """The last quarter of each of the soak's hours, a row each."""
    hours = column.reshape(48, -1)
    return hours[:, hours.shape[1] * 3 // 4 :]


@pytest.mark.parametrize(("name", "expected"), list(zip(LIVE_DESIGNS, IAE["reg"], strict=True)))
def test_the_recovery_from_the_perturbed_start(name, expected):
    """Nearly all of the error of `reg` is in its first quarter of an hour."""
    assert iae(cut_short("reg", name, 900)) == approx(expected, rel=0.03)


@reference
@pytest.mark.parametrize("name", LIVE_DESIGNS)
@pytest.mark.parametrize("scenario", sorted(p.stem for p in (RIG / "scenarios").glob("*.toml")))
def test_every_design_in_every_scenario(scenario, name):
    result = run(scenario, name)
    assert [verdict for verdict in result.verdicts if not verdict.passed] == []
    if scenario in IAE:
        assert iae(result) == approx(IAE[scenario][LIVE_DESIGNS.index(name)], rel=0.03)


@reference
def test_pi_overshoots_less_on_the_first_step_and_wins_on_feed():
    overshoots = [run("sp", name).metric("overshoot", "cB", 1800, 5400) for name in ("pi", "smc")]
    assert overshoots == approx([0.003, 0.009], abs=0.001)
    assert iae(run("feed", "pi")) < iae(run("feed", "smc"))


@reference
def test_the_estimates_are_biased_by_model_error():
    trace = run("kin", "smc").trace
    bias = [trace[f"est.{name}"][-1] - trace[f"true.{name}"][-1] for name in ("cA", "cB", "T")]
    assert bias == approx([0.197, 0.04, -0.4], rel=0.03)


@reference
def test_the_start_has_settled_before_the_kinetics_change():
    assert run("kin", "smc").metric("final_error", "cB", to_s=1800) < 1e-4


@reference
def test_every_hour_of_the_soak_ends_at_its_set_point():
    assert np.abs(tails(errors(run("soak", "smc")))).max() < 2e-4


@reference
def test_the_soak_with_noise():
    result = simulate("soak", "smc", noise={"cB": 0.002})
    tail = tails(errors(result))
    assert iae(result) < 0.115
    assert np.abs(tail.mean(axis=1)).max() < 5e-4
    assert np.abs(tail).max() < 1.5e-3
    assert tails(result.trace["out.d"]).std(axis=1).max() < 0.05


@reference
@pytest.mark.parametrize(
    ("sample_time_s", "delay_samples", "expected"), [(5, 1, 0.115), (10, 1, 0.132), (1, 10, 0.124)]
)
def test_the_soak_with_slow_sampling_or_delay(sample_time_s, delay_samples, expected):
    result = simulate("soak", variant("smc", sample_time_s), delay_samples=delay_samples)
    assert iae(result) == approx(expected, rel=0.05)
    assert np.abs(tails(errors(result))).max() < 2e-4


@reference
@pytest.mark.parametrize(
    ("name", "stable_s", "unstable_s"), [("smc", 20, 24), ("smc-full-state", 6, 8)]
)
def test_the_longest_sample_time_in_the_soak(name, stable_s, unstable_s):
    def swing(sample_time_s):
        design = variant(name, sample_time_s, max_sample_time_s=None)
        study = design.model_copy(update={"study": True, "certificate": NO_CERTIFICATE})
        return np.ptp(tails(simulate("soak", study).trace["out.d"]), axis=1).max()

    assert swing(stable_s) < 0.5
    assert swing(unstable_s) > 5


@reference
def test_the_gain_hardly_adapts_in_the_soak():
    """The trace does not show k, so the law is stepped again on what it saw."""
    law, trace = build_law(variant("smc")).law, run("soak", "smc").trace
    columns = [trace[name].tolist() for name in ("sp.cB", "pv.cB", "est.cA", "est.cB", "est.T")]
    state, outputs, largest = None, {"d": 19.5218}, 0
    for setpoint, cB, *x in zip(*columns, strict=True):
        estimates = dict(zip(law.scope.states, x, strict=True))
        sample = Sample({"cB": setpoint}, {"cB": cB}, estimates, outputs, {})
        state, outputs = law.step(state or law.start(sample), sample)
        largest = max(largest, state.gain)
    assert outputs["d"] == trace["out.d"][-1]
    assert largest < 1.1


@reference
def test_no_windup_at_the_lower_limit():
    events = [{"at_s": 1800, "setpoints": {"cB": 0.7}}, {"at_s": 37800, "setpoints": {"cB": 0.9}}]
    result = simulate("windup", "smc", events=events)
    assert result.metric("max", "d", 5400, 37800) == 10
    assert result.metric("settling_s", "cB", 37800, band=0.005) / HOUR == approx(0.118, rel=0.03)


def switch(d, at_s):
    settled = steady_state(NonIsothermalVanDeVusse(**MODEL_ERROR), np.array([d]))[1]
    events = [
        {"at_s": 0, "outputs": {"d": d}},
        {"at_s": at_s, "mode": "auto", "setpoints": {"cB": float(settled)}},
    ]
    result = cut_short("switch", "smc", at_s * 1.5, events=events, check_setpoints=False)
    assert set(result.trace["mode"][at_s:]) == {"auto"}
    return result.trace["out.d"][at_s:] - d


@pytest.mark.parametrize("d", [12.0, 25.0, 38.0])
def test_the_switch_to_automatic_in_mid_transient(d):
    assert abs(switch(d, 60)[0]) < 1e-6


@reference
@pytest.mark.parametrize("d", [12.0, 25.0, 38.0])
def test_the_switch_to_automatic_at_rest(d):
    assert np.abs(switch(d, 2 * HOUR)).max() < 0.01


def random_starts(count):
    random = np.random.default_rng(1)
    ranges = {"ef": (0.1, 0.3), "eg": (0.1, 0.3), "d1": (0, 0.6), "d2": (0, 2)}
    ranges |= {"kappa": (0.9, 1.25), "cA0": (4.5, 5.5), "T0": (400.15, 406.15)}
    while count:
        parameters = {name: random.uniform(*bounds) for name, bounds in ranges.items()}
        plant, setpoint = NonIsothermalVanDeVusse(**parameters), random.uniform(0.85, 1)
        x = plant.nominal_state() + random.uniform(-1, 1, 3) * [1, 0.2, 5]
        low, high = (steady_state(plant, np.array([d]))[1] for d in (12.0, 38.0))
        if low <= setpoint <= high:
            count -= 1
            state = plant.state_values(x)
            yield {"parameters": parameters, "state": state, "setpoints": {"cB": setpoint}}


@pytest.mark.parametrize("count", [1, pytest.param(300, marks=reference)])
@pytest.mark.timeout(3600)
def test_random_plants_and_starts_converge(count):
    duration_s = 2 * HOUR if count > 1 else HOUR
    for start in random_starts(count):
        result = cut_short("reg", "smc", duration_s, start=start)
        assert result.metric("peak_error", "cB", duration_s - 900) < 1e-4, start


def published(scenario, hours, sample_time_s=1, **gains):
    """As its authors ran it: without delay, and with a larger fmax under upsets."""
    gains = {"drift_bound": 7 if scenario == "reg" else 10} | gains
    design = variant("smc-published", sample_time_s, **gains)
    return simulate(scenario, design, duration_s=hours * HOUR, delay_samples=0, expect=[])


def first_hour_of(result, happens):
    """After the first half hour, in which the start itself settles."""
    hours = result.trace["time_s"][-len(happens) :] / HOUR
    return hours[happens & (hours > 0.6)][0]


def test_the_published_form_loses_the_reactor_when_its_blend_has_half_faded():
    """Twelve times as fast a blend, from rest, shows it in minutes."""
    design = variant("smc-published", published={"blend_rate": 3.6})
    result = cut_short("sp", design, 1200, delay_samples=0)
    lost_s = result.trace["time_s"][np.abs(errors(result)) > 0.05][0]
    assert lost_s / HOUR == approx(np.log(2) / 3.6, rel=0.25)


@reference
@pytest.mark.parametrize(
    ("scenario", "iae_at_2h", "error_at_2h", "chatters", "lost"),
    [
        ("reg", 0.01496, 0, 2.04, 2.3),
        ("dist", 0.02659, 0.0036, 2.04, 2.46),
        ("kin", 0.03975, 0.0137, 4.11, 4.54),
    ],
)
def test_the_published_form_works_for_two_hours(scenario, iae_at_2h, error_at_2h, chatters, lost):
    result = published(scenario, 8)
    d = result.trace["out.d"]
    assert iae(result, 2 * HOUR) == approx(iae_at_2h, rel=0.03)
    assert errors(result)[2 * HOUR] == approx(error_at_2h, abs=1e-4)
    assert first_hour_of(result, np.abs(np.diff(d)) > 1) == approx(chatters, rel=0.03)
    assert first_hour_of(result, np.abs(errors(result)) > 0.05) == approx(lost, rel=0.03)
    assert set(d[-900:]) == {40}


@reference
def test_the_published_scenario_shows_the_loss():
    assert [verdict.passed for verdict in run("published", None).verdicts] == [True] * 3


@reference
def test_faster_sampling_does_not_save_the_published_form():
    result = published("reg", 2.5, sample_time_s=0.1)
    assert first_hour_of(result, np.abs(errors(result)) > 0.05) == approx(2.32, rel=0.03)


@reference
@pytest.mark.parametrize(("scenario", "offset"), [("dist", 0.0072), ("kin", 0.0261)])
def test_without_its_blend_the_published_form_leaves_offset(scenario, offset):
    result = published(scenario, 2, published={"blend_rate": 0})
    assert errors(result)[-1] == approx(offset, abs=1e-4)


@reference
def test_without_the_output_map_the_flow_latches():
    result = published("reg", 2, weights={"cA": 0, "cB": 0})
    assert result.trace["out.d"][-1] == 40
    assert errors(result)[-1] == approx(0.2028, abs=1e-4)


@reference
def test_the_published_form_on_its_observer():
    gains = {"cA": -2.9132, "cB": 2, "T": 6.1208}
    result = published("reg", 3, observer={"boundary_layer": 0.05, "warm_up_s": 0, "gains": gains})
    assert iae(result, 2 * HOUR) == approx(0.01179, rel=0.03)
    settling_s = result.metric("settling_s", "cB", to_s=2 * HOUR, band=0.005)
    assert settling_s / HOUR == approx(0.107, rel=0.03)
    assert first_hour_of(result, np.abs(errors(result)) > 0.05) == approx(2.3, rel=0.03)


@reference
@pytest.mark.parametrize(("setpoint", "settled"), [(0.95, 0.971), (1.0, 1.088)])
def test_without_its_blend_the_published_form_misses_other_set_points(setpoint, settled):
    design = variant("smc-published", published={"blend_rate": 0})
    events = [{"at_s": 0, "setpoints": {"cB": setpoint}}]
    result = cut_short("sp", design, 2 * HOUR, events=events, delay_samples=0)
    assert result.trace["true.cB"][-1] == approx(settled, abs=1e-3)


@reference
def test_without_its_blend_the_published_form_swings_between_the_limits_at_a_low_set_point():
    design = variant("smc-published", published={"blend_rate": 0})
    events = [{"at_s": 0, "setpoints": {"cB": 0.85}}]
    d = cut_short("sp", design, 2 * HOUR, events=events, delay_samples=0).trace["out.d"][HOUR:]
    assert (d.min(), d.max()) == (10, 40)


@reference
def test_the_published_form_settles_before_it_fails():
    settling_s = published("reg", 2).metric("settling_s", "cB", band=0.005)
    assert settling_s / HOUR == approx(0.17, rel=0.03)


@reference
@pytest.mark.parametrize(
    ("drift_bound", "delay_samples", "longest_s"),
    [(7, 0, 2.78), (7, 1, 1.4), (10, 0, 1.93), (10, 1, 0.97)],
)
def test_the_published_gain_needs_fast_sampling(drift_bound, delay_samples, longest_s):
    def swing(sample_time_s):
        gains = {"drift_bound": drift_bound, "published": {"blend_rate": 0}}
        design = variant("smc-published", sample_time_s, **gains)
        result = simulate("reg", design, delay_samples=delay_samples)
        return np.ptp(result.trace["out.d"][-100:])

    assert swing(0.97 * longest_s) < 0.01
    assert swing(1.03 * longest_s) > 1


@reference
def test_the_service_form_with_the_published_pivot_is_refused():
    weights = variant("smc-published").gains["weights"]
    with pytest.raises(CheckFailedError, match=r"not minimum phase at cB = 0\.84"):
        reactorloop.verify(variant("smc", pivot="T", weights=weights))
