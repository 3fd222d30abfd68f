"""A linear model with exact dead times. It also stands for a nonlinear one near a steady state."""

import numpy as np
from numpy.typing import NDArray

from controller_service.laws.mpc.grid import HorizonGrid
from controller_service.laws.mpc.model import (
    Disturbances,
    ModelEstimate,
    PlanForecast,
    PredictionModel,
)
from controller_service.laws.mpc.scales import SignalScales
from controller_service.toolbox.sampled import hold_equivalent, sample_linearization
from reactor_core.errors import BadInputError
from reactor_core.models.analysis import reaching
from reactor_core.numerics import Array
from reactor_core.plant import Linearization
from reactor_core.signals import Values

_LONGEST_HISTORY = 600
"""In values. The work of building and checking a design grows with its cube."""


class LinearModel(PredictionModel):
    """`z⁺ = Φ (z, d) + Γ h` and `y = C z + D h + bias d`, with h the history in deviations."""

    def __init__(
        self,
        system: Linearization,
        disturbances: Disturbances,
        scales: SignalScales,
        grid: HorizonGrid,
    ) -> None:
        self.system, self.disturbances, self.scales, self.grid = system, disturbances, scales, grid
        self._nominal = np.append(scales.nominal_v, scales.nominal_sensed)
        width, dt_s = len(self._nominal), grid.sample_time_s
        sampled = sample_linearization(system, width, dt_s)
        (A, B, C, D), sources, lags = sampled.core, sampled.sources, sampled.lags
        self.depth = int(lags.max(initial=0)) + 1
        if self.depth * width > _LONGEST_HISTORY:
            raise BadInputError(
                f"a dead time of {max(system.delays_s):g} s is past the limit of "
                f"{_LONGEST_HISTORY // width - 2} samples for this model; lengthen sample_time_s"
            )
        self.Phi = np.hstack(hold_equivalent(system.A, disturbances.load, dt_s))
        taps = np.eye(self.depth * width)[lags * width + sources].reshape(-1, self.depth, width)
        self.Gamma = np.tensordot(B, taps, 1)
        # A reading follows the sample that the history's first row is of.
        self.D = np.tensordot(D, np.roll(taps, -1, axis=1), 1)
        waits = np.where(reaching(A, C) @ (B != 0), lags, np.where(D != 0, lags - 1, np.inf))
        soonest = waits[:, sources < len(scales.outputs)].min(axis=1, initial=np.inf)
        self.leads = np.where(np.isfinite(soonest), soonest, 0)
        # Now, since behind a long dead time they take longer than a step may.
        self.transition = self._transition()
        self.responses = self._responses()

    def begin(self, y: Array, sensed: Array, v: Array, guess: Values) -> ModelEstimate:
        A, B, C, D, sources, *_ = self.system
        held = (np.append(v, sensed) - self._nominal)[list(sources)]
        load, bias = self.disturbances
        at_rest, target = np.block([[A, load], [C, bias]]), np.append(-B @ held, y - D @ held)
        z, d = np.split(np.linalg.lstsq(at_rest, target)[0], [len(A)])
        return self.at_rest(z, d, sensed, v)

    def advance(self, estimate: ModelEstimate) -> tuple[ModelEstimate, Array | None]:
        driven = np.tensordot(self.Gamma, estimate.history - self._nominal)
        return estimate._replace(z=self.Phi @ np.append(estimate.z, estimate.d) + driven), self.Phi

    def read(self, estimate: ModelEstimate) -> tuple[Array, Array]:
        direct = np.tensordot(self.D, estimate.history - self._nominal)
        C = self.system.C
        return C @ estimate.z + direct + self.disturbances.bias @ estimate.d, C

    def forecast(self, estimate: ModelEstimate, v: Array, z: Array | None) -> PlanForecast:
        free, forced = self.responses
        now = np.vstack([estimate.history, np.append(self.scales.nominal_v, estimate.sensed)])
        y = free @ np.concatenate([estimate.z, estimate.d, (now - self._nominal).ravel()])
        y += forced @ (v - self.scales.nominal_v).ravel()
        no_states = np.zeros((len(v) + 1, 0, 1 + v.size))
        return PlanForecast(np.concatenate([y[..., None], forced], axis=-1), no_states)

    def state_values(self, estimate: ModelEstimate) -> Values:
        return {}

    def _transition(self) -> Array:
        """Of (z, d, history, w) over a sample, where w is the next row of the history, and held."""
        (states, core), width = self.Phi.shape, len(self._nominal)
        size = core + (self.depth + 1) * width
        M = np.eye(size)
        M[core:-width] = np.roll(M[core:], width, axis=0)[:-width]
        M[:states] = self.Gamma.reshape(states, self.depth * width) @ M[core:-width]
        M[:states, :core] = self.Phi
        return M

    def _responses(self) -> tuple[Array, Array]:
        """The derivatives of a forecast by the vector of `transition`, and by the plan."""
        C, nodes, width = self.system.C, self.grid.nodes, len(self._nominal)
        D = self.D.reshape(len(C), -1)
        readout = np.hstack([C, self.disturbances.bias, D, np.zeros((len(C), width))])
        # By measurement, node and move: the samples since that move.
        ages = (self.leads[:, None, None] + nodes[1:, None] - nodes[:-1]).astype(np.intp).clip(0)
        distinct, where = np.unique(ages, return_inverse=True)
        rows = _after(readout, self.transition, distinct)
        where, entry = where.reshape(ages.shape), np.arange(len(C))[:, None]
        steps = rows[where, entry[..., None], -width:][..., : len(self.scales.outputs)]
        pulses = -np.diff(steps, axis=2, append=0)
        forced = pulses.reshape(len(C), len(nodes) - 1, -1)
        return rows[where[..., 0], entry].swapaxes(0, 1), forced.swapaxes(0, 1)


def _after(rows: Array, M: Array, counts: NDArray[np.intp]) -> Array:
    """`rows @ M**count` for each count, by binary powers."""
    result = np.tile(rows, (len(counts), 1, 1))
    for bit in range(int(counts.max()).bit_length()):
        M = M @ M if bit else M
        chosen = (counts >> bit) & 1 == 1
        result[chosen] = (result[chosen].reshape(-1, len(M)) @ M).reshape(-1, *rows.shape)
    return result
