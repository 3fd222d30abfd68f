import json

import numpy as np
import pytest

from reactor_core.errors import CheckFailedError
from reactor_core.models.trimming import trim
from reactorloop import Plant, Signal, contracts
from tests.support.cli import cli


class Level(Plant):
    states = measurements = (Signal("h", "m", 0, 4, 1),)
    inputs = (Signal("q", "", 0, 2, 1),)

    def rhs(self, x, u):
        return (u - 1) / 500

    def outputs(self, x):
        return x


def trimmed(rig, *settings):
    outcome = cli("trim", rig, *(part for each in settings for part in ("--set", each)), "--json")
    assert outcome.status == 0, outcome.err
    return json.loads(outcome.out)


def edit(file, old, new):
    text = file.read_text(encoding="utf-8")
    assert old in text
    file.write_text(text.replace(old, new), encoding="utf-8")


@pytest.fixture
def heater(tmp_path):
    cli("init", "examples/own-plant", tmp_path)
    return tmp_path


def test_a_measurement_is_held_at_an_unstable_state():
    found, k = trimmed("examples/cstr", "T=355", "UA=2"), 7.2e10 * np.exp(-8750 / 355)
    assert found["states"] == pytest.approx({"cA": 1 / (1 + k), "T": 355})
    assert found["inputs"] == pytest.approx({"Tc": 355 - (209.2 * k / (1 + k) - 5) / 2})
    assert (found["measurements"], found["stable"]) == (pytest.approx({"T": 355}), False)


@pytest.mark.system
def test_an_input_may_have_several_steady_states_or_only_a_distant_one():
    found = trimmed("examples/cstr", "Tc=300")
    listed = {round(each["states"]["T"], 1): each["stable"] for each in [found, *found["others"]]}
    assert list(listed.items()) == [(350.0, False), (369.7, False), (324.5, True)]
    assert trimmed("examples/cstr", "Tc=305")["states"]["T"] == pytest.approx(378.06, abs=0.01)


def test_a_transfer_model_is_trimmed_through_its_gains():
    nominal, moved = trimmed("examples/column"), trimmed("examples/column", "R=2")
    change = moved["measurements"]["xD"] - nominal["measurements"]["xD"]
    assert (change, moved["stable"]) == (pytest.approx(12.8 * (2 - nominal["inputs"]["R"])), True)


@pytest.mark.system
def test_an_integrator_rests_anywhere_but_only_in_balance():
    (anywhere,), (held,) = trim(Level(), {}), trim(Level(), {"h": 3})
    assert (anywhere.states, anywhere.stable) == ({"h": 1}, False)
    assert held.inputs == pytest.approx({"q": 1})
    with pytest.raises(CheckFailedError, match="no steady state was found"):
        trim(Level(), {"q": 1.001})


@pytest.mark.parametrize(
    ("rig", "settings", "status", "message"),
    [
        ("examples/cstr", ["T=350,5"], 2, "write NAME=VALUE"),
        ("examples/cstr", ["T=nan"], 2, "T = nan is outside 280 to 520"),
        ("examples/cstr", ["t=350"], 2, "did you mean 'T'"),
        ("examples/cstr", ["T=350", "T=351"], 2, "set twice"),
        ("examples/cstr", ["T=350", "Tc=300"], 2, "Set fewer"),
        ("exothermic", ["Tr=338"], 2, "Inputs left: qr, qc. Set more"),
        ("examples/own-plant", ["T=90"], 1, "takes P = 140, outside its range of 0 to 120"),
    ],
)
def test_a_refusal_names_its_cause(rig, settings, status, message):
    outcome = cli("trim", rig, "--set", *settings)
    assert (outcome.status, message in outcome.err) == (status, True), outcome.err


def test_check_prints_the_point_that_is_steady(heater):
    edit(heater / "heater.py", "nominal=60.0", "nominal=70.0")
    failure = next(contracts.check_rig(heater)).failure
    assert "the steady state is T = 55, Te = 72.5" in failure


def test_check_catches_a_step_that_keeps_state():
    calls = []

    class Remembering(Level):
        def step(self, x, u, dt_s):
            calls.append(u)
            return super().step(x, u + len(calls), dt_s)

    with pytest.raises(CheckFailedError, match="keep all memory in the state"):
        contracts.keeps_no_state_between_runs(Remembering())
    with pytest.raises(CheckFailedError, match="cannot be judged"):
        contracts.integrates_accurately(Remembering())


def test_a_batch_says_that_it_has_no_steady_state(heater):
    model, design = heater / "heater.py", heater / "designs/pi.toml"
    edit(model, "self.flow * (self.T0 - T) + heat", "1 + heat + abs(heat)")
    assert "has_steady_state = False" in cli("design", design).err
    edit(model, "    states =", "    has_steady_state = False\n    states =")
    assert "claim: none. Nothing has been checked" in cli("design", design).out
    assert next(contracts.check_rig(heater))[1:] == ("says that it has no steady state", None)
    assert "says that it has no steady state" in cli("trim", heater).err
    design.write_text(design.read_text().partition("[[")[0].replace('"pid"', '"robust_pi"'))
    assert "no steady state; give a PID or a cascade its gains" in cli("design", design).err
