"""A copy of the nominal model, corrected by one measurement through blended gains."""

from dataclasses import dataclass, field

import numpy as np

from controller_service.law import Observer
from controller_service.laws.takagi_sugeno.schedule import GainSchedule
from reactor_core.errors import CheckFailedError
from reactor_core.files import Matrix
from reactor_core.models.analysis import linearize, measurement_index, steady_state
from reactor_core.numerics import Array
from reactor_core.plant import Plant
from reactor_core.signals import Values


@dataclass(frozen=True)
class FuzzyObserver(Observer[Array]):
    """`dx/dt = f(x, u) + L (y − ŷ)`. With an empty schedule, L is constant."""

    model: Plant
    measurement: str
    schedule: GainSchedule
    gains: Matrix
    sample_time_s: float
    _row: int = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_row", measurement_index(self.model, self.measurement))

    def start(self, measurements: Values, outputs: Values, guess: Values | None) -> Array:
        """The steady state for the present input, moved the least that explains the measurement."""
        model, u = self.model, self._input(outputs)
        try:
            x = steady_state(model, u)
        except CheckFailedError:
            x = model.nominal_state()
        c = linearize(model, x, u).C[self._row]
        direction = c * model.state_scale() ** 2
        x = x + direction / (c @ direction) * self._innovation(x, measurements)
        given = guess or {}
        return np.array([given.get(name, value) for name, value in self.estimates(x).items()])

    def step(
        self, state: Array, measurements: Values | None, outputs: Values, elapsed_s: float
    ) -> Array:
        u = self._input(outputs)
        x = self.model.advance(state, u, elapsed_s)
        if measurements is None:
            return x
        gain = self.schedule.blend(self.gains, x.tolist() + u.tolist())
        # A measurement counts for one sample at most: after a gap, more would overcorrect.
        dt = min(elapsed_s, self.sample_time_s) / self.model.time_unit_s
        return np.asarray(x + np.multiply(gain, dt * self._innovation(x, measurements)))

    def estimates(self, state: Array) -> Values:
        return self.model.state_values(state)

    def _input(self, outputs: Values) -> Array:
        return np.array([outputs[self.model.inputs[0].name]], dtype=np.float64)

    def _innovation(self, x: Array, measurements: Values) -> float:
        return measurements[self.measurement] - float(self.model.outputs(x)[self._row])
