"""What a design claims, and the check of its Lyapunov matrices by eigenvalues."""

import numpy as np

from controller_service.design import Certificate, Claim
from controller_service.law import Findings
from controller_service.laws.takagi_sugeno.gains import (
    LyapunovEvidence,
    RuleStructure,
    TakagiSugenoGains,
)
from controller_service.laws.takagi_sugeno.matrices import rests_at_the_origin
from controller_service.laws.takagi_sugeno.rules import RuleModel
from controller_service.toolbox.matrices import decay_rate

_LYAPUNOV = {
    "guaranteed_cost": (
        "A common Lyapunov matrix P shows that the continuous, unsaturated loop converges to a "
        "constant set-point, with exact states and nominal parameters, while it stays inside the "
        "box of the premises. Q shows the same of the observer's error."
    ),
    "sector": (
        "The common Lyapunov matrices P and Q are about the rule model, not about the loop at a "
        "set-point: the rules describe motion about {centre}, and the observer's premises are "
        "taken as known."
    ),
}
_LAG = "P does not cover the lag on the output."
_SAMPLED = (
    "The whole sampled loop, linearized on the nominal model, is stable on a grid over the valid "
    "set-points, with and without one sample of delay. Saturation is not covered."
)


def supported_claim(structure: RuleStructure) -> Claim:
    return "sampled_local_stability" if structure.lag_s else "common_lyapunov"


def certify(rules: RuleModel, evidence: LyapunovEvidence) -> Certificate:
    structure = rules.structure
    centre = "the origin" if rests_at_the_origin(rules.model) else "the middle set-point"
    lyapunov = _LYAPUNOV[structure.form].format(centre=centre)
    sentences = [_SAMPLED, lyapunov, _LAG] if structure.lag_s else [lyapunov, _SAMPLED]
    return Certificate(
        claim=supported_claim(structure),
        statement=" ".join(sentences),
        evidence=evidence.model_dump(mode="json"),
    )


def check_lyapunov(
    rules: RuleModel, gains: TakagiSugenoGains, evidence: LyapunovEvidence
) -> Findings:
    """The decay rates that P and Q prove for these gains, per time unit of the model."""
    A, B = rules.augmented()
    K = np.array(gains.feedback)[:, None, :]
    i, j = np.triu_indices(len(A))
    pairs = (A[i] - B[i] @ K[j] + A[j] - B[j] @ K[i]) / 2
    L = np.array(gains.observer)[rules.observer_rules(), :, None]
    errors = rules.corners[:, :, :-1] - L @ rules.C
    return {
        "decay_rate": decay_rate("P", evidence.P, pairs, "the feedback gains"),
        "observer_decay_rate": decay_rate("Q", evidence.Q, errors, "the observer gains"),
    }
