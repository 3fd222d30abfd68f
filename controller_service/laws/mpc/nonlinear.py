"""A plant with a `rhs`, linearized anew along the plan at every sample."""

import contextlib
import importlib

import numpy as np

from controller_service.laws.mpc.adaptation import Adaptation
from controller_service.laws.mpc.equations import ScaledEquations, find_rest
from controller_service.laws.mpc.gains import MpcGains
from controller_service.laws.mpc.grid import HorizonGrid
from controller_service.laws.mpc.model import (
    ModelEstimate,
    PlanForecast,
    PredictionModel,
    disturbances,
)
from controller_service.laws.mpc.propagation import (
    exponential_rows,
    propagate_banded,
    propagate_dense,
)
from reactor_core.errors import BadInputError, CheckFailedError
from reactor_core.numerics import Array
from reactor_core.plant import Linearization, Plant
from reactor_core.signals import Values

_FITS = 0.03
"""A named state that is this near the first readings is taken as it is."""
_RUNAWAY_GROWTH = 100
"""No linearization holds over a sample in which it multiplies a deviation by this."""


class NonlinearModel(PredictionModel):
    state_variance = 0.01**2

    def __init__(self, equations: ScaledEquations, gains: MpcGains, grid: HorizonGrid) -> None:
        self.equations, self.scales, self.grid = equations, equations.scales, grid
        plant, unit, delay = equations.plant, equations.x_unit, gains.delay_samples
        self._delay, self.depth = delay, delay + 1
        self.leads = np.full(len(self.scales.filtered), delay)
        self.system = self.linearize(equations.nominal_z, self.scales.nominal_v)
        self.disturbances = disturbances(self.system, gains.disturbance)
        self._has_loads = bool(self.disturbances.load.any())
        if self._has_loads and plant.bandwidth is not None:
            raise BadInputError(
                'a model with a `bandwidth` must be stable, with disturbance = "output"'
            )
        self._propagate = propagate_dense if plant.bandwidth is None else propagate_banded
        if plant.bandwidth is not None:
            importlib.import_module("scipy.linalg.lapack")  # too slow for the first step to do
        self._is_lumped = len(plant.states) == len(unit)
        self._low, self._high = _state_ranges(plant) / unit
        self._named = np.array(list(plant.named_states().values())) / unit
        self._bias_as_state = np.linalg.pinv(self.system.C) @ self.disturbances.bias
        if gains.adapt and self._has_loads:
            raise BadInputError('adapt: needs a stable model, with disturbance = "output"')
        self._adaptation = Adaptation(equations, grid.sample_time_s / gains.response_time_s)

    def linearize(self, z: Array, v: Array) -> Linearization:
        system = self.equations.linearize(self.equations.plant, z, v)[2]
        return system._replace(delays_s=(self._delay * self.grid.sample_time_s,) * len(v))

    def begin(self, y: Array, sensed: Array, v: Array, guess: Values) -> ModelEstimate:
        """From the named state nearest the readings; or at rest, if none is near."""
        equations, adapted = self.equations, self._adaptation.start
        plant = equations.plant_at(sensed, adapted.values)
        misfits = np.abs(equations.outputs(plant, self._named)[0] - y).max(axis=1)
        z, d = self._named[misfits.argmin()], np.zeros(len(y))
        if guess:
            known = plant.state_values(z * equations.x_unit) if self._is_lumped else {}
            z = plant.state_from(known | dict(guess)) / equations.x_unit
        elif misfits.min() > _FITS and plant.has_steady_state:
            load, bias = self.disturbances

            def unrest(unknowns: Array) -> tuple[Array, Array]:
                z, d = np.split(unknowns, [len(load)])
                f, expected, (A, _, C, *_) = equations.linearize(plant, z, v)
                residual = np.append(f + load @ d, expected + bias @ d - y)
                return residual, np.block([[A, load], [C, bias]])

            scale = np.append(np.ones(len(z)), np.full(len(d), np.inf))
            with contextlib.suppress(CheckFailedError):
                z, d = np.split(find_rest(unrest, np.append(z, d), scale), [len(z)])
        return self.at_rest(self.clip(z), d, sensed, v)._replace(adapted=adapted)

    def advance(self, estimate: ModelEstimate) -> tuple[ModelEstimate, Array | None]:
        count, adapted = len(self.scales.outputs), estimate.adapted
        v, sensed = estimate.history[self._delay, :count], estimate.history[0, count:]

        def moved_on(z: Array, parameters: Array) -> tuple[Array, Array | None]:
            return self._advance(self.equations.plant_at(sensed, parameters), z, estimate.d, v)

        z, slopes = moved_on(estimate.z, adapted.values)
        if self.equations.adapted:
            adapted = self._adaptation.predict(estimate, z, lambda *at: moved_on(*at)[0])
        return estimate._replace(z=z, adapted=adapted), slopes

    def read(self, estimate: ModelEstimate) -> tuple[Array, Array]:
        plant = self.equations.plant_at(estimate.sensed, estimate.adapted.values)
        y, C = self.equations.outputs(plant, estimate.z[None])
        return y[0] + self.disturbances.bias @ estimate.d, C[0]

    def forecast(self, estimate: ModelEstimate, v: Array, z: Array | None) -> PlanForecast:
        equations, (start, d, sensed, history, adapted) = self.equations, estimate
        plant, (load, bias) = equations.plant_at(sensed, adapted.values), self.disturbances
        for on_its_way in history[: self._delay, : v.shape[1]][::-1]:
            start = self._advance(plant, start, d, on_its_way)[0]
        if z is None:
            points = np.tile(equations.nominal_z, (len(v), 1))
            f, A, B = equations.rates(plant, points, np.tile(self.scales.nominal_v, (len(v), 1)))
            f = f + (B @ (v - self.scales.nominal_v)[..., None])[..., 0]
            nodes = points
        else:
            nodes = z[1:]
            points = (z[:-1] + nodes) / 2
            points[0] = (start + nodes[0]) / 2
            f, A, B = equations.rates(plant, points, v)
        states = self._propagate(start, points, f + load @ d, A, B, self.grid.lengths_s)
        at_nodes, C = equations.outputs(plant, nodes)
        y = C @ states[1:]
        y[..., 0] += at_nodes - (C @ nodes[..., None])[..., 0] + bias @ d
        return PlanForecast(y, states)

    def state_values(self, estimate: ModelEstimate) -> Values:
        """With the bias, so that a state which is measured agrees with its measurement."""
        z = self.clip(estimate.z + self._bias_as_state @ estimate.d)
        return self.equations.plant.state_values(z * self.equations.x_unit)

    def adapt(self, estimate: ModelEstimate) -> ModelEstimate:
        if not self.equations.adapted:
            return estimate
        return self._adaptation.correct(estimate, self.read(estimate)[1])

    def clip(self, z: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(z, self._low), self._high))

    def _advance(self, plant: Plant, z: Array, d: Array, v: Array) -> tuple[Array, Array | None]:
        equations, load, dt_s = self.equations, self.disturbances.load, self.grid.sample_time_s
        if self._has_loads:
            (f,), (A,), _ = equations.rates(plant, z[None], v[None])
            with np.errstate(all="ignore"):
                (rows,) = exponential_rows(np.column_stack([A, load, f + load @ d])[None] * dt_s)
            if np.abs(rows[:, : len(z)]).max() < _RUNAWAY_GROWTH:
                return self.clip(z + rows[:, -1]), rows[:, :-1]
        x = plant.advance(z * equations.x_unit, self.scales.u(v), dt_s)
        return self.clip(x / equations.x_unit + load @ d * dt_s), None


def _state_ranges(plant: Plant) -> Array:
    """Lows and highs. A long state has them only if it is its profiles, cell after cell."""
    unit = plant.state_scale()
    signals = plant.states if len(plant.states) == len(unit) else plant.profiles
    ranges = np.resize([(signal.low, signal.high) for signal in signals], (len(unit), 2)).T
    is_known = signals is plant.states or np.array_equal(ranges[1] - ranges[0], unit)
    return ranges if is_known else np.array([[-np.inf], [np.inf]])
