"""From a plant to the model that the law predicts with."""

import numpy as np

from controller_service.design import DesignHeader
from controller_service.laws.mpc.equations import ScaledEquations
from controller_service.laws.mpc.gains import MpcGains
from controller_service.laws.mpc.grid import HorizonGrid
from controller_service.laws.mpc.linear import LinearModel
from controller_service.laws.mpc.model import PredictionModel, disturbances
from controller_service.laws.mpc.nonlinear import NonlinearModel
from controller_service.laws.mpc.scales import SignalScales
from reactor_core.errors import BadInputError
from reactor_core.models.analysis import reaching
from reactor_core.plant import Linearization, Plant


def prediction_model(design: DesignHeader, gains: MpcGains, plant: Plant) -> PredictionModel:
    grid = HorizonGrid(gains.intervals, gains.horizon_s, design.sample_time_s)
    scales = SignalScales(design, plant, plant.measured_disturbances())
    if not plant.has_hidden_state():
        return NonlinearModel(ScaledEquations(plant, scales, gains.adapt), gains, grid)
    if gains.adapt:
        raise BadInputError("adapt: needs a class with a `rhs`, or an FMU with equations")
    system = _scaled(plant, scales, gains.delay_samples * design.sample_time_s)
    if not plant.is_linear:  # one linearization would stand for points that it is not true of
        raise BadInputError(
            "this law needs a model that is linear, or whose `rhs` has its whole state; design on "
            'a class without a `simulation` of its own, or use law = "pid"'
        )
    return LinearModel(system, disturbances(system, gains.disturbance), scales, grid)


def _scaled(plant: Plant, scales: SignalScales, command_delay_s: float) -> Linearization:
    """Without the states that no measurement of the design depends on."""
    A, B, C, D, sources, delays_s, time_unit_s = plant.feedforward_linearization(scales.sensed)
    C, D = (each[scales.rows] / scales.y_unit[:, None] for each in (C, D))
    units = np.append(scales.u_span, np.ones(len(scales.sensed)))[list(sources)]
    kept = reaching(A, C).any(axis=0)
    delays = np.add(delays_s, command_delay_s * np.less(sources, len(scales.outputs)))
    A, B = A[np.ix_(kept, kept)] / time_unit_s, B[kept] * units / time_unit_s
    return Linearization(A, B, C[:, kept], D * units, sources, tuple(delays.tolist()))
