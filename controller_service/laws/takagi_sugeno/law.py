"""Takagi-Sugeno state feedback in incremental form: `du/dt = −K (dx/dt, e, ∫e dt)`."""

from operator import sub
from typing import NamedTuple

import numpy as np

from controller_service.design import Design
from controller_service.law import Findings, Law, Sample
from controller_service.laws.takagi_sugeno.certificate import check_lyapunov, supported_claim
from controller_service.laws.takagi_sugeno.gains import LyapunovEvidence, TakagiSugenoGains
from controller_service.laws.takagi_sugeno.observer import FuzzyObserver
from controller_service.laws.takagi_sugeno.rules import build_rules
from controller_service.laws.takagi_sugeno.schedule import dot
from controller_service.toolbox.matrices import require_shape
from controller_service.toolbox.sampled import Discrete, check_local_stability, hold_equivalent
from reactor_core.errors import located
from reactor_core.files import parse
from reactor_core.models.analysis import OperatingPoint, linearize
from reactor_core.plant import Plant
from reactor_core.signals import Values


class TakagiSugenoState(NamedTuple):
    estimates: tuple[float, ...]
    output: float
    """The output that the last step continued from. The next one gives the move really made."""
    integral: float


class TakagiSugeno(Law[TakagiSugenoGains, TakagiSugenoState]):
    gains_schema = TakagiSugenoGains
    observer: FuzzyObserver

    def __init__(self, design: Design, gains: TakagiSugenoGains, model: Plant | None) -> None:
        super().__init__(design, gains, model)
        model = self.require_model()
        self.rules = rules = build_rules(design, gains, model)
        *self._states, self._output = rules.names
        n, chosen = len(self._states), rules.observer_premises()
        require_shape("feedback", gains.feedback, len(rules.corners), n + gains.integrators)
        require_shape("observer", gains.observer, 2 ** len(chosen), n)
        self.observer = FuzzyObserver(
            model,
            rules.measurement,
            rules.schedule.select(chosen),
            gains.observer,
            design.sample_time_s,
        )
        self._dt = design.sample_time_s / model.time_unit_s
        self._lag_pole = gains.lag_s / (gains.lag_s + design.sample_time_s)

    def start(self, sample: Sample) -> TakagiSugenoState:
        return TakagiSugenoState(self._estimates(sample), sample.outputs[self._output], 0.0)

    def step(self, state: TakagiSugenoState, sample: Sample) -> tuple[TakagiSugenoState, Values]:
        name, dt = self.rules.measurement, self.interval_s(sample) / self.rules.model.time_unit_s
        x, last = self._estimates(sample), sample.outputs[self._output]
        error = sample.setpoints[name] - sample.measurements[name]
        integral = state.integral + dt * error
        gain = self.rules.schedule.blend(self.gains.feedback, (*x, last))
        increments = (*map(sub, x, state.estimates), dt * error, dt * integral)
        move = -dot(gain, increments[: len(gain)])
        wanted = last + self._lag_pole * (last - state.output) + (1 - self._lag_pole) * move
        output = sample.reachable(self._output, self.limit(self._output, wanted))
        # The first integrator is the limited output itself; the second is emptied at a limit.
        return TakagiSugenoState(x, last, integral if output == wanted else 0.0), {
            self._output: output
        }

    def verify(self) -> Findings:
        self.require_claim(supported_claim(self.gains))
        with located("evidence"):
            evidence = parse(LyapunovEvidence, self.design.certificate.evidence)
        self.rules.require_exact()
        findings = check_lyapunov(self.rules, self.gains, evidence)

        def controller_at(point: OperatingPoint) -> Discrete:
            if self.gains.form == "guaranteed_cost":  # P says nothing of a set-point outside
                self.rules.require_inside(point)
            return self.linearized(point)

        return findings | check_local_stability(self.design, self.rules.model, controller_at)

    def linearized(self, point: OperatingPoint) -> Discrete:
        """Observer and law from measurement to output, at a steady state.

        The states are the last estimates, output and move and, with two integrators, the integral.
        The gains multiply terms that vanish at rest, so their own variation drops out.
        """
        n, dt, where = len(point.x), self._dt, np.concatenate(point).tolist()
        K = np.array(self.rules.schedule.blend(self.gains.feedback, where))
        L = np.array(self.observer.schedule.blend(self.observer.gains, where))[:, None]
        Ad, Bd = hold_equivalent(*linearize(self.rules.model, *point)[:2], dt)

        # Each quantity below is a row of coefficients on the states and the measurement.
        unit = np.eye(n + 2 + self.gains.integrators)
        last_x, last_output, last_move, last_integral, y = np.split(unit, [n, n + 1, n + 2, -1])
        predicted = Ad @ last_x + Bd @ last_output
        x = predicted + dt * L @ (y - self.rules.C @ predicted)
        integral = last_integral - dt * y  # no rows with one integrator
        increments = np.vstack([x - last_x, -dt * y, dt * integral])
        move = self._lag_pole * last_move - (1 - self._lag_pole) * K @ increments
        output = last_output + move
        following = np.vstack([x, output, move, integral])
        return Discrete(following[:, :-1], following[:, -1:], output[:, :-1], output[:, -1:])

    def _estimates(self, sample: Sample) -> tuple[float, ...]:
        return tuple([sample.estimates[name] for name in self._states])


LAW = TakagiSugeno
