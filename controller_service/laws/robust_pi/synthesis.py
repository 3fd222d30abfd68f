"""Static output feedback in two LMI steps, after Puna and Bakošová: first P, then the gain F.

Everything here is in scaled units, with `u = F C x` and the weights `q` and `r`.
"""

from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import optimize
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov

from controller_service.design import GIVEN, SYNTHESIZED, Certificate, DesignHeader
from controller_service.designs.defaults import solve_with_defaults
from controller_service.designs.synthesis import Solution, SynthesisProblem
from controller_service.laws.robust_pi.certificate import check_stability, cost_rate, statement
from controller_service.laws.robust_pi.defaults import default_settings
from controller_service.laws.robust_pi.gains import PolytopeEvidence, Requirements, RobustPiGains
from controller_service.laws.robust_pi.polytope import Polytope, Vertex, build_polytope
from controller_service.toolbox.lmi import block, minimize, sym
from reactor_core.errors import CheckFailedError, located, require_known
from reactor_core.files import Matrix, Positive
from reactor_core.numerics import Array

_ROOM = 2.0  # κ: step 1 meets a stricter inequality than step 2 needs, or no F would fit
_GAIN_MARGIN = 1e-4  # makes the inequalities of step 2 strict
_COST_MARGIN = 1e-4  # of q; keeps the solver's error from failing the check of Pc
_SETTLED = 1e-3
_MOST_PASSES = 30
_DIRECT = 'set algorithm = "direct", or leave the weights and `scales` out'
_UNSTABLE = 1e3  # above the logarithm of any cost


class Found(NamedTuple):
    F: Array
    P: Array | None
    passes: int


class RobustPiSettings(Requirements):
    algorithm: str


class TwoSteps(RobustPiSettings):
    gamma: Positive = 0.01
    """Caps P at `I / gamma`."""

    def lyapunov_step(self, polytope: Polytope, last: Found | None) -> Array:
        """The P of least trace that meets a Riccati inequality at every vertex."""
        q, r = _ROOM * self.state_weight, _ROOM * self.output_weight
        identity = np.eye(len(polytope.upset))
        S, bound = (cp.Variable(identity.shape, symmetric=True) for _ in range(2))
        constraints = [block([[bound, identity], [identity, S]]) >> 0, S >> self.gamma * identity]
        for vertex in polytope.vertices:
            A, B, _ = vertex.scaled
            riccati = 2 * sym(A @ S) - B @ B.T / r
            if last is not None and last.P is not None:
                # S M S is not linear in S, so its tangent at the last S stands in for it.
                M, S0 = self._effort(vertex, last), np.linalg.inv(last.P)
                riccati -= 2 * sym(S0 @ M @ S) - S0 @ M @ S0
            constraints.append(block([[riccati, q**0.5 * S], [q**0.5 * S, -identity]]) << 0)
        minimize(
            cp.trace(bound),
            constraints,
            "step 1 (the Lyapunov matrix)",
            "narrow `uncertain`, or lower `gamma` or the weights",
        )
        return np.asarray(sym(np.linalg.inv(S.value)))

    def gain_step(self, polytope: Polytope, P: Array, last: Found | None, target: Array) -> Array:
        """The F nearest to the target, of those that P certifies."""
        q, r = self.state_weight, self.output_weight
        F = cp.Variable(target.shape)
        constraints = []
        for vertex in polytope.vertices:
            A, B, C = vertex.scaled
            slack = P @ B @ B.T @ P / r - 2 * sym(P @ A) - q * np.eye(len(P))
            if last is not None:
                slack += self._effort(vertex, last)
            mismatch = B.T @ P + r * F @ C
            matrix = block([[r * np.eye(len(target)), mismatch], [mismatch.T, slack]])
            constraints.append(matrix >> _GAIN_MARGIN * np.eye(matrix.shape[0]))
        minimize(cp.sum_squares(F - target), constraints, "step 2 (the gain)", _DIRECT)
        return np.asarray(F.value)

    def _effort(self, vertex: Vertex, last: Found) -> Array:
        """M: `r uᵀu` as a quadratic form in `x`, with the last pass's gain."""
        K = last.F @ vertex.scaled.C
        return self.output_weight * K.T @ K


class NonIterative(TwoSteps):
    """One pass, aiming at the measured part of the state feedback that P implies."""

    def solve(self, polytope: Polytope, design: DesignHeader) -> Found:
        P = self.lyapunov_step(polytope, None)
        B = np.mean([vertex.scaled.B for vertex in polytope.vertices], axis=0)
        C = np.mean([vertex.scaled.C for vertex in polytope.vertices], axis=0)
        target = -B.T @ P @ np.linalg.pinv(C) / self.output_weight
        return Found(self.gain_step(polytope, P, None, target), P, passes=1)


class Iterative(TwoSteps):
    """The smallest gain, again and again, each pass loosened by the effort of the one before."""

    def solve(self, polytope: Polytope, design: DesignHeader) -> Found:
        last, no_gain = None, np.zeros_like(polytope.gain_unit)
        for passes in range(1, _MOST_PASSES + 1):
            with located(f"pass {passes}"):
                P = self.lyapunov_step(polytope, last)
                found = Found(self.gain_step(polytope, P, last, no_gain), P, passes)
            if last is not None and np.linalg.norm(found.F - last.F) < _SETTLED:
                return found
            last = found
        raise CheckFailedError(f"the gain has not settled after {_MOST_PASSES} passes; {_DIRECT}")


