"""Closed-loop runs on the nominal model, all advanced together as columns of one array.

It runs the law's own `Equations`. On `tubular/fuzzy-pid-t1`, a generation of 96 runs takes 9 times
less CPU time than stepping the `Law` run by run, and 19 times less than a `Loop` with its emulator.
The 6 runs of one candidate take 3 times less than the `Law`.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from controller_service.design import DesignHeader
from controller_service.laws.cascade.equations import (
    Block,
    Equations,
    Memory,
    linear_block,
    linear_row,
)
from controller_service.laws.cascade.gains import CascadeGains
from controller_service.laws.cascade.settings import Trial
from controller_service.toolbox.fuzzy import infer_batch
from reactor_core.errors import BadInputError, require_known
from reactor_core.numerics import Array, count_steps
from reactor_core.plant import Plant
from reactor_core.signals import by_name, check_values

MOST_SAMPLES = 100_000


class Runs(NamedTuple):
    """Of one trial: a row for each sample, and a column for each candidate. NaN if it failed."""

    error: Array
    output: Array


def check_trials(header: DesignHeader, model: Plant, trials: Sequence[Trial]) -> None:
    """Refuse what `simulate` could not run, before any time is spent."""
    (controlled,), starts = header.setpoints, model.named_states()
    for trial in trials:
        require_known("start", [trial.start], starts)
        for value in trial.setpoints:
            check_values("set-point", {controlled: value}, model.measurements)
        for name, values in trial.parameters.items():
            for value in values:
                check_values("parameter", {name: value}, model.parameter_signals())
        if trial.stage_s * len(trial.setpoints) / header.sample_time_s > MOST_SAMPLES:
            raise BadInputError(f"a run may have at most {MOST_SAMPLES:,} samples")
    _check_broadcasting(model, trials, header.sample_time_s)


def simulate(
    header: DesignHeader,
    model: Plant,
    candidates: Sequence[CascadeGains],
    trials: Sequence[Trial],
) -> list[Runs]:
    """Every trial with every candidate, from the law's nominal start.

    The candidates may differ in their primary block's coefficients and footprint only.
    """
    gains, copies, dt_s = candidates[0], len(candidates), header.sample_time_s
    inner = gains.secondary
    equations = Equations(
        header,
        gains,
        _primary_block([candidate for candidate in candidates for _ in trials]),
        partial(infer_batch, inner.fuzzy)
        if inner.fuzzy
        else linear_block([inner.gain, inner.bias]),
    )
    lengths = [count_steps(trial.stage_s * len(trial.setpoints), dt_s) for trial in trials]
    changes = _changes(model, trials, dt_s, copies)
    starts, names = model.named_states(), list(by_name(model.measurements))
    x = np.column_stack([starts[trial.start] for trial in trials] * copies)
    errors, outputs = np.empty((2, max(lengths), copies, len(trials)))
    setpoint, plant = changes[0]
    y = plant.outputs(x)[names.index(equations.controlled)]
    memory = Memory(y, integral=np.zeros_like(y))
    with np.errstate(all="ignore"):
        for sample in range(max(lengths)):
            setpoint, plant = changes.get(sample, (setpoint, plant))
            measured = dict(zip(names, plant.outputs(x), strict=True))
            memory, _, output = equations.step(memory, setpoint, measured)
            errors[sample].flat, outputs[sample].flat = setpoint - memory.measurement, output
            x = plant.advance(x, output[None], dt_s)
    return [Runs(errors[:n, :, i], outputs[:n, :, i]) for i, n in enumerate(lengths)]


def _primary_block(runs: Sequence[CascadeGains]) -> Block:
    tables = [gains.primary.fuzzy for gains in runs if gains.primary.fuzzy]
    if not tables:
        return linear_block(list(np.array([linear_row(gains) for gains in runs]).T))
    sizes = np.array([(t.footprint.width, t.footprint.height) for t in tables if t.footprint])
    return partial(
        infer_batch,
        tables[0],
        consequents=np.array([table.consequents for table in tables]),
        footprint=(sizes[:, 0], sizes[:, 1]) if len(sizes) else None,
    )


def _changes(
    model: Plant, trials: Sequence[Trial], dt_s: float, copies: int
) -> dict[int, tuple[Array, Plant]]:
    """The set-points and the plant of all runs, from each sample at which a stage begins."""
    begins = [
        [0, *(count_steps(stage * trial.stage_s, dt_s) for stage in range(1, len(trial.setpoints)))]
        for trial in trials
    ]
    changes = {}
    for sample in set().union(*begins):
        setpoints, plants = [], []
        for trial, own in zip(trials, begins, strict=True):
            stage = sum(begin <= sample for begin in own) - 1
            setpoints.append(trial.setpoints[stage])
            plants.append(_plant_at(model, trial, stage))
        changes[sample] = np.array(setpoints * copies), _side_by_side(plants * copies)
    return changes


def _plant_at(model: Plant, trial: Trial, stage: int) -> Plant:
    return model.with_parameters({name: each[stage] for name, each in trial.parameters.items()})


def _side_by_side(plants: Sequence[Plant]) -> Plant:
    """One plant, with an array for each parameter in which these differ."""
    fields: dict[str, Any] = dict(plants[0].model_dump())
    for signal in plants[0].parameter_signals():
        values = [getattr(plant, signal.name) for plant in plants]
        if len(set(values)) > 1:
            fields[signal.name] = np.array(values)
    return type(plants[0]).model_construct(**fields)


def _check_broadcasting(model: Plant, trials: Sequence[Trial], dt_s: float) -> None:
    stages = [(trial, stage) for trial in trials for stage in range(len(trial.setpoints))]
    plants = [model, *(_plant_at(model, trial, stage) for trial, stage in stages)]
    (signal,), x = model.inputs, model.nominal_state()
    u = np.linspace([signal.low], [signal.high], len(plants))
    alone = [plant.outputs(plant.advance(x, u[i], dt_s)) for i, plant in enumerate(plants)]
    batch = _side_by_side(plants)
    try:
        together = batch.outputs(batch.advance(np.column_stack([x] * len(plants)), u.T, dt_s))
        agrees = np.allclose(together, np.column_stack(alone), rtol=1e-6)
    except Exception:  # a user's model may raise anything
        agrees = False
    if not agrees:
        raise BadInputError(
            "the model's `rhs` and `outputs` must accept a batch of runs: a last axis on the "
            "state and on the input, and an array for each parameter that the runs vary. A "
            "model file does not: write the plant as a class, or do without a hold test and search"
        )
