"""The law `mpc` on small plants of every kind, each with no settings unless a test gives them."""

import inspect
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import expm

from controller_service.config import LoopConfig
from controller_service.design import Design, Specification
from controller_service.designs.loading import build_law
from controller_service.designs.synthesis import synthesize
from controller_service.law import Sample
from controller_service.laws.mpc.law import Mpc
from controller_service.laws.mpc.propagation import exponential_rows
from controller_service.loop.active_law import share_observers
from controller_service.loop.commands import Command, initial_settings
from controller_service.loop.loop import Loop
from controller_service.loop.record import Scan
from controller_service.rig import set_up_loop
from reactor_core.errors import BadInputError, CheckFailedError
from reactor_core.files import parse
from reactor_core.models.building import build_plant
from reactor_core.plant import Plant
from reactor_core.signals import Quality, Reading
from tests.support.loops import ClosedLoop, loop_setup, with_config, with_law

approx = pytest.approx

SIGNALS = """
format = 1
kind = "transfer"
inputs.u = { unit = "", low = -5, high = 5, nominal = 0 }
inputs.w = { unit = "", low = -5, high = 5, nominal = 0 }
disturbances.load = { unit = "", low = -5, high = 5, nominal = 0 }
measurements.y = { unit = "", low = -20, high = 20, nominal = 0 }
measurements.other = { unit = "", low = -20, high = 20, nominal = 0 }
"""
LAG = 'from = "u", to = "y", gain = 1, lags_s = [10], delay_s = 4.5'
LOAD = 'from = "load", to = "y", gain = 1, lags_s = [10], delay_s = 8'
SECOND = 'from = "u", to = "other", gain = 2, lags_s = [5]'
TANK = """
import numpy as np
from reactorloop import Plant, Signal, parameter

class Tank(Plant):
    "An integrator, seen through a curved gauge."
    max_step_s = 1.0
    states = (Signal("volume", "", 0.1, 10, 4),)
    inputs = (Signal("u", "", -5, 5, 0),)
    measurements = (Signal("y", "", -20, 20, 0),)
    load: float = parameter(0.0, "", -5, 5)

    def rhs(self, x, u):
        return (u + self.load) / 20

    def outputs(self, x):
        return 4 * (np.sqrt(x) - 2)

class Batch(Tank):
    "A charge that gives off heat as it is used up, and a product that nothing measures."
    has_steady_state = False
    states = tuple(Signal(name, "", -20, 20, x) for name, x in dict(y=0, a=1, b=0).items())

    def rhs(self, x, u):
        rate = 1e-3 * np.exp(x[0]) * x[1]
        return np.array([(u[0] + self.load - x[0]) / 10 + 30 * rate, -rate, rate])

    def outputs(self, x):
        return x[:1]

class Secretive(Tank):
    def simulation(self, x, u):
        return super().simulation(x, u)

class Twice(Tank):
    "With a second input, and its own way of doing all that takes one."
    inputs = (Signal("w", "", -5, 5, 0), *Tank.inputs)

    def rhs(self, x, u):
        return (u[:1] + u[1] + 4 - x) / 20

    def rhs_of_rows(self, x, u):
        return (u[:, :1] + u[:, 1, None] + 4 - x) / 20

    def advance(self, x, u, duration_s):
        return x - np.expm1(-duration_s / 20) * (u[0] + u[1] + 4 - x)

    def nominal_input(self):
        return np.zeros(2)

class Four(Tank):
    "Draining tanks side by side."
    states = tuple(Signal(f"volume_{n}", "", 0.1, 10, 4) for n in "abcd")
    inputs = tuple(Signal(f"u_{n}", "", -5, 5, 0) for n in "abcd")
    measurements = tuple(Signal(f"y_{n}", "", -20, 20, 0) for n in "abcd")

    def rhs(self, x, u):
        return (u + 4 - x) / 20
"""


