"""What a plant may declare, as a class or in a file."""

import numpy as np
import pytest

from reactor_core.errors import BadInputError
from reactor_core.models.building import build_plant
from tests.support.transfer import SIGNAL, fresh_run, plant_of

TANKS = """
import numpy as np
from reactorloop import Plant, Signal

class Tanks(Plant):
    inputs = (Signal("feed", "", 0, 2, 1),)
    count: int = 2

    @property
    def states(self):
        return tuple(Signal(f"c{n}", "", 0, 2, 1) for n in range(self.count))

    measurements = property(lambda self: self.states[-1:])
    max_step_s = property(lambda self: 0.1 / self.count)

    def rhs(self, x, u):
        return self.count * (np.append(u, x[:-1]) - x)

    def outputs(self, x):
        return x[-1:]
"""


def test_signals_and_step_may_depend_on_a_field(tmp_path):
    (tmp_path / "tanks.py").write_text(TANKS)
    plant = build_plant("tanks:Tanks", {"count": 3}, tmp_path)
    assert [signal.name for signal in plant.measurements] == ["c2"]
    run = fresh_run(plant)
    run.advance(np.array([2.0]), 1)
    assert run.outputs() == pytest.approx([2 - 8.5 * np.exp(-3)], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("step", "'step' is reserved"),
        ("_d", "'_d' is reserved"),
        ("y", "two signals have the name y"),
        ("u_y_gain", "two signals have the name u_y_gain"),
        ("feed flow", "disturbances: signal name 'feed flow' must be letters"),
    ],
)
def test_a_name_that_a_disturbance_cannot_have_is_refused(name, words):
    with pytest.raises(BadInputError, match=words):
        plant_of({"gain": 1}, disturbances={name: SIGNAL})
