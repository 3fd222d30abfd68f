"""The sliding-mode law and its synthesis on plants other than the one it was published for."""

import functools
import tomllib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

import reactorloop
from controller_service.design import Specification
from controller_service.designs.loading import build_law
from controller_service.designs.synthesis import synthesize
from controller_service.law import Sample
from controller_service.laws.sliding_mode.certificate import linearized
from controller_service.laws.sliding_mode.output_map import OutputMap, zero_polynomials
from reactor_core.errors import BadInputError, CheckFailedError
from reactor_core.models.analysis import linearize, operating_point, steady_state

EXAMPLE = Path(__file__).parents[2] / "examples/sliding-mode-isothermal/smc.toml"
FILE = tomllib.loads(EXAMPLE.read_text(encoding="utf-8"))
SETTINGS = FILE["synthesis"] | {"search": {"shift": [0.1], "draws": 1}}

PLANTS = '''
import numpy as np

from reactor_core.plant import Plant, parameter
from reactor_core.signals import Signal


def signals(*names):
    return tuple(Signal(name, "", -2.0, 2.0, 0.0) for name in names)


class Inverse(Plant):
    """y/u = (s − 1) / ((s + 1) (s + 2)) at rest: a negative gain, and an unstable zero."""

    time_unit_s = 60.0
    max_step_s = 0.6
    states = signals("x", "y")
    inputs = signals("u")
    measurements = signals("y")
    direct: float = parameter(1.0, "", -5.0, 5.0)
    coupling: float = parameter(2.0, "", -5.0, 5.0)
    bend: float = parameter(0.0, "", -5.0, 5.0)

    def rhs(self, x, u):
        drive = self.direct * u[0] + self.bend * u[0] ** 3
        return np.array([u[0] - x[0], drive - self.coupling * x[0] - 2 * x[1]])

    def outputs(self, x):
        return x[1:]


class TwoInputs(Inverse):
    inputs = signals("u", "v")


class Scaled(Inverse):
    def outputs(self, x):
        return 2 * x[1:]


class FirstOrder(Inverse):
    states = signals("y")

    def rhs(self, x, u):
        return u - x

    def outputs(self, x):
        return x
'''


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    """Synthesize for one of the plants above."""
    folder = tmp_path_factory.mktemp("rig")
    (folder / "sliding_plants.py").write_text(PLANTS, encoding="utf-8")

    def synthesize_for(plant="Inverse", outputs=("u",), parameters=None, **settings):
        specification = Specification(
            law="sliding_mode",
            sample_time_s=0.6,
            model=f"sliding_plants:{plant}",
            parameters=parameters or {},
            setpoints={"y": (-0.3, 0.3)},
            outputs=dict.fromkeys(outputs, (-2, 2)),
            synthesis=SETTINGS | {"pivot": "x"} | settings,
        )
        return synthesize(specification, folder).law

    return synthesize_for


def example(settings=None, **changes):
    return reactorloop.synthesize(EXAMPLE, synthesis=SETTINGS | (settings or {}), **changes)


@functools.cache
def isothermal():
    return build_law(example()).law


def closed_loop(law, x, u, setpoint, samples, noise=None):
    """The true state, the output and the law's state at each sample."""
    scope, observer, dt_s = law.scope, law.observer, law.design.sample_time_s
    outputs, state, estimate = {scope.output: u}, None, None
    for k in range(samples):
        measured = {scope.measurement: x[scope.row] + (0 if noise is None else noise[k])}
        if estimate is None:
            estimate = observer.start(measured, outputs, {})
        else:
            estimate = observer.step(estimate, measured, outputs, dt_s)
        estimates = observer.estimates(estimate)
        sample = Sample({scope.measurement: setpoint}, measured, estimates, outputs, {})
        state, outputs = law.step(state or law.start(sample), sample)
        yield measured[scope.measurement], outputs[scope.output], state
        x = law.model.advance(x, np.array([outputs[scope.output]]), dt_s)


