"""The cascade law and its synthesis, on a small plant in a user's own file."""

import json
import math

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from controller_service.design import Design, Specification
from controller_service.designs.loading import build_law
from controller_service.designs.synthesis import no_progress, synthesize
from controller_service.law import LawError, Sample
from controller_service.laws.cascade import search
from controller_service.laws.cascade.settings import Search
from reactor_core.errors import BadInputError, CheckFailedError
from reactor_core.files import parse

# At rest z = u and y = z (2 w − z), which peaks at z = w.
HILL = """
import numpy as np
from reactor_core.plant import Plant, parameter
from reactor_core.signals import Signal

Y, Z = Signal("y", "", -9, 9, 0.75), Signal("z", "m", -9, 9, 0.5)

class Hill(Plant):
    max_step_s = 0.5
    states = (Y, Z)
    inputs = (Signal("u", "", 0, 2, 0.5),)
    measurements = (Y, Z, Signal("w", "", 0, 2, 1))
    top: float = parameter(1.0, "", 0.5, 1.5)

    def rhs(self, x, u):
        return np.array([x[1] * (2 * self.top - x[1]) - x[0], u[0] - x[1]]) / 4

    def outputs(self, x):
        return np.array([x[0], x[1], self.top + 0 * x[0]])

class ScalarHill(Hill):
    def rhs(self, x, u):
        return super().rhs(x, [u.item()])
"""
SETS = [[0.5, -0.5], [0.5, 0.5]]
RULES = {
    "inputs": [{"name": "error", "gaussians": SETS}, {"name": "integral", "gaussians": SETS}],
    "consequents": [[0.5, 0.2, 0.5], [0.7, 0.25, 0.4], [0.4, 0.2, 0.6], [0.6, 0.15, 0.5]],
}
PRIMARIES = {
    "p": {"linear": {"kp": 1, "bias": 0.5}},
    "pid": {"linear": {"kp": 0.5, "kd": 0.3, "ki": 0.2, "bias": 0.5}},
    "fuzzy-p": {"fuzzy": {"inputs": RULES["inputs"][:1], "consequents": [[0.2], [0.8]]}},
    "fuzzy-pi": {"fuzzy": RULES},
    "fuzzy-pi-t2": {"fuzzy": RULES | {"footprint": {"width": 0.7, "height": 0.8}}},
}
GRID = {"duration_s": 80, "window_s": 10, "setpoints": [0.6, 0.8]}
HOLD_TEST = GRID | {"parameters": {"top": [1, 1.2]}, "max_ripple": 0.01, "max_error": 0.01}
GIVEN_CEILING = {"measurement": "w", "at": [1, 1.2], "values": [1.25, 1.55]}
SEARCH = {
    "start": {"kp": 0.1, "ki": 0.05, "bias": 0.5},
    "bounds": {"error": [0, 5], "rate": [0, 5], "integral": [0.01, 2], "constant": [0, 1]},
    "trials": [{"stage_s": 20, "setpoints": [0.9, 0.6], "parameters": {"top": [1, 1.2]}}],
    "ripple": GRID | {"duration_s": 40},
    "consumption_weight": 0.01,
    "travel_weight": 0.1,
    "ripple_weight": 10,
    "linear_evaluations": 12,
    "generations": 4,
    "candidates": 6,
    "parents": 2,
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rig")
    (folder / "hill.py").write_text(HILL, encoding="utf-8")
    return folder


@pytest.fixture
def make(folder):
    def make(form="pid", header=None, progress=no_progress, **settings):
        specification = {
            "law": "cascade",
            "sample_time_s": 0.5,
            "model": "hill:Hill",
            "setpoints": {"y": [0.6, 0.8]},
            "outputs": {"u": [0, 2]},
            "measurements": ["z", "w"],
            "synthesis": {
                "inner": "z",
                "inner_range": [0, 2],
                "rate_filter_s": 1,
                "tracking_s": 2,
                "transfer_s": 5,
                "primary": PRIMARIES[form],
                "secondary": {"gain": 2, "bias": 0.5},
                "ceiling": GIVEN_CEILING,
            }
            | settings,
        }
        return synthesize(
            parse(Specification, specification | (header or {})), folder, progress
        ).law

    return make


def sample(u=0.6, cascade=True, setpoints=None, **measured):
    measurements = {"y": 0.75, "z": 0.5, "w": 1.0} | measured
    return Sample({"y": 0.8} | (setpoints or {}), measurements, {}, {"u": u}, {"cascade": cascade})


def repeat(law, state, seen, count):
    for _ in range(count):
        state, outputs = law.step(state, seen)
    return state, outputs["u"]


def test_two_samples_by_hand(make):
    law = make()
    state, u = repeat(law, law.start_nominal(sample()), sample(), 1)
    assert (law.inner_setpoints(state), u) == ({"z": approx(0.525)}, approx(0.55))
    state, u = repeat(law, state, sample(y=0.78), 1)
    wanted = 0.5 + 0.5 * 0.02 + 0.3 * (-0.03 / 1.5) + 0.2 * (0.5 * 0.05)
    assert u == approx(0.5 + 2 * (wanted - 0.5))


@pytest.mark.parametrize("form", PRIMARIES)
@pytest.mark.parametrize("u", [0.0, 0.6, 2.0])
@pytest.mark.parametrize("operator", [None, {}, {"z": 0.9}])
def test_entry_moves_no_output(make, form, u, operator):
    law, seen = make(form), sample(u, cascade=operator is None, setpoints=operator)
    assert repeat(law, law.start(seen), seen, 1)[1] == approx(u, abs=1e-12)


@pytest.mark.parametrize("form", PRIMARIES)
def test_opening_and_closing_in_mid_transient_move_no_output(make, form):
    law = make(form)
    state, u = repeat(law, law.start_nominal(sample()), sample(y=0.6), 3)
    state, opened = repeat(law, state, sample(u, cascade=False, y=0.65, z=0.55), 1)
    assert opened == approx(u, abs=1e-12)
    state, u = repeat(law, state, sample(u, cascade=False, setpoints={"z": 0.7}), 100)
    assert u == approx(0.5 + 2 * (0.7 - 0.5), abs=1e-4)
    state, closed = repeat(law, state, sample(u, y=0.9), 1)
    assert closed == approx(u, abs=1e-12)
    if "integral" in law.gains.primary.terms:
        assert law.inner_setpoints(state) == {"z": approx(0.7)}


def test_the_inner_setpoint_is_the_operators_only_while_the_cascade_is_open(make):
    law = make()
    assert law.open_setpoints(law.options()) == ()
    (signal,) = law.open_setpoints({"cascade": False})
    assert (signal.name, signal.unit, signal.low, signal.high) == ("z", "m", 0, 1.55)


@pytest.mark.parametrize("cascade", [True, False])
@pytest.mark.parametrize(("w", "ceiling"), [(0.5, 1.25), (1.1, 1.4), (1.5, 1.55)])
def test_the_ceiling_follows_its_measurement(make, cascade, w, ceiling):
    law, seen = make(), sample(cascade=cascade, setpoints={"z": 1.55}, y=0, z=1.2, w=w)
    state, _ = repeat(law, law.start(seen), seen, 50)
    assert law.inner_setpoints(state) == {"z": approx(ceiling)}


@pytest.mark.parametrize(("limit", "z"), [("inner", 1.0), ("output", 0.5)])
def test_a_long_wait_at_either_limit_winds_up_no_more_than_a_short_one(make, limit, z):
    law = make(header={"outputs": {"u": [0, 0.8 if limit == "output" else 2]}})
    starved = sample(y=0.7, z=z)

    def samples_to_leave(wait):
        state, stuck = repeat(law, law.start_nominal(starved), starved, wait)
        assert (law.inner_setpoints(state)["z"] == 1.25) == (limit == "inner")
        moves = (repeat(law, state, sample(y=0.9, z=z), n)[1] for n in range(1, 20))
        return next(n for n, u in enumerate(moves) if u < stuck)

    assert samples_to_leave(1000) == samples_to_leave(250) < 10


def test_rules_report_an_input_that_is_not_finite(make):
    law = make("fuzzy-pi")
    with pytest.raises(LawError, match="not finite"):
        law.step(law.start(sample()), sample(y=math.nan))


def test_the_computed_ceiling_parks_the_plant_on_its_peak(make):
    law = make(ceiling={"measurement": "w", "parameter": "top", "at": [1.2, 0.8, 1.5]})
    assert law.gains.ceiling.at == (0.8, 1.2, 1.5)
    assert law.gains.ceiling.values == approx([0.95, 1.55, 2.0], abs=1e-3)


def test_the_ceiling_is_lowered_while_the_plant_stays_past_its_peak(make):
    law = make(ceiling={"measurement": "w", "parameter": "top", "at": [1], "trim_s": 10})
    past, short = sample(y=0, z=1.1), sample(y=0, z=0.9)
    state = law.start(past)
    for seen, samples, ceiling in (
        (past, 20, 1.25),
        (past, 40, 1.05),
        (short, 21, 1.14),
        (short, 100, 1.25),
        (past, 1000, 0),
    ):
        state, _ = repeat(law, state, seen, samples)
        assert state.inner_setpoint == approx(ceiling, abs=0.006)


def test_a_cascade_without_a_model_loads_and_claims_nothing(make):
    assert make(header={"model": None}).design.certificate.claim == "none"


def test_gains_that_fail_the_hold_test_are_kept_only_as_a_study(make):
    wild = {"primary": {"linear": {"kp": 0.1, "ki": 5, "bias": 0.5}}, "hold_test": HOLD_TEST}
    with pytest.raises(
        CheckFailedError, match=r"hold test fails with a ripple of .*`study = true`"
    ):
        make(**wild)
    certificate = make(header={"study": True}, **wild).design.certificate
    assert (certificate.claim, "hold test fails" in certificate.statement) == ("none", True)


def test_an_offset_may_be_tolerated_but_a_latched_loop_fails_without_any_ripple(make):
    tolerant = HOLD_TEST | {"max_error": 0.3}
    assert make("p", hold_test=tolerant).verify()["recorded_error"] > HOLD_TEST["max_error"]
    with pytest.raises(CheckFailedError, match=r"ripple of \S+e-\d+ .* error of 0\.8 "):
        make("p", hold_test=tolerant, secondary={"gain": -2, "bias": 0})


def test_an_error_that_the_integral_has_not_removed_fails_the_hold_test(make):
    slow = {"linear": {"kp": 1, "ki": 1e-4, "bias": 0.5}}
    with pytest.raises(CheckFailedError, match="and an error of"):
        make(primary=slow, hold_test=HOLD_TEST)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"kp": 0.5', '"kp": 0.51'),
        ('"gain": 2.0', '"gain": 3'),
        ("1.55", "1.6"),
        ('"sample_time_s": 0.5', '"sample_time_s": 5'),
        ('"top": 1.0', '"top": 1.1'),
        ('"u": [0.0, 2.0]', '"u": [0.0, 1.0]'),
    ],
)
def test_an_edited_design_is_refused_unless_it_claims_nothing(make, folder, old, new):
    text = make(hold_test=HOLD_TEST).design.to_json()
    reformatted = parse(Design, json.loads(text.replace('"gain": 2.0', '"gain": 2')))
    assert build_law(reformatted, folder).findings["recorded_ripple"] < 0.01
    edited = text.replace(old, new)
    with pytest.raises(CheckFailedError, match="not those that passed the hold test"):
        build_law(parse(Design, json.loads(edited)), folder)
    unclaimed = parse(Design, json.loads(edited.replace("simulation_only", "none")))
    assert build_law(unclaimed, folder).findings == {}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inner": "y"}, "inner: 'y' must be in the design's `measurements`"),
        ({"header": {"measurements": ["z"]}}, "ceiling.measurement: 'w' must be"),
        ({"header": {"setpoints": {"y": [0, 1], "w": [0, 1]}}}, "one set-point and one output"),
        ({"primary": {}}, "either `linear` or `fuzzy`"),
        ({"primary": {"fuzzy": RULES | {"inputs": RULES["inputs"][::-1]}}}, "in that order"),
        ({"secondary": {"gain": 0, "bias": 0}}, "must not be 0"),
        ({"secondary": {"gain": 1, "bias": 0, "fuzzy": RULES}}, "one input, named error"),
        ({"secondary": {"gain": -1, "bias": 0, **PRIMARIES["fuzzy-p"]}}, "sign of the rules"),
        ({"ceiling": GIVEN_CEILING | {"at": [2, 1]}}, "must rise"),
        ({"ceiling": GIVEN_CEILING | {"trim_s": 10}}, "trim_s: needs `parameter`"),
        ({"ceiling": GIVEN_CEILING | {"values": [1]}}, "needs 2 numbers"),
        ({"ceiling": GIVEN_CEILING | {"values": [1, 3]}}, "within inner_range"),
        ({"ceiling": {"measurement": "w", "parameter": "tip", "at": [1]}}, "did you mean 'top'"),
        ({"hold_test": HOLD_TEST | {"start": "cold"}}, "hold_test: unknown start 'cold'"),
        ({"hold_test": HOLD_TEST | {"parameters": {"top": [9]}}}, "top = 9.0 is outside"),
        ({"hold_test": HOLD_TEST | {"window_s": 0.5}}, "hold_test: window_s: must be longer"),
        ({"hold_test": HOLD_TEST | {"setpoints": [0.7, 0.8]}}, "must reach both ends"),
        ({"search": SEARCH | {"ripple": GRID | {"window_s": 0.1}}}, "ripple: window_s: must be"),
        ({"hold_test": HOLD_TEST | {"duration_s": 1e9}}, "at most 100,000 samples"),
        ({"hold_test": HOLD_TEST, "header": {"model": "hill:ScalarHill"}}, "accept a batch"),
        ({"hold_test": HOLD_TEST, "header": {"model": None}}, "needs one"),
        ({"search": SEARCH | {"parents": 7}}, "must not exceed the 6 candidates"),
        ({"search": SEARCH, "header": {"origin": "Given."}}, "says that the gains are given"),
    ],
)
def test_bad_settings_are_refused_by_name(make, changes, message):
    with pytest.raises(BadInputError, match=message):
        make(**changes)


