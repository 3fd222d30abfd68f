"""A copy of the nominal model, pulled towards one measurement by a saturated correction."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller_service.law import Observer
from controller_service.laws.sliding_mode.gains import saturate
from reactor_core.errors import CheckFailedError
from reactor_core.models.analysis import steady_state
from reactor_core.numerics import Array, count_steps
from reactor_core.plant import Plant
from reactor_core.signals import TIME_TOLERANCE_S, Values


class Estimate(NamedTuple):
    x: Array
    pull: float
    """`sat((y − ŷ) / βo)` at the last sample; 0 if it had no measurement."""
    cold_for_s: float


@dataclass(frozen=True)
class SlidingObserver(Observer[Estimate]):
    """`dx/dt = F(x, u) + gains · sat((y − ŷ) / βo)`, by explicit Euler steps."""

    model: Plant
    row: int
    gains: tuple[float, ...]
    boundary_layer: float
    warm_up_s: float
    sample_time_s: float

    def start(self, measurements: Values, outputs: Values, guess: Values | None) -> Estimate:
        try:
            x = steady_state(self.model, self._input(outputs))
        except CheckFailedError:
            x = self.model.nominal_state()
        x = np.array(list({**self.model.state_values(x), **(guess or {})}.values()), dtype=float)
        return Estimate(x, self._pull(x, measurements), self.warm_up_s if guess is None else 0.0)

    def step(
        self, state: Estimate, measurements: Values | None, outputs: Values, elapsed_s: float
    ) -> Estimate:
        u, unit_s = self._input(outputs), self.model.time_unit_s
        # A measurement counts for one sample at most: across a gap, more would overcorrect.
        corrected_s = min(elapsed_s, self.sample_time_s)
        steps = count_steps(elapsed_s, self.sample_time_s)
        x, dt = state.x, elapsed_s / steps / unit_s
        correction = np.multiply(self.gains, state.pull * corrected_s / steps / unit_s)
        for _ in range(steps):
            x = x + dt * self.model.rhs(x, u) + correction
        if measurements is None:
            return Estimate(x, 0.0, state.cold_for_s)
        return Estimate(x, self._pull(x, measurements), max(state.cold_for_s - corrected_s, 0.0))

    def estimates(self, state: Estimate) -> Values:
        return self.model.state_values(state.x)

    def is_warm(self, state: Estimate) -> bool:
        return state.cold_for_s <= TIME_TOLERANCE_S

    def _input(self, outputs: Values) -> Array:
        return np.array([outputs[self.model.inputs[0].name]], dtype=np.float64)

    def _pull(self, x: Array, measurements: Values) -> float:
        error = measurements[self.model.states[self.row].name] - x.item(self.row)
        return saturate(error / self.boundary_layer)
