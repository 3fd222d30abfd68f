"""A plant whose answers can be worked out in the head: the level is the integral of the flow."""

from pathlib import Path

import numpy as np
from pydantic import model_validator

from plant_emulator.config import PlantConfig, set_up_plant
from reactor_core.files import parse
from reactor_core.plant import Plant, parameter
from reactor_core.signals import Signal

LEVEL = Signal("level", "m", -100.0, 100.0, 0.0, "Height above the mark")


class Tank(Plant):
    max_step_s = 0.125
    states = measurements = (LEVEL,)
    inputs = (Signal("flow", "m/s", -5.0, 5.0, 0.0), Signal("stirrer", "1/s", 0.0, 9.0, 1.0))
    profiles = (Signal("depth", "m", -100.0, 100.0, 0.0),)

    gain: float = parameter(1.0, "", 0.0, 10.0)
    leak: float = parameter(0.0, "1/s", 0.0, 1.0)
    defect: float = parameter(0.0, "", 0.0, 3.0, "1 raises, 2 overflows, 3 spoils the output")
    tilt: float = parameter(0.5, "", 0.1 * 3, 2 / 3, "No effect; no Float equals its limits")

    @model_validator(mode="after")
    def _is_consistent(self):
        if self.leak > self.gain:
            raise ValueError("leak must not exceed gain")
        return self

    def rhs(self, x, u):
        if self.defect == 1:
            raise KeyError("no such rate")
        return self.gain * u[:1] - self.leak * x + (np.inf if self.defect == 2 else 0.0)

    def outputs(self, x):
        return x + np.nan if self.defect == 3 else x

    def profile_values(self, x):
        return {"depth": x * [1.0, 0.5, 0.0]}


def tank_setup(**changes):
    keys = {"model": "tank:Tank", "safe_inputs": {"flow": -1, "stirrer": 0}, "watchdog_s": 10}
    return set_up_plant(parse(PlantConfig, keys | changes), Path(__file__).parent)
