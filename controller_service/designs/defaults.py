"""Settings that a specification leaves out: tried at several speeds, and judged by their margin."""

import json
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from decimal import ROUND_DOWN, Context
from typing import Any

import numpy as np

from controller_service.design import DesignHeader
from controller_service.designs.loading import law_module
from controller_service.designs.synthesis import Solution, SynthesisProblem
from reactor_core.errors import BadInputError, CheckFailedError, NoLinearizationError, located
from reactor_core.files import Schema, parse
from reactor_core.models.analysis import OperatingPoint, linearize, operating_point, setpoint_grid
from reactor_core.numerics import rounded
from reactor_core.plant import Plant

Table = dict[str, Any]

_GOOD_SENSITIVITY = 2.0
_SPEED_FACTORS = (1, 2, 1 / 2, 4, 1 / 4, 8, 1 / 8, 1 / 16)
_MOST_PER_SAMPLE = 0.2
"""Radians. A faster loop loses its margin to the hold and to a sample of delay."""


def middle_point(design: DesignHeader, model: Plant) -> OperatingPoint:
    """The steady state in the middle of the valid set-points."""
    return operating_point(model, {name: sum(ends) / 2 for name, ends in design.setpoints.items()})


def bandwidths(design: DesignHeader, model: Plant, point: OperatingPoint) -> list[float]:
    """Speeds to try for a loop, in radians per time unit: first the plant's own, then around it."""
    poles = np.linalg.eigvals(linearize(model, *point).A)
    fastest = _MOST_PER_SAMPLE * model.time_unit_s / design.sample_time_s
    moving = np.abs(poles[np.abs(poles) > 1e-6 * fastest])
    own = float(np.exp(np.log(moving).mean())) if moving.size else fastest / 4
    own = min(max(own, 2 * float(poles.real.max())), fastest)
    return [own * factor for factor in _SPEED_FACTORS]


def solve_with_defaults(
    problem: SynthesisProblem,
    schema: type[Schema],
    solve: Callable[[SynthesisProblem], Solution],
    defaults: Callable[[], Iterable[Table]],
) -> Solution:
    """Solve a complete specification as it is. Complete any other from each of `defaults` in turn.

    The first design with a peak sensitivity of at most 2 is taken, or else the most robust one.
    """
    given = problem.specification.synthesis
    try:
        parse(schema, given)
    except BadInputError:
        pass  # whatever the defaults do not mend is reported below
    else:
        return solve(problem)
    best, least, refusals = None, math.inf, []
    for added, trial in _trials(problem, defaults):
        try:
            solution = solve(trial)
            sensitivity = _peak_sensitivity(trial, solution)
        except NoLinearizationError:
            raise
        except CheckFailedError as refusal:
            refusals.append(refusal)
            continue
        if sensitivity < least:
            origin = f"{solution.origin} Settings that it chose: {json.dumps(added)}"
            best, least = solution._replace(origin=origin), sensitivity
        if least <= _GOOD_SENSITIVITY:
            break
    if best is None:
        raise CheckFailedError(
            f"no default settings give a design.{_sampling_advice(problem)} "
            f"With the first, {refusals[0]}"
        )
    return best


def _sampling_advice(problem: SynthesisProblem) -> str:
    """A solver that fails cannot tell that the samples are too rare for an unstable plant."""
    design, model = problem.specification, problem.require_model()
    with suppress(CheckFailedError):
        points = [operating_point(model, each) for each in setpoint_grid(design.setpoints)]
        poles = np.linalg.eigvals([linearize(model, *point).A for point in points])
        growth_per_s = float(poles.real.max()) / model.time_unit_s
        if 2 * growth_per_s * design.sample_time_s > _MOST_PER_SAMPLE:
            longest_s = Context(1, ROUND_DOWN).create_decimal(_MOST_PER_SAMPLE / (2 * growth_per_s))
            return (
                f" The plant doubles an error in {math.log(2) / growth_per_s:.2g} s, so first "
                f"try sample_time_s = {longest_s:f} or less."
            )
    return ""


def _trials(
    problem: SynthesisProblem, defaults: Callable[[], Iterable[Table]]
) -> Iterator[tuple[Table, SynthesisProblem]]:
    """What each table of defaults adds, and the problem with it, unless that has been tried."""
    specification, tried = problem.specification, []
    with located("synthesis"), np.errstate(all="ignore"):
        tables = list(defaults())
    for table in tables:
        if (added := _left_out(table, specification.synthesis)) not in tried:
            tried.append(added)
            update = {"synthesis": _merged(added, specification.synthesis)}
            yield added, replace(problem, specification=specification.model_copy(update=update))


def _left_out(defaults: Table, given: Table) -> Table:
    added = {key: _rounded(value) for key, value in defaults.items() if key not in given}
    for key, value in defaults.items():
        if isinstance(value, dict) and isinstance(given.get(key), dict):
            added[key] = _left_out(value, given[key])
    return added


def _merged(added: Table, given: Table) -> Table:
    nested = {key: _merged(added[key], given[key]) for key in added.keys() & given.keys()}
    return added | given | nested


def _rounded(value: Any) -> Any:
    """To four digits, which a person can copy and which every machine agrees on."""
    return json.loads(json.dumps(value), parse_float=lambda text: rounded(float(text), 4))


def _peak_sensitivity(problem: SynthesisProblem, solution: Solution) -> float:
    """From the check of the certificate. A study design claims nothing, so any will do."""
    law = law_module(problem.specification.law, "law").LAW
    with np.errstate(all="ignore"):
        findings = law(problem.design(*solution), solution.gains, problem.model).verify()
    return float(findings.get("peak_sensitivity", 1.0))
