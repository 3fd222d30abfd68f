"""Feedback and observer gains by linear matrix inequalities, in either form."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from pydantic import StrictBool

from controller_service.design import SYNTHESIZED
from controller_service.designs.defaults import solve_with_defaults
from controller_service.designs.synthesis import Solution, SynthesisProblem
from controller_service.laws.takagi_sugeno.certificate import certify
from controller_service.laws.takagi_sugeno.defaults import default_settings
from controller_service.laws.takagi_sugeno.gains import (
    LyapunovEvidence,
    RuleStructure,
    TakagiSugenoGains,
)
from controller_service.laws.takagi_sugeno.rules import RuleModel, build_rules
from controller_service.toolbox.lmi import Expression, block, minimize, sym
from reactor_core.errors import BadInputError, located, require_known
from reactor_core.files import Positive
from reactor_core.numerics import Array

_MARGIN = 1e-3  # makes the sector form's inequalities strict
_NARROW = "narrow `setpoints` and the ranges of `premises`"

Terms = Callable[[Expression], list[Expression]]


class Solved(NamedTuple):
    gains: Array
    lyapunov: Array


class GuaranteedCost(RuleStructure):
    """Bounds `∫ (sᵀ W s + (du/dt)²) dt`, with `s = (dx/dt, e, ∫e dt)`."""

    weights: tuple[Positive, ...]
    """The diagonal of W."""
    observer_weights: tuple[Positive, ...]
    """The intensity of a disturbance on each state, for a measurement noise of intensity 1."""
    normalize: StrictBool = False
    """Solve in the units that make every weight 1, for states of very different sizes."""

    def solve(self, rules: RuleModel) -> tuple[Solved, Solved]:
        n = rules.C.size
        for key, count in [("weights", n + self.integrators), ("observer_weights", n)]:
            if (found := len(getattr(self, key))) != count:
                raise BadInputError(f"synthesis: {key}: needs {count} numbers, not {found}")
        return self._feedback(rules), self._observer(rules)

    def _feedback(self, rules: RuleModel) -> Solved:
        A, B = rules.augmented()

        def terms(X: Expression) -> list[Expression]:
            return [sym((A[i] + A[j]) @ X) - sym(B[i] @ B[j].T) for i, j in _pairs(len(A))]

        P = _inverse(self._least_cost(rules, terms, self.weights, "the feedback"))
        return Solved(B[:, :, 0] @ P, P)

    def _observer(self, rules: RuleModel) -> Solved:
        A, C = rules.corners[:, :, :-1], rules.C

        def terms(Q: Expression) -> list[Expression]:
            return [2 * sym(Q @ corner) - C.T @ C for corner in A]

        Q = self._least_cost(rules, terms, self.observer_weights, "the observer")
        return Solved(C @ _inverse(Q), Q)

    def _least_cost(
        self, rules: RuleModel, terms: Terms, weights: tuple[float, ...], what: str
    ) -> Array:
        """The X of least `trace((N X N)⁻¹)` with `term + X W X ⪯ 0` for every term."""
        identity = np.eye(len(weights))
        N, rate = identity, 1.0
        if self.normalize:
            rate = float(np.abs(np.linalg.eigvals(rules.corners[:, :, :-1])).mean()) or 1.0
            N = np.diag(np.sqrt(np.divide(weights, rate)))
        unit = _inverse(N)
        root = unit * np.sqrt(np.divide(weights, rate))
        scaled, bound = (cp.Variable(identity.shape, symmetric=True) for _ in range(2))
        constraints = [block([[bound, identity], [identity, scaled]]) >> 0]
        constraints += [
            block([[N @ term @ N / rate, scaled @ root], [root @ scaled, -identity]]) << 0
            for term in terms(unit @ scaled @ unit)
        ]
        minimize(cp.trace(bound), constraints, what, f"{_NARROW}, or leave the weights out")
        return np.asarray(unit @ scaled.value @ unit)


class Sector(RuleStructure):
    """The smallest gains that give the rule model these decay rates."""

    decay_rate: Positive
    observer_decay_rate: Positive

    def solve(self, rules: RuleModel) -> tuple[Solved, Solved]:
        return self._feedback(rules), self._observer(rules)

    def _feedback(self, rules: RuleModel) -> Solved:
        A, B = rules.augmented()
        X = cp.Variable(A.shape[1:], symmetric=True)
        M = [cp.Variable((1, A.shape[1])) for _ in A]
        terms = [((A[i] + A[j]) @ X - B[i] @ M[j] - B[j] @ M[i]) / 2 for i, j in _pairs(len(A))]
        # Not squared: with two integrators, the solver fails on squared norms.
        effort = sum(cp.norm(row, "fro") for row in M) / len(M)
        P = _inverse(_least_effort(X, terms, self.decay_rate, effort, "the feedback"))
        return Solved(np.vstack([row.value for row in M]) @ P, P)

    def _observer(self, rules: RuleModel) -> Solved:
        A = dict(zip(rules.observer_rules(), rules.corners[:, :, :-1], strict=True))
        unknown = cp.Variable(A[0].shape, symmetric=True)
        N = [cp.Variable((rules.C.size, 1)) for _ in A]
        terms = [unknown @ A[i] - column @ rules.C for i, column in enumerate(N)]
        effort = sum(cp.sum_squares(column) for column in N) / len(N)
        Q = _least_effort(unknown, terms, self.observer_decay_rate, effort, "the observer")
        return Solved(np.linalg.solve(Q, np.hstack([column.value for column in N])).T, Q)


_FORMS: dict[str, type[GuaranteedCost | Sector]] = {
    "guaranteed_cost": GuaranteedCost,
    "sector": Sector,
}


def synthesize(problem: SynthesisProblem) -> Solution:
    form = str(problem.specification.synthesis.get("form", "guaranteed_cost"))
    with located("synthesis: form"):
        require_known("form", [form], _FORMS)
    defaults = partial(default_settings, problem.specification, problem.require_model(), form)
    return solve_with_defaults(problem, _FORMS[form], partial(_solve, form), defaults)


def _solve(form: str, problem: SynthesisProblem) -> Solution:
    settings, model = problem.settings(_FORMS[form]), problem.require_model()
    with located("synthesis"), np.errstate(all="ignore"):
        rules = build_rules(problem.specification, settings, model)
        rules.require_exact()
    feedback, observer = settings.solve(rules)
    gains = TakagiSugenoGains(
        **settings.model_dump(include=set(RuleStructure.model_fields)),
        feedback=feedback.gains.tolist(),
        observer=observer.gains.tolist(),
    )
    evidence = LyapunovEvidence(
        P=sym(feedback.lyapunov).tolist(), Q=sym(observer.lyapunov).tolist()
    )
    return Solution(gains, certify(rules, evidence), SYNTHESIZED)


def _inverse(matrix: Array) -> Array:
    return np.asarray(np.linalg.inv(matrix), dtype=np.float64)


def _pairs(rules: int) -> Iterator[tuple[int, int]]:
    return itertools.combinations_with_replacement(range(rules), 2)


def _least_effort(
    X: Expression, terms: list[Expression], decay_rate: float, effort: Expression, what: str
) -> Array:
    """The X ⪰ I of least `trace(X) + effort` with `term + termᵀ + 2 α X ≺ 0` for every term."""
    identity = np.eye(X.shape[0])
    constraints = [X >> identity]
    constraints += [2 * sym(term) + 2 * decay_rate * X << -_MARGIN * identity for term in terms]
    minimize(cp.trace(X) + effort, constraints, what, f"{_NARROW}, or lower its decay rate")
    return np.asarray(X.value)
