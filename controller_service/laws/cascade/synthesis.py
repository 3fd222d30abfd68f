"""Compute the ceiling, tune the primary block unless it is given, and apply the hold test."""

import math
from collections.abc import Iterable

import numpy as np

from controller_service.design import GIVEN, NO_CERTIFICATE, Certificate, DesignHeader
from controller_service.designs.synthesis import Solution, SynthesisProblem
from controller_service.laws.cascade.batch import check_trials, simulate
from controller_service.laws.cascade.ceiling import find_ceiling
from controller_service.laws.cascade.certificate import HoldResult, certify
from controller_service.laws.cascade.equations import check_signals
from controller_service.laws.cascade.gains import CascadeGains, CascadeStructure
from controller_service.laws.cascade.search import searches
from controller_service.laws.cascade.settings import CascadeSettings, HoldTest, SearchGrid
from reactor_core.errors import BadInputError, CheckFailedError, located
from reactor_core.files import parse
from reactor_core.numerics import count_steps


def synthesize(problem: SynthesisProblem) -> Solution:
    settings = problem.settings(CascadeSettings)
    _check(problem, settings)
    fields = {name: getattr(settings, name) for name in CascadeStructure.model_fields}
    if settings.ceiling:
        with located("synthesis.ceiling"):
            fields["ceiling"] = find_ceiling(problem, settings, settings.ceiling)
    with located("synthesis"):
        given = parse(CascadeGains, fields)
    attempts: Iterable[CascadeGains] = [given]
    origin = GIVEN
    if settings.search and settings.search.enabled:
        attempts = searches(problem, settings.search, given)
        origin = "The primary block is tuned by `reactorloop design`; the secondary one is given."
    if settings.ceiling and settings.ceiling.values is None:
        origin += " The ceiling is computed."

    for gains in attempts:
        if (test := settings.hold_test) is None:
            return Solution(gains, NO_CERTIFICATE, origin)
        ripple, error = _hold(problem, test, gains)
        if ripple <= test.max_ripple and error <= test.max_error:
            result, statement = HoldResult(ripple=ripple, error=error), _passed(test)
            model = problem.require_model()
            certificate = certify(problem.design(gains), gains, model, result, statement)
            return Solution(gains, certificate, origin)
        failure = _failed(test, ripple, error)
    if not problem.specification.study:
        raise CheckFailedError(f"{failure}; change the gains, or keep them with `study = true`")
    return Solution(
        gains, Certificate(claim="none", statement=f"In simulation, {failure}."), origin
    )


def _check(problem: SynthesisProblem, settings: CascadeSettings) -> None:
    header, ceiling, search = problem.specification, settings.ceiling, settings.search
    with located("synthesis"):
        check_signals(header, settings.inner, ceiling.measurement if ceiling else None)
    if settings.hold_test:
        with located("synthesis.hold_test"):
            check_trials(header, problem.require_model(), settings.hold_test.trials())
            _check_window(header, settings.hold_test)
            _check_coverage(header, settings.hold_test)
    if search and search.enabled:
        with located("synthesis.search"):
            check_trials(header, problem.require_model(), [*search.trials, *search.ripple.trials()])
        with located("synthesis.search.ripple"):
            _check_window(header, search.ripple)
        if header.origin.lower().startswith("given"):
            raise BadInputError(
                "origin: it says that the gains are given, but the search would replace them; "
                "remove it, or set synthesis.search.enabled = false"
            )


def _check_window(header: DesignHeader, grid: SearchGrid) -> None:
    if count_steps(grid.window_s, header.sample_time_s) < 2:
        raise BadInputError(
            f"window_s: must be longer than the sample time, {header.sample_time_s:g} s, "
            "or no ripple can be seen"
        )


def _check_coverage(header: DesignHeader, test: HoldTest) -> None:
    """The service accepts the design's whole range on the strength of this test."""
    ((low, high),) = header.setpoints.values()
    if min(test.setpoints) > low or max(test.setpoints) < high:
        raise BadInputError(
            f"setpoints: must reach both ends of the design's range, {low:g} and {high:g}"
        )


def _hold(problem: SynthesisProblem, test: HoldTest, gains: CascadeGains) -> tuple[float, float]:
    """The worst ripple and the worst error at the end of a run; NaN if one failed."""
    header = problem.specification
    problem.progress("Hold test", 0, 1)
    runs = simulate(header, problem.require_model(), [gains], test.trials())
    problem.progress("Hold test", 1, 1)
    window = count_steps(test.window_s, header.sample_time_s)
    errors = np.hstack([run.error[-window:] for run in runs])
    return float(np.ptp(errors, axis=0).max()), float(np.abs(errors).max())


def _passed(test: HoldTest) -> str:
    return (
        f"In the last {test.window_s:g} s of {len(test.trials())} runs of {test.duration_s:g} s on "
        f"the nominal model, the ripple was at most {test.max_ripple:g} and the error at most "
        f"{test.max_error:g}. Nothing is proven, and noise, delay and model error are not covered. "
        "Loading checks that these are the gains that were run; it does not run them again."
    )


def _failed(test: HoldTest, ripple: float, error: float) -> str:
    if math.isnan(ripple):
        return "the hold test fails: in one of its runs the model or the law has no finite value"
    return (
        f"the hold test fails with a ripple of {ripple:.3g} (limit {test.max_ripple:g}) "
        f"and an error of {error:.3g} (limit {test.max_error:g})"
    )
