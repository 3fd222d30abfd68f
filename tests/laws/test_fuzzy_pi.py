"""The fuzzy PI law: its moves, its learning, its certificate, and what its synthesis refuses."""

import copy
import functools
import tomllib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

import reactorloop
from controller_service.design import NO_CERTIFICATE
from controller_service.designs.loading import build_law
from controller_service.law import Sample
from controller_service.laws.fuzzy_pi import certificate
from controller_service.laws.fuzzy_pi.certificate import equivalent_gains
from controller_service.laws.fuzzy_pi.interaction import settle
from controller_service.toolbox.fuzzy import Sugeno
from reactor_core.errors import BadInputError, CheckFailedError
from reactor_core.models.analysis import OperatingPoint, steady_state
from reactor_core.plants.vdv_jacketed import JacketedVanDeVusse

UNTRAINED = "vdv-jacketed/fuzzy-pi-untrained"
FILE = Path(__file__).parents[2] / "configs/vdv-jacketed/designs/fuzzy-pi-untrained.toml"
SETTINGS = tomllib.loads(FILE.read_text(encoding="utf-8"))["synthesis"]
PUBLISHED_GAINS = [[0.42, 0.0086], [0.0015, -2.96e-4]]
AT_REST = {"F": 30.0, "Qk": -1250.0}


@functools.cache
def untrained(filter_s=None):
    design = reactorloop.load_design(UNTRAINED)
    gains = design.gains | {"filter_s": filter_s}
    return build_law(design.model_copy(update={"gains": gains, "gains_sha256": None})).law


def sample(T_error=0.0, cB_error=0.0, outputs=AT_REST, learning=False):
    measured = {"T": 104 - T_error, "cB": 0.9 - cB_error}
    return Sample({"T": 104, "cB": 0.9}, measured, {}, outputs, {"learning": learning})


def after(samples):
    law = untrained()
    state = law.start(samples[0])
    for each in samples:
        state, outputs = law.step(state, each)
    return law.learned_gains(state), outputs


def tables(gains):
    return np.array([loop.rules.conclusions for loop in gains.loops])


@pytest.mark.parametrize(
    ("error", "change", "output"), [(0.25, 0, 0.165), (0.3, -0.1, 0.132), (0.8, 0.6, 0.8912)]
)
def test_the_untrained_surface(error, change, output):
    rules = untrained().gains.loops[0].rules.rule_base()
    assert Sugeno(rules).infer((change, error)) == approx(output, abs=1e-9)
    _, outputs = after([sample(5 * error - 0.05 * change), sample(5 * error)])
    assert outputs == approx({"F": 30 + 0.12 * output, "Qk": -1250 + 5.0676 * 0.12 * output})


def test_near_zero_the_untrained_tables_are_pi_controllers():
    (T,), (cB,) = map(equivalent_gains, untrained().gains.loops)
    assert (T.proportional, cB.proportional) == approx((1.584, -1980))
    assert [18 * pi.proportional / pi.integral for pi in (T, cB)] == approx([1800, 1800])


def test_outputs_stop_at_their_limits():
    _, outputs = after([sample(50, outputs={"F": 60.0, "Qk": -0.1})])
    assert outputs == {"F": 60, "Qk": 0}


def test_nothing_is_learned_unless_asked_for_or_from_small_errors():
    assert untrained().options() == {"learning": False}
    assert after([sample(2, 0.1)] * 5)[0] is None
    assert after([sample(0.09, -0.009, learning=True)] * 5)[0] is None


@pytest.mark.parametrize(("sign", "column"), [(1, 3), (-1, 1)])
def test_an_error_is_charged_to_the_rules_of_the_sample_before(sign, column):
    learned, _ = after([sample(sign * 1.25, learning=True), sample(sign * 4, learning=True)])
    expected = np.zeros((2, 5, 5))
    expected[0, 2, column] = 0.01 * sign * 0.8 * 0.5  # the other half fell on the rule at rest
    assert tables(learned) - tables(untrained().gains) == approx(expected)


