"""A jacketed tank is slow, so its primary has a small ki, and the jacket is long at its limit."""

import numpy as np
import pytest

from controller_service.design import Specification
from controller_service.designs.synthesis import synthesize
from controller_service.law import Sample
from controller_service.rig import load_loops
from reactorloop import contracts

TANK = """
import numpy as np
from reactorloop import Plant, Signal

class Tank(Plant):
    max_step_s = 10
    states = measurements = (Signal("T", "°C", 0, 120, 20), Signal("Tj", "°C", 0, 150, 20))
    inputs = (Signal("u", "%", -100, 100, 0),)

    def rhs(self, x, u):
        return np.array([(x[1] - x[0]) / 900, (x[0] - x[1]) / 300 + (20 + u[0] - x[1]) / 100])

    def outputs(self, x):
        return x
"""
LOOP = """
[[loops]]
name = "tank"
model = "tank:Tank"
design = "cascade"
hold_limit_s = 30
setpoints = { T = { low = 30, high = 80, start = 50 } }
safe_outputs = { u = 0 }
"""


def cascade(rig, inner_range=(5, 95), **secondary):
    (rig / "tank.py").write_text(TANK, encoding="utf-8")
    (rig / "controller.toml").write_text(LOOP)
    (rig / "designs").mkdir()
    specification = Specification(
        law="cascade",
        sample_time_s=10,
        model="tank:Tank",
        setpoints={"T": (30, 80)},
        outputs={"u": (-100, 100)},
        measurements=("Tj",),
        synthesis={
            "inner": "Tj",
            "inner_range": inner_range,
            "rate_filter_s": 1,
            "tracking_s": 100,
            "transfer_s": 30,
            "primary": {"linear": {"kp": 3, "ki": 3 / 900, "bias": 20}},
            "secondary": {"gain": 4, "bias": 0, **secondary},
        },
    )
    (rig / "designs/cascade.json").write_text(synthesize(specification, rig).design.to_json())
    (loop,) = load_loops(rig)
    return loop.designs["cascade"].law, loop


@pytest.mark.parametrize("settings", [{}, {"ti_s": 100}, {"inner_range": (60, 95)}], ids=str)
def test_it_does_not_wind_up(tmp_path, settings):
    contracts.leaves_saturation(*cascade(tmp_path, **settings))


@pytest.mark.parametrize(("secondary", "jacket"), [({}, 52), ({"ti_s": 100}, 60)])
def test_integral_action_takes_the_jacket_to_its_setpoint(tmp_path, secondary, jacket):
    law, loop = cascade(tmp_path, **secondary)
    contracts.starts_without_a_bump(law, loop)
    x, outputs, state = np.array([20.0, 20.0]), {"u": 0.0}, None
    for _ in range(1200):
        measured = dict(zip(("T", "Tj"), x, strict=True))
        sample = Sample({"T": 50, "Tj": 60}, measured, {}, outputs, {"cascade": False})
        state, outputs = law.step(state or law.start(sample), sample)
        x = law.model.advance(x, np.array([outputs["u"]]), 10)
    assert x[1] == pytest.approx(jacket, abs=0.01)  # without it, Tj − 20 = 4 (60 − Tj)