def test_the_example_controls_the_isothermal_reactor():
    design = reactorloop.synthesize(EXAMPLE)
    assert design.certificate.claim == "sampled_local_stability"
    result = reactorloop.simulate("vdv-isothermal/steps", design=design)
    assert [verdict.passed for verdict in result.verdicts] == [True]
    assert result.metric("iae", "cB") < 50.9  # that of the rig's PI
    assert result.metric("final_error", "cB") < 1e-4


def test_the_substitute_output_equals_the_measurement_at_every_steady_state():
    law = isothermal()
    output_map = OutputMap(law.scope, "cA", law.gains.weights)
    for d in (0.1, 0.6, 1.2):
        x = steady_state(law.model, np.array([d]))
        assert output_map.surface(x).value == approx(x[1], abs=1e-12)
        assert output_map.surface(x + np.array([0.5, 0])).value != approx(x[1], abs=1e-3)


@pytest.mark.parametrize("pivot", ["x", "y"])
def test_zeros_and_poles_land_where_they_were_asked_for(own, pivot):
    law = own(pivot=pivot, search={"zeros": [-1.5], "shift": [0], "draws": 1})
    system = linearize(law.model, *law.scope.reference)
    gradient = OutputMap(law.scope, pivot, law.gains.weights).gradient(law.scope.reference.x)
    assert np.roots(zero_polynomials(system, gradient)) == approx([-1.5])
    gains = law.gains.observer.gains
    assert system.A[0, 0] - gains["x"] / gains["y"] * system.A[1, 0] == approx(-3.5)


def test_a_plant_with_a_negative_gain(own):
    law = own(service=SETTINGS["service"] | {"bias_rate": 0.2})
    assert law.gains.input_sign == -1
    *_, (y, u, _) = closed_loop(law, np.zeros(2), 0.0, 0.2, 2000)
    assert (y, u) == approx((0.2, -0.4), abs=1e-3)


def test_a_plant_of_first_order_has_no_zeros_to_place(own):
    observer = SETTINGS["observer"] | {"poles": []}
    law = own("FirstOrder", pivot="y", search={"shift": [], "draws": 1}, observer=observer)
    *_, (y, _, _) = closed_loop(law, np.zeros(1), 0.0, 0.2, 1200)
    assert y == approx(0.2, abs=1e-3)


def test_the_search_stops_at_the_first_shift_that_passes(own):
    search = {"zeros": [-0.1], "shift": [0.1], "uncertain": {"direct": [0.5, 1.5]}, "draws": 30}
    shifts = own(search=search).design.certificate.evidence["shifts"]
    assert shifts > 0
    with pytest.raises(CheckFailedError, match=f"after {shifts - 1} shifts"):
        own(search=search | {"max_shifts": shifts - 1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"plant": "TwoInputs", "outputs": ("u", "v")}, "single input"),
        ({"parameters": {"bend": 0.01}}, "control-affine.*rate of y is not linear in u"),
        ({"parameters": {"direct": 0}}, "relative degree 1"),
        ({"plant": "Scaled"}, "y is not the state of that name"),
        ({"pivot": "z"}, "pivot: unknown state 'z'"),
        ({"reference_input": 3}, "reference_input: must be within -2 to 2"),
        ({"search": {"shift": [1, 1]}}, "search: shift: needs 1 numbers"),
        ({"search": {"shift": [1], "zeros": [1]}}, r"zeros\[1\]: should be less than 0"),
        ({"search": {"shift": [1], "uncertain": {"k": [0, 1]}}}, "uncertain: unknown parameter"),
        ({"search": {"shift": [1], "input_range": [0, 9]}}, "input_range: u = 9.0 is outside"),
        ({"observer": SETTINGS["observer"] | {"poles": [-1, -1]}}, "poles: needs 1 numbers"),
        ({"observer": None}, "observer: needs one, unless `measurements` lists x"),
        ({"service": SETTINGS["service"] | {"gain_leak": 250}}, "gain_leak: must be at most 100 "),
        ({"service": None}, "one of the tables"),
        ({"service": None, "published": {"blend_rate": 0.3}}, "set study = true"),
    ],
)
def test_refusals_give_the_reason(own, arguments, message):
    with pytest.raises(BadInputError, match=message):
        own(**arguments)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [({"coupling": 0}, "cannot be observed from y"), ({"coupling": 1}, "does not depend on u")],
)
def test_infeasible_plants_are_reported(own, parameters, message):
    with pytest.raises(CheckFailedError, match=message):
        own(parameters=parameters)