class Bench:
    def __init__(self, folder, paths, outputs="u", setpoints="y", loop=None, **specification):
        model = specification.get("model", "model.toml" if paths else "gauged:Tank")
        listed = ", ".join(f"{{ {path} }}" for path in paths)
        (folder / "model.toml").write_text(f"{SIGNALS}paths = [{listed}]")
        (folder / "gauged.py").write_text(TANK)
        header = {
            "setpoints": dict.fromkeys(setpoints.split(), (-2, 2)),
            "outputs": dict.fromkeys(outputs.split(), (-4, 4)),
        }
        keys = {"law": "mpc", "model": model, "sample_time_s": 1} | header | specification
        self.loaded = synthesize(parse(Specification, keys), folder)
        config = LoopConfig(
            name="loop",
            model=model,
            design="mpc",
            setpoints={name: {"low": -2, "high": 2} for name in header["setpoints"]},
            safe_outputs=dict.fromkeys(header["outputs"], 0),
            hold_limit_s=10,
            **(loop or {}),
        )
        setup = set_up_loop(config, folder, {"mpc": self.loaded})
        self.loop, plant = Loop(setup, initial_settings(setup)), build_plant(model, folder=folder)
        self._run = plant.simulation(plant.nominal_state(), plant.nominal_input())
        self._inputs, self._time_s = dict.fromkeys((s.name for s in plant.inputs), 0.0), 0.0
        self.run(10)

    def run(self, samples, parameters=None, **setpoints):
        """Each signal's values, by name."""
        self.loop.command(Command(setpoints=setpoints))
        run, inputs, rows = self._run, self._inputs, []
        run.plant = run.plant.with_parameters(parameters or {})
        for _ in range(samples):
            true = {s.name: y for s, y in zip(run.plant.measurements, run.outputs(), strict=True)}
            readings = {name: Reading(float(y), Quality.GOOD) for name, y in true.items()}
            self.record = self.loop.step(Scan(self._time_s, readings, dict(inputs), dict(inputs)))
            assert self.record.actual_mode == "auto", self.record.reason
            inputs |= self.record.outputs
            run.advance(np.array(list(inputs.values())), 1.0)
            self._time_s += 1
            rows.append(true | inputs)
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}


