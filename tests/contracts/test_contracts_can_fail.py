import random

import pytest

from controller_service.laws.pid.law import Pid
from reactor_core.errors import CheckFailedError
from reactor_core.plants.vdv_isothermal import VanDeVusse
from reactorloop import contracts
from tests.support.loops import loop_setup, with_law


class TextbookPi(Pid):
    """Positional, with no care for the entry and no anti-windup."""

    def start(self, sample):
        return sample.outputs["d"]

    def step(self, integral, sample):
        error = sample.setpoints["cB"] - sample.measurements["cB"]
        return integral + 0.012 * error, {"d": integral + error}


class Dithering(Pid):
    def step(self, state, sample):
        return state, {"d": random.random()}


class LongSteps(VanDeVusse):
    max_step_s = 60.0


@pytest.mark.parametrize(
    ("law", "contract", "message"),
    [
        (TextbookPi, contracts.starts_without_a_bump, "d jumps by"),
        (TextbookPi, contracts.leaves_saturation, "winds up"),
        (Dithering, contracts.is_deterministic, "two steps from one state differ"),
    ],
)
def test_a_flawed_law_is_caught(law, contract, message):
    setup = with_law(loop_setup(), law)
    with pytest.raises(CheckFailedError, match=message):
        contract(setup.designs["own"].law, setup)


@pytest.mark.parametrize(
    ("plant", "contract", "message"),
    [
        (VanDeVusse(cA0=9.9), contracts.is_steady_at_its_nominal_point, "drifts"),
        (LongSteps(), contracts.integrates_accurately, "max_step_s is too long"),
    ],
)
def test_a_flawed_plant_is_caught(plant, contract, message):
    with pytest.raises(CheckFailedError, match=message):
        contract(plant)
