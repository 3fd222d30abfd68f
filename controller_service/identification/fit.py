"""Fits a model with dead time to an experiment, or says why its data cannot support one."""

from dataclasses import dataclass

import numpy as np

from controller_service.identification.candidate import Candidate, Observations
from controller_service.identification.estimates import FittedPath, fitted_path
from controller_service.identification.experiment import Experiment
from controller_service.identification.refusals import (
    require_excitation,
    require_response,
    require_steady_gain,
)
from controller_service.identification.search import fit_candidates
from controller_service.identification.structures import StartKind, Structure
from reactor_core.errors import BadInputError
from reactor_core.numerics import Array

_INTEGRATOR_SCORE = 30


@dataclass(frozen=True)
class ModelFit:
    structure: Structure
    start: StartKind
    paths: tuple[FittedPath, ...]
    """In the order of the inputs."""
    baseline: float
    """The output at the start of the record, with the inputs as they were before it."""
    drift_per_s: float
    """Of the output, with the inputs as they were."""
    time_s: Array
    """Of the rows that were used."""
    measured: Array
    fitted: Array

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean((self.measured - self.fitted) ** 2)))


def fit_model(
    experiment: Experiment,
    *,
    structure: Structure | None = None,
    start: StartKind | None = None,
    steady_gain: bool = True,
) -> ModelFit:
    """Raises `UnusableDataError`. The structure and the start are chosen, unless they are given.

    Without `steady_gain` the output need not have settled, as in a relay experiment. Such a model
    serves for tuning alone, and is judged by its paths' `uncertainty`.
    """
    wanted = [
        (kind, begin)
        for kind in Structure
        for begin in kind.starts
        if structure in (None, kind) and start in (None, begin)
    ]
    if structure is not None and not wanted:
        raise BadInputError(f"the start of {structure} is {' or '.join(structure.starts)}")
    require_excitation(experiment)
    rows = Observations.of(experiment)
    candidates = fit_candidates(rows, wanted)
    winner = _choose(candidates)
    require_response(winner)
    if steady_gain:
        require_steady_gain(winner)
    offset, *others = rows.deviation * winner.coefficients[len(winner.forced_columns()) :]
    measured = experiment.output[experiment.used]
    return ModelFit(
        winner.structure,
        winner.start,
        tuple(fitted_path(winner, candidates, path) for path in range(len(experiment.inputs))),
        baseline=float(rows.mean + offset),
        drift_per_s=float(others[0]) if winner.drifts else 0.0,
        time_s=rows.time_s,
        measured=measured,
        fitted=measured - rows.deviation * winner.residual(),
    )


def _choose(candidates: list[Candidate]) -> Candidate:
    """The best, unless its lag outlasts the record and an integrator does nearly as well."""
    best = _with_a_credible_start(candidates)
    experiment = best.observations.experiment
    if any(
        best.structure.time_constant_s(shape) > experiment.response_s(name)
        for name, shape in zip(experiment.inputs, best.shapes, strict=True)
    ):
        for candidate in candidates:
            if candidate.structure.integrating and candidate.score < best.score + _INTEGRATOR_SCORE:
                return candidate
    return best


def _with_a_credible_start(candidates: list[Candidate]) -> Candidate:
    """A start other than rest must also fit better without weights, in the same structure.

    In a clean record the structure's misfit passes for slow noise, and can buy a false drift.
    """
    best = candidates[0]
    alike = (each for each in candidates if each.structure is best.structure)
    at_rest = next((each for each in alike if each.start is StartKind.REST), best)
    if at_rest is best:
        return best
    return best if np.sum(best.residual() ** 2) < at_rest.unweighted.squares else at_rest
