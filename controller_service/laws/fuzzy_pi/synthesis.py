"""From step tests to a decoupler, and from square waves to trained rule tables."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from controller_service.design import GIVEN, NO_CERTIFICATE, Specification
from controller_service.designs.synthesis import Solution, SynthesisProblem
from controller_service.laws.fuzzy_pi.certificate import LOCAL_STABILITY
from controller_service.laws.fuzzy_pi.gains import (
    MOST_LOOPS,
    FuzzyLoop,
    FuzzyPiGains,
    LoopTuning,
    RuleTable,
)
from controller_service.laws.fuzzy_pi.interaction import (
    analyse,
    require_regular,
    settle,
    step_tests,
)
from controller_service.laws.fuzzy_pi.training import Training, train
from reactor_core.errors import BadInputError, CheckFailedError, located
from reactor_core.files import Matrix, Number, Positive, Schema
from reactor_core.models.analysis import OperatingPoint
from reactor_core.numerics import Array


class FuzzyPiSettings(Schema):
    steps: dict[str, Number] | None = None
    """The size of each input's step test."""
    gain_matrix: Matrix | None = None
    """In place of step tests; a row for each set-point and a column for each output."""
    pairing: dict[str, str] | None = None
    """By default the one whose relative gains are nearest to 1."""
    decoupler: Matrix | None = None
    """By default the one that makes the gain matrix diagonal."""
    rules: RuleTable
    """The table that every loop starts from."""
    loops: tuple[LoopTuning, ...] = Field(min_length=1, max_length=MOST_LOOPS)
    filter_s: Positive | None = None
    training: Training | None = None

    @model_validator(mode="after")
    def _has_one_source_of_square_matrices(self) -> Self:
        if (self.steps is None) == (self.gain_matrix is None):
            raise ValueError("needs either `steps` or `gain_matrix`")
        size = len(self.loops)
        for key, matrix in (("gain_matrix", self.gain_matrix), ("decoupler", self.decoupler)):
            if matrix is not None and [len(row) for row in matrix] != [size] * size:
                raise ValueError(f"{key}: needs {size} rows of {size} numbers")
        return self


def synthesize(problem: SynthesisProblem) -> Solution:
    settings, specification = problem.settings(FuzzyPiSettings), problem.specification
    with located("synthesis"):
        _require_square(settings, specification)
        gain_matrix = _gain_matrix(problem, settings)
        interaction = analyse(gain_matrix, specification, settings.pairing)
        decoupler = settings.decoupler or interaction.ideal_decoupler
        require_regular(np.array(decoupler), "decoupler")
        _require_negative_feedback(settings, gain_matrix @ np.array(decoupler))
    loops = tuple(FuzzyLoop(**dict(tuning), rules=settings.rules) for tuning in settings.loops)
    gains = FuzzyPiGains(loops=loops, decoupler=decoupler, interaction=interaction)
    origin = GIVEN if settings.decoupler else f"{GIVEN} The decoupler is computed."
    if settings.training is not None:
        origin += " The rule tables are then trained by `reactorloop design`."
        with located("synthesis: training"):
            gains = train(problem, gains, settings.training, _at_rest(problem))
    # Only now, since training has no noise to smooth.
    gains = gains.model_copy(update={"filter_s": settings.filter_s})
    return Solution(gains, NO_CERTIFICATE if problem.model is None else LOCAL_STABILITY, origin)


def _at_rest(problem: SynthesisProblem) -> OperatingPoint:
    """The nominal state is at rest only for the model's default parameters."""
    model = problem.require_model()
    nominal = OperatingPoint(model.nominal_state(), model.nominal_input())
    return settle(model, nominal, problem.specification.sample_time_s)


def _gain_matrix(problem: SynthesisProblem, settings: FuzzyPiSettings) -> Array:
    if settings.steps is None:
        return np.array(settings.gain_matrix)
    with located("steps"):
        model = problem.require_model()
        return step_tests(model, _at_rest(problem), settings.steps, problem.specification)


def _require_square(settings: FuzzyPiSettings, specification: Specification) -> None:
    names = [loop.measurement for loop in settings.loops]
    if names != list(specification.setpoints) or len(names) != len(specification.outputs):
        raise BadInputError(
            "loops: need one for each set-point, in its order, and as many outputs: "
            + ", ".join(specification.setpoints)
        )


def _require_negative_feedback(settings: FuzzyPiSettings, decoupled: Array) -> None:
    for loop, gain in zip(settings.loops, np.diag(decoupled).tolist(), strict=True):
        if not loop.move_scale * gain > 0:
            raise CheckFailedError(
                f"the loop of {loop.measurement} has the process gain {gain:.4g}, so its "
                f"move_scale needs that sign, and cannot be {loop.move_scale:g}"
            )