def test_learning_is_bounded_and_leaves_the_rule_at_rest():
    errors = np.repeat(np.random.default_rng(1).normal(0, 4, 20), 150)
    learned, _ = after([sample(e, e / 25, learning=True) for e in errors.tolist()])
    assert np.abs(tables(learned)).max() == 1
    assert tables(learned)[:, 2, ::2].tolist() == [[-1, 0, 1]] * 2


def edited(row, column, value, **changes):
    design = untrained().design
    gains = copy.deepcopy(design.gains)
    gains["loops"][0]["rules"]["conclusions"][row][column] = value
    return design.model_copy(update={"gains": gains, **changes})


@pytest.mark.parametrize(
    ("cell", "error", "message"),
    [
        ((2, 1, 0.1), CheckFailedError, "unstable at T = "),
        ((2, 3, -0.1), CheckFailedError, "unstable at T = "),
        ((2, 3, 0.0), CheckFailedError, "no integral action"),
        ((2, 2, 0.1), BadInputError, "must conclude 0"),
        ((0, 0, -1.5), BadInputError, "greater than or equal to -1"),
    ],
)
def test_one_bad_conclusion_is_found(cell, error, message):
    with pytest.raises(error, match=message):
        reactorloop.verify(edited(*cell))


def test_a_design_may_claim_nothing_but_not_more_than_can_be_checked():
    assert reactorloop.verify(edited(2, 3, 0.5, certificate=NO_CERTIFICATE)) == {}
    boast = NO_CERTIFICATE.model_copy(update={"claim": "common_lyapunov"})
    with pytest.raises(CheckFailedError, match="but not common_lyapunov"):
        reactorloop.verify(edited(2, 3, 0.5, certificate=boast))


def test_the_certificate_has_the_filter_that_runs(monkeypatch):
    law, checked = untrained(120), []
    monkeypatch.setattr(
        certificate, "check_local_stability", lambda _, model, at: checked.append(at(rest(model)))
    )
    law.verify()
    ((A, B, C, D),) = checked
    state, outputs, x = law.start(sample()), AT_REST, np.zeros(len(A))
    for errors in np.random.default_rng(1).normal(size=(30, 2)) * [1e-5, 1e-6]:
        state, outputs = law.step(state, sample(*errors, outputs))
        moved = [outputs[name] - AT_REST[name] for name in outputs]
        assert moved == approx(C @ x - D @ errors, rel=0.01, abs=1e-7)
        x = A @ x - B @ errors


def rest(model):
    return OperatingPoint(model.nominal_state(), model.nominal_input())


def test_the_certified_decay_is_that_of_the_running_law():
    law, model = untrained(), JacketedVanDeVusse()
    setpoints = {"T": 104.2, "cB": 0.9}
    narrow = {name: (value - 1e-6, value + 1e-6) for name, value in setpoints.items()}
    findings = reactorloop.verify(law.design.model_copy(update={"setpoints": narrow}))
    x, outputs, state, errors = model.nominal_state(), AT_REST, None, []
    for _ in range(2001):
        now = Sample(setpoints, {"T": x[2], "cB": x[1]}, {}, outputs, {})
        state, outputs = law.step(state or law.start(now), now)
        x = model.advance(x, np.array(list(outputs.values())), 18)
        errors.append(x[1] - 0.9)
    decay = (errors[2000] / errors[1900]) ** 0.01
    assert 1 - decay == approx(1 - findings["spectral_radius"], rel=0.05)


def synthesize(model=None, **changes):
    settings = SETTINGS | {"steps": None, "gain_matrix": PUBLISHED_GAINS, "decoupler": None}
    return reactorloop.synthesize(UNTRAINED, model=model, synthesis=settings | changes)