@pytest.mark.parametrize(
    ("gains", "message"),
    [
        ({"weights": {"cB": 0.0}}, "not minimum phase"),
        ({"input_sign": -1}, "not minimum phase"),
        ({"boundary_layer": 0.0001}, "unstable"),
        ({"service": SETTINGS["service"] | {"bias_rate": 20}}, "unstable"),
        ({"service": SETTINGS["service"] | {"min_input_gain": 1}}, "below its floor"),
    ],
)
def test_the_certificate_is_rechecked_from_the_gains(gains, message):
    design = isothermal().design
    with pytest.raises(CheckFailedError, match=message):
        reactorloop.verify(design.model_copy(update={"gains": design.gains | gains}))


def test_a_claim_must_fit_the_design():
    study = example(study=True)
    assert study.certificate.claim == "none"
    with pytest.raises(CheckFailedError, match="but not none"):
        reactorloop.verify(study.model_copy(update={"study": False}))


def test_the_linearization_is_that_of_the_law_and_its_observer():
    law = isothermal()
    point = operating_point(law.model, {"cB": 1.0})
    A, B, C, D = linearized(law.design, law.scope, law.gains, law.gains.service, point)
    noise = np.append(0, np.random.default_rng(0).normal(0, 1e-5, 199))
    state, found, expected = np.zeros(len(A)), [], []
    for y, u, _ in closed_loop(law, point.x, point.u[0], 1.0, 200, noise):
        found.append(u - point.u[0])
        expected.append((C @ state + D @ [y - 1]).item())
        state = A @ state + B @ [y - 1]
    assert found == approx(expected, abs=1e-3 * np.ptp(found))


def test_entry_away_from_rest_causes_no_bump():
    law = isothermal()
    sample = Sample({"cB": 1.2}, {"cB": 1.0}, {"cA": 3.2, "cB": 1.05}, {"d": 0.4}, {})
    assert law.step(law.start(sample), sample)[1] == approx({"d": 0.4})


def test_the_gain_grows_off_the_surface_up_to_its_cap_and_leaks_back():
    service = SETTINGS["service"] | {"max_gain": 0.3, "gain_leak": 1, "setpoint_filter_s": 1}
    law = build_law(example({"adaptation_rate": 1000, "service": service})).law
    point = operating_point(law.model, {"cB": 1.0})
    gains = [state.gain for *_, state in closed_loop(law, point.x, point.u[0], 1.1, 800)]
    assert max(gains) == 0.3
    assert gains[-1] == approx(law.gains.initial_gain, abs=1e-3)


def test_the_observer_warms_up_on_measurements_only():
    observer, measured, outputs = isothermal().observer, {"cB": 1.1}, {"d": 0.5}
    assert observer.is_warm(observer.start(measured, outputs, {}))
    state = observer.start(measured, outputs, None)
    assert state.x == approx(steady_state(observer.model, np.array([0.5])))
    state = observer.step(state, None, outputs, 200)
    for _ in range(300):
        assert not observer.is_warm(state)
        state = observer.step(state, measured, outputs, 0.6)
    assert observer.is_warm(state)


@pytest.mark.parametrize("elapsed_s", [0, 0.1, 0.61, 7, 300])
def test_the_observer_covers_any_interval(elapsed_s):
    observer, x = isothermal().observer, np.array([2.0, 1.0])
    state = observer.start({"cB": 1.0}, {"d": 0.5}, {"cA": 2.0, "cB": 1.0})
    state = observer.step(state, None, {"d": 0.8}, elapsed_s)
    assert state.x == approx(observer.model.advance(x, np.array([0.8]), elapsed_s), abs=0.01)


def test_a_gap_does_not_multiply_the_correction():
    observer, outputs = isothermal().observer, {"d": 0.5}
    rest = observer.start({"cB": 5.0}, outputs, {})
    moved = observer.step(rest, None, outputs, 30).x - rest.x
    assert 0 < moved[1] <= 0.15 * 0.6 / 60