KINDS = {
    "dead time": [LAG, LOAD],
    "pure delay": ['from = "u", to = "y", gain = 1, delay_s = 3', LOAD],
    "inverse response": [f"{LAG}, leads_s = [-3]".replace("[10]", "[10, 2]"), LOAD],
    "integrating": [
        'from = "u", to = "y", gain = 0.1, integrating = true, lags_s = [2], delay_s = 2',
        'from = "load", to = "y", gain = 0.1, integrating = true',
    ],
    "unstable": ['from = "u", to = "y", gain = 2, lags_s = [-20], delay_s = 1', LOAD],
    "nonlinear integrator": [],
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_offset_free_under_a_load_and_a_wrong_gain(tmp_path, kind):
    bench = Bench(tmp_path, KINDS[kind])
    wrong = {"u_y_gain": 1.15 * bench.loaded.law.model.u_y_gain} if KINDS[kind] else {}
    assert bench.run(140, {"load": 0.5} | wrong, y=1)["y"][-10:] == approx(1, abs=1e-3)


def test_a_batch_is_held_at_the_pace_of_its_loop_and_gets_no_certificate(tmp_path):
    bench = Bench(tmp_path, [], model="gauged:Batch")
    assert bench.loaded.design.certificate.claim == "none"
    assert bench.run(40, {"load": 0.5}, y=1)["y"][-10:] == approx(1, abs=1e-3)


def test_a_spare_output_shares_the_work_and_comes_to_rest(tmp_path):
    bench = Bench(tmp_path, [LAG, 'from = "w", to = "y", gain = 1, lags_s = [3]'], outputs="u w")
    end = {name: values[-1] for name, values in bench.run(150, y=1).items()}
    assert [end["y"], end["u"], end["w"]] == approx([1, 0.5, 0.5], abs=0.01)


def test_with_too_few_outputs_the_heavier_set_point_is_held(tmp_path):
    bench = Bench(tmp_path, [LAG, SECOND], setpoints="y other", synthesis={"weights": {"y": 100}})
    assert bench.run(60, y=1, other=0)["y"][-1] == approx(1, abs=0.01)


def test_a_measured_disturbance_is_met_before_it_shows(tmp_path):
    paths = [LAG, LOAD, 'from = "load", to = "other", gain = 2']
    blind, told = (
        np.abs(Bench(tmp_path, paths, measurements=read).run(30, {"load": 1})["y"]).max()
        for read in ([], ["other"])
    )
    assert told < 1 - np.exp(-1 / 10)  # the sensor shows the load one sample late
    assert blind > 0.3


def test_a_soft_limit_wins_over_the_set_point(tmp_path):
    limits = {"other": {"high": 1}}
    bench = Bench(tmp_path, [LAG, SECOND], measurements=["other"], synthesis={"limits": limits})
    run = bench.run(70, y=1)
    assert [run["other"].max(), run["y"][-1]] == approx([1, 0.5], abs=0.02)


@pytest.mark.parametrize("whose", ["loop", "synthesis"])
def test_it_plans_for_a_rate_limit(tmp_path, whose):
    """A law that was only clipped would overshoot, with an integrator and so slow a valve."""
    rate = {whose: {"output_rate_per_s": {"u": 0.05}}}
    run = Bench(tmp_path, KINDS["integrating"], **rate).run(70, y=2)
    assert np.abs(np.diff(run["u"])).max() == approx(0.05)
    assert run["y"].max() < 2.1
    assert run["y"][-1] == approx(2, abs=1e-3)


def test_move_suppression_trades_error_for_travel(tmp_path):
    fast, calm = (
        Bench(tmp_path, [LAG], synthesis={"move_suppression": factor}).run(40, y=1)
        for factor in (1, 200)
    )
    assert np.abs(np.diff(calm["u"])).sum() < np.abs(np.diff(fast["u"])).sum() / 2
    assert np.abs(calm["y"] - 1).sum() > np.abs(fast["y"] - 1).sum()


def test_the_certificates_radius_is_the_rate_at_which_the_running_loop_settles(tmp_path):
    settings = {"move_suppression": 1000, "filter_s": 2}
    bench = Bench(tmp_path, ['from = "u", to = "y", gain = 1, lags_s = [10]'], synthesis=settings)
    run = bench.run(60, y=1e-3)
    errors = np.column_stack([run["y"], run["u"]])[20:] - 1e-3
    transition = np.linalg.lstsq(errors[:-1], errors[1:])[0]
    radius = np.abs(np.linalg.eigvals(transition)).max()
    # The certificate's is the worse of this and that with a sample of delay.
    assert radius <= bench.loaded.findings["spectral_radius"] < radius + 0.01


def test_the_certificate_knows_how_much_further_delay_the_loop_bears(tmp_path):
    settings = {"filter_s": 2, "horizon_s": 60}
    with pytest.raises(CheckFailedError, match="with 8 s of further delay"):
        Bench(tmp_path, [LAG], synthesis=settings, extra_delay_s=32)
    late = Bench(tmp_path, [LAG], synthesis=settings).run(150, {"u_y_delay_s": 12.5}, y=0.01)
    assert np.ptp(late["y"][-50:]) > np.ptp(late["y"][50:100]) > np.ptp(late["y"][:50])


def test_the_certificate_varies_four_set_points_one_at_a_time(tmp_path):
    bench = Bench(tmp_path, [], "u_a u_b u_c u_d", "y_a y_b y_c y_d", model="gauged:Four")
    assert bench.loaded.findings["operating_points"] == 1 + 4 * 2


def test_a_horizon_within_the_inverse_response_is_refused_at_load():
    design = loop_setup().designs["mpc"].design.model_dump()
    design["gains"]["horizon_s"] = 54
    with pytest.raises(CheckFailedError, match="is unstable at cB = "):
        build_law(Design(**design))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"limits": {"other": {"high": 1}}}, "limits: unknown measurement of the design 'other'"),
        ({"limits": {"y": {"high": [1, 2]}}}, "a list of bounds needs `by`"),
        ({"limits": {"y": {"low": 2, "high": 1}}}, "`low` must be below `high`"),
        ({"output_rate_per_s": {"v": 1}}, "output_rate_per_s: unknown output 'v'"),
        ({"horizon_s": 1e9}, "lengthen sample_time_s"),
    ],
)
def test_bad_settings_are_named(tmp_path, settings, message):
    with pytest.raises(BadInputError, match=message):
        Bench(tmp_path, [LAG], synthesis=settings)


def test_a_law_cannot_change_its_observers_state():
    class Vandal(Mpc):
        def step(self, state, sample):
            result = super().step(state, sample)
            sample.handover.z[:] = 0
            return result

    runs = []
    for law_class in (Mpc, Vandal):
        rig = ClosedLoop(with_law(loop_setup(), law_class, like="mpc"))
        rig.command(design="own", setpoints={"cB": 1.0})
        runs.append([record.outputs for record in rig.run(5)])
    assert runs[0] == runs[1]


def test_the_filter_keeps_its_own_sample_time_under_a_faster_design():
    observer = loop_setup().designs["mpc"].law.observer
    whole = parts = observer.start({"cB": 1.117}, {"d": 4 / 7}, None)
    whole = observer.step(whole, None, {"d": 1.0}, 6.0)
    for _ in range(60):
        parts = observer.step(parts, None, {"d": 1.0}, 0.1)
    assert observer.estimates(parts) == observer.estimates(whole)


