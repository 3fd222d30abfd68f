"""Offline training: the law itself, learning, in closed loop with the nominal model.

Training needs no modes, sensors or trace. On `vdv-jacketed/fuzzy-pi`, a sample takes 2.7 times less
CPU time than in a `Loop` with its emulator.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from controller_service.designs.synthesis import SynthesisProblem
from controller_service.law import Sample
from controller_service.laws.fuzzy_pi.gains import FuzzyPiGains, RuleTable
from controller_service.laws.fuzzy_pi.law import LEARNING, FuzzyPi
from reactor_core.errors import BadInputError, CheckFailedError, require_known
from reactor_core.files import Count, Positive, Schema
from reactor_core.models.analysis import OperatingPoint
from reactor_core.plant import Plant
from reactor_core.signals import Values, by_name

_MOST_SAMPLES = 1_000_000


class Training(Schema):
    """A square wave on one set-point at a time. Learning does not converge; it is cut off."""

    amplitudes: dict[str, Positive] = Field(min_length=1)
    """Of the loops to train, in the order of their training."""
    period_s: Positive
    periods: Annotated[Count, Field(ge=1)]


def train(
    problem: SynthesisProblem, gains: FuzzyPiGains, training: Training, rest: OperatingPoint
) -> FuzzyPiGains:
    """Each run starts at rest, with all loops closed and the tables that earlier runs left."""
    specification = problem.specification
    require_known("set-point", training.amplitudes, specification.setpoints)
    samples = training.period_s / specification.sample_time_s
    if not 2 <= samples <= _MOST_SAMPLES / training.periods:
        raise BadInputError(
            f"period_s: a period needs at least 2 samples, and a run at most {_MOST_SAMPLES}"
        )
    for name in training.amplitudes:
        rules = _train_loop(problem, gains, name, training, rest)
        loops = tuple(
            loop.model_copy(update={"rules": rules}) if loop.measurement == name else loop
            for loop in gains.loops
        )
        gains = gains.model_copy(update={"loops": loops})
    return gains


def _train_loop(
    problem: SynthesisProblem,
    gains: FuzzyPiGains,
    name: str,
    training: Training,
    rest: OperatingPoint,
) -> RuleTable:
    model = problem.require_model()
    law = _with_one_learner(problem, gains, name, model)
    dt_s, measured = law.design.sample_time_s, list(by_name(model.measurements))

    run = model.simulation(*rest)

    def measure() -> dict[str, float]:
        return dict(zip(measured, run.outputs().tolist(), strict=True))

    at_rest, amplitude = measure(), training.amplitudes[name]
    low, high = law.design.setpoints[name]
    levels = (at_rest[name] + amplitude, at_rest[name] - amplitude)
    if not low <= levels[1] < levels[0] <= high:
        raise BadInputError(
            f"amplitudes: {name} = {at_rest[name]:g} ± {amplitude:g} leaves the design's "
            f"set-points, {low:g} to {high:g}"
        )
    half_period = round(training.period_s / dt_s / 2)
    state = None
    outputs: Values = dict(zip(law.design.outputs, rest.u.tolist(), strict=True))
    for period in range(training.periods):
        for level in levels:
            setpoints = at_rest | {name: level}
            for _ in range(half_period):
                sample = Sample(setpoints, measure(), {}, outputs, {LEARNING: True})
                state, outputs = law.step(state or law.start(sample), sample)
                run.advance(np.array(list(outputs.values())), dt_s)
        problem.progress(f"Training {name}", period + 1, training.periods)
    if not (learned := state and law.learned_gains(state)):
        raise CheckFailedError(
            f"the loop of {name} learned nothing; it needs an amplitude that makes errors above "
            "its learning_threshold, and a learning_rate above 0"
        )
    return next(loop.rules for loop in learned.loops if loop.measurement == name)


def _with_one_learner(
    problem: SynthesisProblem, gains: FuzzyPiGains, name: str, model: Plant
) -> FuzzyPi:
    loops = tuple(
        loop if loop.measurement == name else loop.model_copy(update={"learning_rate": 0.0})
        for loop in gains.loops
    )
    gains = gains.model_copy(update={"loops": loops})
    return FuzzyPi(problem.design(gains), gains, model)