class Direct(RobustPiSettings):
    """The gain of least cost at the worst vertex, by Nelder and Mead's search on the gain alone."""

    def solve(self, polytope: Polytope, design: DesignHeader) -> Found:
        shape = polytope.gain_unit.shape

        def badness(entries: Array) -> float:
            F = entries.reshape(shape)
            loops = [vertex.closed_loop(F) for vertex in polytope.vertices]
            if (growth := float(np.linalg.eigvals(loops).real.max())) > -_GAIN_MARGIN * speed:
                return _UNSTABLE + growth / speed  # leads the search to a stable loop first
            costs = (
                np.trace(solve_continuous_lyapunov(G.T, -cost_rate(vertex, F, self)))
                for G, vertex in zip(loops, polytope.vertices, strict=True)
            )
            return float(np.log(abs(max(costs))))

        # From the measured part of the best state feedback for the mean vertex.
        A, B, C = (
            np.mean(part, axis=0)
            for part in zip(*(v.scaled for v in polytope.vertices), strict=True)
        )
        q, r = self.state_weight, self.output_weight
        K = B.T @ solve_continuous_are(A, B, q * np.eye(len(A)), r * np.eye(shape[0])) / r
        speed = float(np.abs(np.linalg.eigvals(A - B @ K)).min())
        start = (-K @ np.linalg.pinv(C)).ravel()
        best = optimize.minimize(badness, start, method="Nelder-Mead", options={"adaptive": True})
        if best.fun > _UNSTABLE / 2:
            raise CheckFailedError(
                "the search found no PI that is stable at every vertex; "
                "narrow `uncertain`, change the weights, or choose a law with state feedback"
            )
        return Found(best.x.reshape(shape), None, passes=1)


class Given(RobustPiSettings):
    """Gains from elsewhere, for which only a certificate is sought."""

    kp: Matrix
    ki: Matrix

    def solve(self, polytope: Polytope, design: DesignHeader) -> Found:
        with located("synthesis"):
            gains = RobustPiGains(kp=self.kp, ki=self.ki).side_by_side(design)
        return Found(gains / polytope.gain_unit, None, passes=0)


_ALGORITHMS: dict[str, type[Direct | NonIterative | Iterative | Given]] = {
    "direct": Direct,
    "non_iterative": NonIterative,
    "iterative": Iterative,
    "given": Given,
}


def synthesize(problem: SynthesisProblem) -> Solution:
    algorithm = str(problem.specification.synthesis.get("algorithm", "direct"))
    with located("synthesis: algorithm"):
        require_known("algorithm", [algorithm], _ALGORITHMS)
    defaults = partial(default_settings, problem.specification, problem.require_model(), algorithm)
    return solve_with_defaults(
        problem, _ALGORITHMS[algorithm], partial(_solve, algorithm), defaults
    )


def _solve(algorithm: str, problem: SynthesisProblem) -> Solution:
    settings, model = problem.settings(_ALGORITHMS[algorithm]), problem.require_model()
    try:
        with np.errstate(over="raise", invalid="raise"):
            with located("synthesis"):
                polytope = build_polytope(problem.specification, settings, model)
            F, P, passes = settings.solve(polytope, problem.specification)
            check_stability(polytope, F)  # says more than the solver's "infeasible" would
            Pc = _least_cost_bound(polytope, F, settings)
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        raise CheckFailedError(
            f"the scales, weights or gains are too extreme: {error}; "
            "leave the scales and weights out"
        ) from None
    if isinstance(settings, Given):  # digit for digit
        gains = RobustPiGains(kp=settings.kp, ki=settings.ki)
    else:
        kp, ki = np.hsplit(F * polytope.gain_unit, 2)
        gains = RobustPiGains(kp=kp.tolist(), ki=ki.tolist())
    evidence = PolytopeEvidence(
        **settings.model_dump(include=set(Requirements.model_fields) - {"vertices_hold"}),
        vertices_hold=polytope.held,
        P=(Pc if P is None else P).tolist(),  # a bound on the cost is a Lyapunov matrix too
        Pc=Pc.tolist(),
        passes=passes,
    ).model_dump(mode="json")
    certificate = Certificate(
        claim="common_lyapunov", statement=statement(polytope), evidence=evidence
    )
    return Solution(gains, certificate, GIVEN if isinstance(settings, Given) else SYNTHESIZED)


def _least_cost_bound(polytope: Polytope, F: Array, requirements: Requirements) -> Array:
    identity = np.eye(len(polytope.upset))
    margin = _COST_MARGIN * requirements.state_weight * identity
    Pc = cp.Variable(identity.shape, symmetric=True)
    constraints = [Pc >> 0] + [
        sym(2 * Pc @ vertex.closed_loop(F) + cost_rate(vertex, F, requirements)) << -margin
        for vertex in polytope.vertices
    ]
    minimize(cp.trace(Pc), constraints, "the cost bound", "narrow `uncertain`, or try other gains")
    return np.asarray(sym(Pc.value))
