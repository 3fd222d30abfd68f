"""The four checks that accept a gain, all by eigenvalues. No solver's word is taken."""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from controller_service.design import DesignHeader
from controller_service.law import Findings
from controller_service.laws.robust_pi.gains import PolytopeEvidence, Requirements
from controller_service.laws.robust_pi.polytope import Polytope, Vertex
from controller_service.toolbox.matrices import decay_rate, positive_definite
from controller_service.toolbox.sampled import (
    Discrete,
    check_covered_delays,
    delay_input,
    sample_plant,
    spectral_radius,
    worst_of,
)
from reactor_core.errors import CheckFailedError
from reactor_core.numerics import Array

_BISECTIONS = 24

_STATEMENT = (
    "Each corner of the uncertain parameters is linearized at its own steady state for the nominal "
    "{held}. P is a common Lyapunov matrix of these continuous, unsaturated loops and of every "
    "blend of them, and xᵀ Pc x bounds their quadratic cost from the state x. Each is also stable "
    "when sampled, with and without one sample of delay. Saturation, large upsets and other "
    "operating points are not covered, nor is it claimed that every set-point can be reached."
)


def statement(polytope: Polytope) -> str:
    held = "inputs" if polytope.held == "inputs" else "set-points, or the nearest valid ones"
    return _STATEMENT.format(held=held)


def check_stability(polytope: Polytope, F: Array) -> Findings:
    """Every vertex is stable in continuous time."""
    parts = [float(np.linalg.eigvals(v.closed_loop(F)).real.max()) for v in polytope.vertices]
    for vertex, part in zip(polytope.vertices, parts, strict=True):
        if not part < 0:
            raise CheckFailedError(
                f"the loop is unstable at the vertex {vertex.name}: "
                f"an eigenvalue has the real part {part:.4g}; "
                "change the gains, or narrow `uncertain`"
            )
    return {"largest_real_part": max(parts)}


def check_lyapunov(polytope: Polytope, F: Array, evidence: PolytopeEvidence) -> Findings:
    """The largest α with `Gᵀ P + P G + 2 α P ⪯ 0` at every vertex is positive."""
    loops = np.array([vertex.closed_loop(F) for vertex in polytope.vertices])
    return {"decay_rate": decay_rate("P", evidence.P, loops, "these gains")}


def check_sampling(polytope: Polytope, F: Array, design: DesignHeader) -> Findings:
    """Every vertex is stable at the design's sample time, with each delay that it covers."""
    controlled, sample_time_s = [*design.setpoints], design.sample_time_s
    radius = max(_sampled_radius(polytope, F, controlled, sample_time_s, delay) for delay in (0, 1))
    if not radius < 1:
        longest_s = longest_sample_time_s(polytope, F, controlled, sample_time_s, delay=1)
        raise CheckFailedError(
            f"sample_time_s = {sample_time_s:g} is too long for these gains: with one sample of "
            f"delay, the loop is stable only up to {longest_s:.3g} s"
        )
    controller, _ = _sampled(polytope, F, controlled, sample_time_s)
    found = [
        check_covered_delays(design, v.plant, v.point, controller, f"the vertex {v.name}")
        for v in polytope.vertices
    ]
    return worst_of(found)


def check_cost(polytope: Polytope, F: Array, evidence: PolytopeEvidence) -> Findings:
    """`xᵀ Pc x` falls at least as fast as the cost grows, at every vertex."""
    Pc = positive_definite("Pc", evidence.Pc, len(polytope.upset))
    for vertex in polytope.vertices:
        G = vertex.closed_loop(F)
        excess = np.linalg.eigvalsh(G.T @ Pc + Pc @ G + cost_rate(vertex, F, evidence))[-1]
        if not excess <= 0:
            raise CheckFailedError(
                f"Pc does not bound the cost at the vertex {vertex.name}: "
                f"its inequality has the eigenvalue {excess:.4g}, and none may be above 0"
            )
    return {
        "quadratic_cost": max(exact_costs(polytope, F, evidence)),
        "cost_bound": float(polytope.upset @ Pc @ polytope.upset),
    }


def cost_rate(vertex: Vertex, F: Array, requirements: Requirements) -> Array:
    """The matrix of `q xᵀx + r uᵀu` as a quadratic form in `x`."""
    K = F @ vertex.scaled.C
    return requirements.state_weight * np.eye(K.shape[1]) + requirements.output_weight * K.T @ K


def exact_costs(polytope: Polytope, F: Array, requirements: Requirements) -> list[float]:
    """The cost that each vertex's linear loop runs up from the upset."""
    costs = []
    for vertex in polytope.vertices:
        X = scipy.linalg.solve_continuous_lyapunov(
            vertex.closed_loop(F).T, -cost_rate(vertex, F, requirements)
        )
        costs.append(float(polytope.upset @ X @ polytope.upset))
    return costs


def longest_sample_time_s(
    polytope: Polytope, F: Array, controlled: Sequence[str], unstable_s: float, delay: int
) -> float:
    """The edge of stability below a sample time that is known to be too long."""
    stable_s = 0.0
    for _ in range(_BISECTIONS):
        middle_s = (stable_s + unstable_s) / 2
        if _sampled_radius(polytope, F, controlled, middle_s, delay) < 1:
            stable_s = middle_s
        else:
            unstable_s = middle_s
    return stable_s


def _sampled(
    polytope: Polytope, F: Array, controlled: Sequence[str], sample_time_s: float
) -> tuple[Discrete, Iterator[Discrete]]:
    """The controller, and the plant at each vertex."""
    kp, ki = np.hsplit(F * polytope.gain_unit, 2)
    dt, identity = sample_time_s / polytope.vertices[0].plant.time_unit_s, np.eye(len(controlled))
    # The states are the integrals, not w: with spare outputs, part of w would never move.
    controller = Discrete(identity, dt * identity, ki, kp)
    plants = (sample_plant(v.plant, v.point, controlled, sample_time_s) for v in polytope.vertices)
    return controller, plants


def _sampled_radius(
    polytope: Polytope, F: Array, controlled: Sequence[str], sample_time_s: float, delay: int
) -> float:
    controller, plants = _sampled(polytope, F, controlled, sample_time_s)
    try:
        return max(spectral_radius(delay_input(plant, delay), controller) for plant in plants)
    except np.linalg.LinAlgError:  # an unstable plant overflows within a very long sample
        return np.inf