def test_the_filter_rests_under_another_design_and_catches_up_when_it_is_chosen():
    setup = with_law(loop_setup(), Mpc, like="mpc")
    setup = replace(setup, designs={name: setup.designs[name] for name in ("pi", "own")})
    observer, steps, found = setup.designs["own"].law.observer, [], []
    step = observer.step
    observer.step = lambda *arguments: steps.append(1) or step(*arguments)
    for fallback, expected_steps in ((None, 0), ("own", 139)):
        steps.clear()
        rig = ClosedLoop(with_config(setup, design="pi", fallback=fallback))
        rig.run(15)
        rig.command(setpoints={"cB": 1.0})
        rig.run(125)
        assert len(steps) == expected_steps
        rig.command(design="own")
        found.append(rig.step().estimates)
    assert found[0] == approx(found[1], abs=0.005)
    assert found[0]["cA"] < 2.7  # from 3


def test_adaptation_tells_a_warm_feed_from_fouling():
    law = loop_setup("tubular").designs["mpc"].law
    plant, x = law.model.with_parameters({"Tr0": 325}), law.model.nominal_state()

    def read():
        return dict(zip(("cB", "T", "qr"), plant.outputs(x), strict=True))

    state = law.observer.start(read(), {"qc": 0.4}, None)
    for _ in range(60):
        x = plant.advance(x, np.array([0.4]), 0.5)
        state = law.observer.step(state, read(), {"qc": 0.4}, 0.5)
    assert state.estimate.adapted.values == approx([325, 2.8, 2.56], abs=0.05)


def test_a_banded_forecast_agrees_with_the_plant_itself():
    law = loop_setup("tubular").designs["mpc"].law
    plant, measured = law.model, {"cB": 2.0003, "T": 328.952, "qr": 0.2}
    handover = law.observer.handover(law.observer.start(measured, {"qc": 0.2768}, {}))
    sample = Sample({"cB": 2.03}, measured, {}, {"qc": 0.2768}, {}, handover=handover)
    state = law.start_nominal(sample)
    for _ in range(4):
        state, _ = law.step(state, sample)
    (_, expected), (ahead_s, flows) = (each.popitem()[1] for each in law.prediction(state))
    x, true = plant.nominal_state(), []
    for flow, length_s in zip(flows[:12], np.diff(ahead_s), strict=False):
        x = plant.advance(x, np.array([flow]), length_s)
        true.append(plant.outputs(x)[1])
    assert np.ptp(true) > 0.1
    assert expected[:12] == approx(true, abs=0.02)


def test_the_stacked_exponential_agrees_with_scipy():
    top = np.random.default_rng(1).normal(size=(3, 4, 6)) * np.array([0.01, 1, 5])[:, None, None]
    square = np.concatenate([top, np.zeros((3, 2, 6))], axis=1)
    assert exponential_rows(top) == approx(expm(square)[:, :4], rel=1e-10, abs=1e-12)


@pytest.mark.parametrize(
    ("paths", "is_kept"),
    [
        ([LAG], True),
        ([LAG.replace("gain = 1", "gain = 2")], False),
        ([LAG.replace("4.5", "7")], False),
        ([LAG.replace("[10]", "[11]")], False),
    ],
)
def test_a_reload_keeps_the_filter_only_if_the_model_is_the_same(tmp_path, paths, is_kept):
    settings = {"filter_s": 5, "response_time_s": 10}
    old, new = (Bench(tmp_path, each, synthesis=settings).loaded for each in ([LAG], paths))
    running = share_observers(SimpleNamespace(designs={"mpc": old}), None)
    reloaded = share_observers(SimpleNamespace(designs={"mpc": new}), None, running.values())
    assert (reloaded["mpc"] is running["mpc"]) == is_kept


def test_a_nonlinear_model_with_hidden_state_is_not_certified_by_one_linearization(tmp_path):
    with pytest.raises(BadInputError, match="linear, or whose `rhs` has its whole state"):
        Bench(tmp_path, [], model="gauged:Secretive")


def test_a_models_own_methods_get_the_inputs_that_are_held(tmp_path):
    bench = Bench(tmp_path, [], model="gauged:Twice")
    assert bench.run(60, y=1)["y"][-1] == approx(1, abs=1e-3)
    methods = inspect.getmembers(Plant, inspect.isfunction)
    with_input = {name for name, method in methods if "u" in inspect.signature(method).parameters}
    assert with_input <= vars(type(bench.loaded.law.model).__bases__[0]).keys()