def test_a_given_gain_matrix_needs_no_model_and_gives_the_published_decoupler():
    design = synthesize()
    assert design.certificate.claim == "none"
    assert design.gains["interaction"]["relative_gains"][0] == approx([0.906, 0.094], abs=5e-4)
    assert design.gains["decoupler"] == approx(np.array([[1, -0.0205], [5.0676, 1]]), abs=5e-5)


@pytest.mark.parametrize(
    ("gain_matrix", "pairing"),
    [([[1, 9], [-8, 1]], None), ([[9, 1], [-1, 8]], {"T": "Qk", "cB": "F"})],
)
def test_a_crossed_pairing_found_or_given_is_decoupled(gain_matrix, pairing):
    gains = synthesize(gain_matrix=gain_matrix, pairing=pairing).gains
    assert gains["interaction"]["pairing"] == {"T": "Qk", "cB": "F"}
    decoupler = np.array(gains["decoupler"])
    assert np.diag(decoupler[::-1]) == approx([1, 1])
    assert np.diag((gain_matrix @ decoupler)[::-1]) == approx([0, 0])


MODEL = {"model": "vdv_jacketed:JacketedVanDeVusse"}
WAVE = {"amplitudes": {"T": 0.5}, "period_s": 3600, "periods": 1}


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"gain_matrix": [[1, 2e-4], [300, 0.06]]}, CheckFailedError, "gain matrix .* singular"),
        ({"gain_matrix": [[1, 1], [0, 0]]}, CheckFailedError, "gain matrix .* singular"),
        ({"decoupler": [[1, 2], [2, 4]]}, CheckFailedError, "decoupler .* singular"),
        ({"gain_matrix": [[1, 0], [0, 1]]}, CheckFailedError, "cB .* move_scale needs that sign"),
        (
            {"gain_matrix": [[1, 2], [1, 1]], "pairing": {"T": "F", "cB": "Qk"}},
            CheckFailedError,
            "positive relative gain",
        ),
        ({"pairing": {"T": "F", "cB": "F"}}, BadInputError, "its own one of F, Qk"),
        ({"gain_matrix": [[1, 2]]}, BadInputError, "gain_matrix: needs 2 rows of 2"),
        ({"gain_matrix": None}, BadInputError, "either `steps` or `gain_matrix`"),
        ({"loops": SETTINGS["loops"][::-1]}, BadInputError, "in its order"),
        ({"rules": SETTINGS["rules"] | {"centres": []}}, BadInputError, "must rise from -1"),
        ({"training": WAVE}, BadInputError, "needs one"),
        (MODEL | {"gain_matrix": None, "steps": {"Qk": 1}}, BadInputError, "F needs a step"),
        (MODEL | {"gain_matrix": None, "steps": {"F": -40}}, BadInputError, "outside 0 to 350"),
        (MODEL | {"training": WAVE | {"periods": 10**6}}, BadInputError, "at most 1000000"),
        (MODEL | {"training": WAVE | {"amplitudes": {"T": 5}}}, BadInputError, "leaves the design"),
        (MODEL | {"training": WAVE | {"amplitudes": {"T": 0.01}}}, CheckFailedError, "nothing"),
    ],
)
def test_synthesis_refuses(changes, error, message):
    with pytest.raises(error, match=message):
        synthesize(**changes)


def test_step_tests_find_an_input_without_effect():
    with pytest.raises(CheckFailedError, match="singular"):
        reactorloop.synthesize(UNTRAINED, parameters={"kw": 0.0})


def test_fast_sampling_does_not_cut_a_step_test_short():
    model, u = JacketedVanDeVusse(), np.array([33.0, -1250])
    x, _ = settle(model, OperatingPoint(model.nominal_state(), u), 0.1)
    assert x == approx(steady_state(model, u))


def test_a_model_that_diverges_has_no_step_test():
    model = JacketedVanDeVusse(V=1e-3)
    with pytest.raises(CheckFailedError, match="does not settle"):
        settle(model, OperatingPoint(model.nominal_state(), model.nominal_input()), 18)
