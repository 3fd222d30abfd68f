"""Tuning a primary block: Nelder-Mead for a linear one, then an evolution strategy for rules."""

import inspect
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from joblib import Parallel, cpu_count, delayed  # type: ignore[import-untyped]
from scipy.optimize import minimize

from controller_service.design import DesignHeader
from controller_service.designs.loading import nominal_model
from controller_service.designs.synthesis import SynthesisProblem
from controller_service.laws.cascade.batch import simulate
from controller_service.laws.cascade.gains import TERMS, CascadeGains, Linear
from controller_service.laws.cascade.settings import Search
from controller_service.toolbox.fuzzy import Footprint, RuleBase
from reactor_core.errors import CheckFailedError
from reactor_core.numerics import Array, count_steps
from reactor_core.plant import Plant

_SIMPLEX_SIZE = 0.1
_LINEAR_TOLERANCE = 2e-3
"""Both in units of each coefficient's range."""
_FAILED = 1e300
"""The cost of a candidate that fails in a run. It is finite, so that costs can be subtracted."""


def costs(
    header: DesignHeader, model: Plant, search: Search, candidates: Sequence[CascadeGains]
) -> Array:
    dt_s, scored = header.sample_time_s, len(search.trials)
    runs = simulate(header, model, candidates, [*search.trials, *search.ripple.trials()])
    window = count_steps(search.ripple.window_s, dt_s)
    total = np.zeros(len(candidates))
    for error, output in runs[:scored]:
        total += dt_s * (np.abs(error) + search.consumption_weight * output).sum(axis=0)
        total += search.travel_weight * np.abs(np.diff(output, axis=0)).sum(axis=0)
    for error, _ in runs[scored:]:
        total += search.ripple_weight * np.ptp(error[-window:], axis=0)
    return np.where(np.isfinite(total), total, _FAILED)


def searches(
    problem: SynthesisProblem, search: Search, form: CascadeGains
) -> Iterator[CascadeGains]:
    """Tuned gains of this form. Asking for the next repeats the random part of the search."""
    linear = _tune_linear(problem, search, form)
    if (rules := form.primary.fuzzy) is None:
        yield _with_primary(form, linear=linear)
        return
    random = np.random.default_rng(search.seed)
    for attempt in range(1, search.attempts + 1):
        stage = "Rules" if attempt == 1 else f"Rules, attempt {attempt}"
        yield _refine(problem, search, _RuleSpace(search, form, rules, linear), random, stage)


def _with_primary(form: CascadeGains, **block: Linear | RuleBase | None) -> CascadeGains:
    return form.model_copy(update={"primary": form.primary.model_copy(update=block)})


def _tune_linear(problem: SynthesisProblem, search: Search, form: CascadeGains) -> Linear:
    """On the terms that the primary block acts on. An integral makes the bias redundant."""
    terms = form.primary.terms
    free = [*terms] if "integral" in terms else [*terms, "constant"]
    start = {**search.start.slopes, "constant": search.start.bias}
    low, high = np.array([getattr(search.bounds, name) for name in free]).T
    done = 0

    def linear(point: Array) -> Linear:
        values = dict(zip(free, (low + point * (high - low)).tolist(), strict=True))
        kp, kd, ki = (values.get(term, 0.0) for term in TERMS)
        return Linear(kp=kp, kd=kd, ki=ki, bias=values.get("constant", search.start.bias))

    def cost(point: Array) -> float:
        nonlocal done
        candidate = _with_primary(form, linear=linear(point), fuzzy=None)
        (total,) = costs(problem.specification, problem.require_model(), search, [candidate])
        problem.progress("Linear primary", done := done + 1, search.linear_evaluations)
        return float(total)

    first = np.clip((np.array([start[name] for name in free]) - low) / (high - low), 0, 1)
    inward = np.where(first < 0.5, _SIMPLEX_SIZE, -_SIMPLEX_SIZE)
    result = minimize(
        cost,
        first,
        method="Nelder-Mead",
        bounds=[(0.0, 1.0)] * len(free),
        options={
            "initial_simplex": np.vstack([first, first + np.diag(inward)]),
            "maxfev": search.linear_evaluations,
            "xatol": _LINEAR_TOLERANCE,
            "fatol": np.inf,
        },
    )
    problem.progress("Linear primary", search.linear_evaluations, search.linear_evaluations)
    if result.fun >= _FAILED:
        raise CheckFailedError("no linear primary block completes the trials; try another `start`")
    return linear(result.x)


class _RuleSpace:
    """Consequents, and then any footprint, as one vector. At `start` every rule is `linear`."""

    def __init__(self, search: Search, form: CascadeGains, rules: RuleBase, linear: Linear) -> None:
        self._form, self._rules = form, rules
        terms, count = form.primary.terms, len(rules.consequents)
        names = [*terms, "constant"] * count
        start = [*(linear.slopes[term] for term in terms), linear.bias] * count
        self._coefficients = len(names)
        if rules.footprint:
            names += ["width", "height"]
            start += [search.start_footprint.width, search.start_footprint.height]
        self.low, self.high = np.array([getattr(search.bounds, name) for name in names]).T
        self.start: Array = np.clip(start, self.low, self.high)

    def gains(self, point: Array) -> CascadeGains:
        table, sizes = np.split(point, [self._coefficients])
        rows = table.reshape(len(self._rules.consequents), -1).tolist()
        footprint = Footprint(width=sizes.item(0), height=sizes.item(1)) if len(sizes) else None
        changes = {"consequents": tuple(map(tuple, rows)), "footprint": footprint}
        return _with_primary(self._form, fuzzy=self._rules.model_copy(update=changes))


def _refine(
    problem: SynthesisProblem,
    search: Search,
    space: _RuleSpace,
    random: np.random.Generator,
    stage: str,
) -> CascadeGains:
    header, model = problem.specification, problem.require_model()
    folder = Path(inspect.getfile(type(model))).parent
    workers = min(cpu_count(), search.candidates)
    centre = best = space.start
    (least,) = costs(header, model, search, [space.gains(best)])
    deviations = np.geomspace(search.first_deviation, search.last_deviation, search.generations)
    with Parallel(n_jobs=workers) as parallel:
        for done, deviation in enumerate(deviations, 1):
            spread = deviation * (space.high - space.low)
            points = random.normal(centre, spread, (search.candidates, len(centre)))
            points = np.clip(points, space.low, space.high)
            shares = parallel(
                delayed(_costs_in_worker)(header, folder, search, list(map(space.gains, share)))
                for share in np.array_split(points, workers)
            )
            totals = np.concatenate(shares)
            ranks = np.argsort(totals, kind="stable")
            centre = points[ranks[: search.parents]].mean(axis=0)
            if totals[ranks[0]] < least:
                best, least = points[ranks[0]], totals[ranks[0]]
            problem.progress(stage, done, search.generations)
    return space.gains(best)


def _costs_in_worker(
    header: DesignHeader, folder: Path, search: Search, candidates: Sequence[CascadeGains]
) -> Array:
    """A class from a rig's own file cannot be sent to another process, so it is loaded again."""
    model = nominal_model(header, folder)
    assert model is not None
    return costs(header, model, search, candidates)
