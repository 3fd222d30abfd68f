import numpy as np
import pytest

from controller_service.identification.experiment import Experiment
from controller_service.identification.grey_box import fit_parameters
from reactor_core.errors import NoLinearizationError
from reactor_core.models.analysis import steady_state
from reactor_core.plants.vdv_isothermal import VanDeVusse
from reactorloop import Plant, Signal, parameter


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


class Batch(Plant):
    has_steady_state, max_step_s = False, 1.0
    states = measurements = (Signal("a", "", 0, 2, 1),)
    inputs = (Signal("u", "", 0, 2, 1),)
    k: float = parameter(0.03, "1/s", 0, 1)

    def rhs(self, x, u):
        return -self.k * u * x

    def outputs(self, x):
        return x


class Opaque(Batch):
    has_steady_state = True

    def rhs(self, x, u):
        raise NoLinearizationError("it hides its equations")


def decay(charge):
    time_s = np.arange(40.0)
    noise = np.random.default_rng(0).normal(0, 1e-3, len(time_s))
    return {"a": Experiment(time_s, {"u": np.ones(40)}, charge * np.exp(-0.05 * time_s) + noise)}


@pytest.mark.parametrize(
    ("charge", "start"),
    [(1, {}), (1.5, {"batch_start": np.array([1.5])}), (1.5, {"at_rest": False})],
)
def test_a_batch_is_fitted_from_its_start(charge, start):
    fit = fit_parameters(Batch(), ["k"], decay(charge), **start)
    assert fit.values["k"] == pytest.approx(0.05, rel=0.01)


@pytest.mark.parametrize("at_rest", [True, False])
def test_a_model_that_hides_its_equations_says_so(at_rest):
    with pytest.raises(NoLinearizationError, match="hides its equations"):
        fit_parameters(Opaque(), ["k"], decay(1), at_rest)
