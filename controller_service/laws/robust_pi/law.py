"""Multivariable PI in position form, with conditional integration at the limits."""

import numpy as np

from controller_service.design import Design
from controller_service.law import Findings, Law, Sample
from controller_service.laws.robust_pi import certificate
from controller_service.laws.robust_pi.gains import PolytopeEvidence, RobustPiGains
from controller_service.laws.robust_pi.polytope import build_polytope
from reactor_core.errors import located
from reactor_core.files import parse
from reactor_core.numerics import Array
from reactor_core.plant import Plant
from reactor_core.signals import Values

State = tuple[float, ...]
"""`w`, the integral part of each output. It is never clipped."""


class RobustPi(Law[RobustPiGains, State]):
    gains_schema = RobustPiGains

    def __init__(self, design: Design, gains: RobustPiGains, model: Plant | None) -> None:
        super().__init__(design, gains, model)
        self._kp, ki = np.hsplit(gains.side_by_side(design), 2)
        self._ki_per_sample = ki * design.sample_time_s / self.require_model().time_unit_s

    def start(self, sample: Sample) -> State:
        outputs = np.array([sample.outputs[name] for name in self.design.outputs])
        return tuple((outputs - self._kp @ self._deviations(sample)).tolist())

    def start_nominal(self, sample: Sample) -> State:
        return tuple(self.require_model().nominal_input().tolist())

    def step(self, state: State, sample: Sample) -> tuple[State, Values]:
        y, samples = self._deviations(sample), self.interval_s(sample) / self.design.sample_time_s
        terms = (self._kp @ y).tolist(), (samples * self._ki_per_sample @ y).tolist()
        following, outputs = [], {}
        for name, w, proportional, increment in zip(
            self.design.outputs, state, *terms, strict=True
        ):
            wanted = w + proportional
            outputs[name] = sample.reachable(name, self.limit(name, wanted))
            winds_up = (wanted - outputs[name]) * increment > 0
            following.append(w if winds_up else w + increment)
        return tuple(following), outputs

    def verify(self) -> Findings:
        design = self.design
        self.require_claim("common_lyapunov")
        with located("evidence"):
            evidence = parse(PolytopeEvidence, design.certificate.evidence)
            polytope = build_polytope(design, evidence, self.require_model())
        F = self.gains.side_by_side(design) / polytope.gain_unit
        return (
            certificate.check_stability(polytope, F)
            | certificate.check_lyapunov(polytope, F, evidence)
            | certificate.check_sampling(polytope, F, design)
            | certificate.check_cost(polytope, F, evidence)
        )

    def _deviations(self, sample: Sample) -> Array:
        measured, wanted = sample.measurements, sample.setpoints
        return np.array([measured[name] - wanted[name] for name in self.design.setpoints])


LAW = RobustPi
