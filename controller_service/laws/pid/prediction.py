"""What given gains will do to a linear process with one input and one measurement."""

from typing import NamedTuple

import numpy as np

from controller_service.laws.pid.law import PidLoop
from controller_service.laws.pid.loop_model import LoopModel, StepResponses, noise_gain, sample_path
from controller_service.toolbox.sampled import SampledPlant, peak_sensitivity, stability
from reactor_core.models.transfer.schema import TransferPath

_VISIBLE = 0.01


class Prediction(NamedTuple):
    """Of a stable loop, without limits or deadband."""

    ms: float
    noise_gain: float
    iae_setpoint: float
    iae_load: float
    responses: StepResponses
    """Until a little after both have settled."""


def predict(plant: SampledPlant, loop: PidLoop, sample_time_s: float) -> Prediction | None:
    """None if the loop is unstable."""
    controller = loop.linearized(sample_time_s)
    if not stability(plant, controller).is_stable:
        return None
    responses = LoopModel.of(plant, sample_time_s).step_responses(loop)
    transients = np.abs([series - series[-1] for series in responses[1:]])
    is_moving = (transients >= _VISIBLE * transients.max(axis=1, keepdims=True)).any(axis=0)
    shown = int(1.25 * np.flatnonzero(is_moving)[-1]) + 2
    return Prediction(
        peak_sensitivity(plant, controller),
        noise_gain(loop, sample_time_s),
        *responses.iae,
        StepResponses(*(series[:shown] for series in responses)),
    )


def predict_path(
    path: TransferPath, loop: PidLoop, sample_time_s: float, extra_delay_s: float | None = None
) -> Prediction | None:
    """With one sample of delay beyond the path's own, unless another is given."""
    delay_s = sample_time_s if extra_delay_s is None else extra_delay_s
    return predict(sample_path(path, sample_time_s, delay_s), loop, sample_time_s)
