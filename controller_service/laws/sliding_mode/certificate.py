"""What a design claims, and its check on the nominal model."""

import numpy as np

from controller_service.design import Certificate, DesignHeader
from controller_service.law import Findings
from controller_service.laws.sliding_mode.gains import ServiceTuning, SlidingModeGains
from controller_service.laws.sliding_mode.output_map import (
    OutputMap,
    is_minimum_phase,
    zero_polynomials,
)
from controller_service.laws.sliding_mode.scope import Scope
from controller_service.toolbox.sampled import Discrete, check_local_stability
from reactor_core.errors import CheckFailedError
from reactor_core.models.analysis import OperatingPoint, linearize

_LOCAL_STABILITY = (
    "On a grid over the valid set-points, on the nominal model, the substitute output has stable "
    "zeros and the whole sampled loop, linearized, is stable with and without one sample of "
    "delay. Saturation, large steps and model error are not covered."
)
_STUDY = "A study design: nothing is claimed of its closed loop."
_SEARCH = "The evidence records the search for the zeros, which only synthesis runs."


def certify(design: DesignHeader, search: dict[str, object]) -> Certificate:
    return Certificate(
        claim="none" if design.study else "sampled_local_stability",
        statement=f"{_STUDY if design.study else _LOCAL_STABILITY} {_SEARCH}",
        evidence=search,
    )


def check_service_form(
    design: DesignHeader, scope: Scope, gains: SlidingModeGains, service: ServiceTuning
) -> Findings:
    output_map = OutputMap(scope, gains.pivot, gains.weights)
    input_gains: list[float] = []
    zeros: list[float] = []

    def controller_at(point: OperatingPoint) -> Discrete:
        where = f"at {scope.measurement} = {point.x[scope.row]:g}"
        polynomial = zero_polynomials(linearize(scope.model, *point), output_map.gradient(point.x))
        if not is_minimum_phase(polynomial, gains.input_sign):
            raise CheckFailedError(
                f"the substitute output is not minimum phase {where}; "
                "choose another pivot, or narrow the set-points"
            )
        # The linearization below is of the law with its floor inactive.
        if (input_gain := abs(polynomial[0])) < service.min_input_gain:
            raise CheckFailedError(
                f"the input gain of the substitute output is {input_gain:.4g} {where}, "
                f"below its floor, min_input_gain = {service.min_input_gain:g}; lower it"
            )
        input_gains.append(input_gain)
        zeros.extend(np.roots(polynomial).real.tolist())
        return linearized(design, scope, gains, service, point)

    findings = check_local_stability(design, scope.model, controller_at)
    findings["least_input_gain"] = float(min(input_gains))
    return findings | ({"slowest_zero": max(zeros)} if zeros else {})


def linearized(
    design: DesignHeader,
    scope: Scope,
    gains: SlidingModeGains,
    service: ServiceTuning,
    point: OperatingPoint,
) -> Discrete:
    """The service form at a steady state, from the design's measurements to its output.

    The states are the bias and, with an observer, the estimates. At rest `δ` and `dx/dt` vanish,
    so the law reduces to `∇h·(A x + B u) = −K δ`.
    """
    A, B, _ = linearize(scope.model, *point)
    H = OutputMap(scope, gains.pivot, gains.weights).gradient(point.x)[None]
    dt, names = design.sample_time_s / scope.model.time_unit_s, design.needed_measurements
    order = 1 + (len(A) if gains.observer else 0)

    # Each quantity below is a row of coefficients on the states and the measurements.
    bias, estimates, measured = np.split(np.eye(order + len(names)), [1, order])
    y = measured[:1]
    x = estimates if gains.observer else measured[[names.index(name) for name in scope.states]]
    u = -(gains.layer_gain * (H @ x + bias) + H @ A @ x) / (H @ B)
    following = bias + dt * service.bias_rate * y
    if own := gains.observer:
        L = np.array([[own.gains[name]] for name in scope.states]) / own.boundary_layer
        following = np.vstack([following, x + dt * (A @ x + B @ u + L @ (y - x[[scope.row]]))])
    return Discrete(following[:, :order], following[:, order:], u[:, :order], u[:, order:])