def cost(law):
    return search.costs(law.design, law.model, parse(Search, SEARCH), [law.gains])[0]


def test_each_stage_of_the_search_lowers_the_cost(make, monkeypatch):
    monkeypatch.setattr(search, "cpu_count", lambda: 1)
    start, stages = {"linear": SEARCH["start"]}, []
    linear = make(primary=start, search=SEARCH)
    rules = make("fuzzy-pi-t2", search=SEARCH, progress=lambda *told: stages.append(told))
    assert cost(rules) < cost(linear) < cost(make(primary=start))
    assert linear.gains.primary.terms == ("error", "integral")
    assert stages[-4:] == [("Rules", done, 4) for done in (1, 2, 3, 4)]
    table = np.array(rules.gains.primary.fuzzy.consequents)
    assert (np.clip(table, [0, 0.01, 0], [5, 2, 1]) == table).all()


def test_a_failed_hold_test_repeats_the_search_and_then_gives_up(make, monkeypatch):
    monkeypatch.setattr(search, "cpu_count", lambda: 1)
    stages = set()
    with pytest.raises(CheckFailedError, match="hold test fails"):
        make(
            "fuzzy-pi",
            search=SEARCH | {"attempts": 2, "generations": 1, "linear_evaluations": 1},
            hold_test=HOLD_TEST | {"max_ripple": 1e-15},
            progress=lambda stage, *_: stages.add(stage),
        )
    assert stages == {"Linear primary", "Rules", "Rules, attempt 2", "Hold test"}


@pytest.mark.system
def test_the_result_depends_on_the_seed_and_not_on_the_cores(make, monkeypatch):
    def gains(cores, seed):
        monkeypatch.setattr(search, "cpu_count", lambda: cores)
        return make("fuzzy-pi-t2", search=SEARCH | {"seed": seed}).gains

    assert gains(cores=2, seed=1) == gains(cores=1, seed=1) != gains(cores=1, seed=2)
