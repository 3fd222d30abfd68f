import numpy as np
import pytest

from controller_service.identification.experiment import Experiment
from controller_service.identification.grey_box import fit_parameters
from reactor_core.models.analysis import steady_state
from reactor_core.plants.vdv_isothermal import VanDeVusse


@pytest.mark.reference
@pytest.mark.parametrize("latency_s", [0.0, 1.2])
def test_the_intervals_hold_when_inputs_act_after_their_rows(latency_s):
    plant, inputs = VanDeVusse(), np.repeat([0.57, 0.3, 0.7], [10, 70, 70])[:, None]
    run, outputs = plant.simulation(steady_state(plant, inputs[0]), inputs[0]), []
    for last, now in zip([inputs[0], *inputs], inputs, strict=False):
        outputs.append(run.outputs()[0])
        if latency_s:
            run.advance(last, latency_s)
        run.advance(now, 2 - latency_s)
    noise = np.random.default_rng(0).normal(0, 3e-4, len(outputs))
    record = Experiment(2.0 * np.arange(len(outputs)), {"d": inputs[:, 0]}, outputs + noise)
    fit = fit_parameters(VanDeVusse(k1=1.1, k3=0.25), ["k1", "k3"], {"cB": record})
    for name, (low, high) in fit.intervals.items():
        assert low < getattr(plant, name) < high < 1.05 * low
