"""A PID's tuning is given. With a model, its stability is certified; without one, nothing is."""

from controller_service.design import GIVEN, NO_CERTIFICATE, Certificate
from controller_service.designs.synthesis import Solution, SynthesisProblem
from controller_service.laws.pid.law import PidGains

_LOCAL_STABILITY = Certificate(
    claim="sampled_local_stability",
    statement=(
        "The sampled loop, linearized on the nominal model, is stable on a grid over the valid "
        "set-points, with and without one sample of delay. Saturation and large steps are not "
        "covered."
    ),
)


def synthesize(problem: SynthesisProblem) -> Solution:
    certificate = NO_CERTIFICATE if problem.model is None else _LOCAL_STABILITY
    return Solution(problem.settings(PidGains), certificate, GIVEN)
