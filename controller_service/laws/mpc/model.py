"""What the filter and the planner ask of a model, whichever kind it is."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import scipy

from controller_service.laws.mpc.gains import Disturbance
from controller_service.laws.mpc.grid import HorizonGrid
from controller_service.laws.mpc.scales import SignalScales
from reactor_core.numerics import Array
from reactor_core.plant import Linearization
from reactor_core.signals import Values

_RANK_TOLERANCE = 1e-8


class Adapted(NamedTuple):
    """The parameters that are being adapted."""

    values: Array
    slopes: Array
    """The derivative of `z` by them."""
    covariance: Array


class ModelEstimate(NamedTuple):
    """All that the future depends on, besides the outputs to come."""

    z: Array
    """The model's state."""
    d: Array
    """One unmeasured disturbance for each entry of `y`."""
    sensed: Array
    """The measured disturbances, as last read."""
    history: Array
    """The outputs, then the measured disturbances, of past samples. The latest row is first."""
    adapted: Adapted = Adapted(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)))


class PlanForecast(NamedTuple):
    """What follows from a plan, and how a change of the plan changes it.

    Both arrays are indexed by node and entry. Along the last axis, the value is followed by its
    derivative by each output on each interval.
    """

    y: Array
    z: Array


class Disturbances(NamedTuple):
    """`dz/dt` gains `load @ d`, and `y` gains `bias @ d`."""

    load: Array
    bias: Array


def disturbances(system: Linearization, kind: Disturbance) -> Disturbances:
    """An integrator always gets a load, since a bias on it cannot be told from its state.

    One that no measurement sees, such as a total of product or a conserved mass, gets none.
    """
    A, C = system.A, system.C
    unseen = _null_space(np.vstack([_of_unit_size(A), _of_unit_size(C)]))
    integrators = _null_space(np.vstack([_of_unit_size(A.T), unseen.T]))[:, : len(C)]
    others = np.eye(len(C))
    if count := integrators.shape[1]:
        others = np.linalg.svd(C @ _null_space(A))[0][:, count:]
    loads = np.linalg.pinv(C) @ others * (kind == "load")
    biases = others * (kind == "output")
    return Disturbances(
        np.hstack([integrators, loads]), np.hstack([np.zeros((len(C), count)), biases])
    )


class PredictionModel(ABC):
    """In the units of `SignalScales`, and in seconds."""

    scales: SignalScales
    grid: HorizonGrid
    system: Linearization
    """At the nominal point. Its sources are the columns of `ModelEstimate.history`."""
    disturbances: Disturbances
    depth: int
    """The rows of `ModelEstimate.history`."""
    leads: Array
    """For each entry of `y`, the samples that pass before an output can act on it.

    A forecast gives that entry so much later than the nodes of the grid.
    """
    state_variance: float = 0.0
    """Of each entry of `z`, at the start."""

    @abstractmethod
    def begin(self, y: Array, sensed: Array, v: Array, guess: Values) -> ModelEstimate:
        """A first estimate from one reading."""

    @abstractmethod
    def advance(self, estimate: ModelEstimate) -> tuple[ModelEstimate, Array | None]:
        """One sample on, with that sample's row already in the history.

        Also the new `z` derived by `z` and `d`, where there are loads and that can be trusted.
        """

    @abstractmethod
    def read(self, estimate: ModelEstimate) -> tuple[Array, Array]:
        """The `y` that is expected now, and its derivative by `z`."""

    @abstractmethod
    def forecast(self, estimate: ModelEstimate, v: Array, z: Array | None) -> PlanForecast:
        """For the outputs `v`, linearized along the states `z`, or else at the nominal point."""

    @abstractmethod
    def state_values(self, estimate: ModelEstimate) -> Values:
        """For display."""

    def adapt(self, estimate: ModelEstimate) -> ModelEstimate:
        """Explain the biases by parameters, where the design asks for that."""
        return estimate

    def clip(self, z: Array) -> Array:
        return z

    def at_rest(self, z: Array, d: Array, sensed: Array, v: Array) -> ModelEstimate:
        return ModelEstimate(z, d, sensed, np.tile(np.append(v, sensed), (self.depth, 1)))


def undelayed(system: Linearization, outputs: int) -> tuple[Array, Array]:
    """B and D with a column for each of the law's outputs."""
    gather = np.equal.outer(system.sources, np.arange(outputs))
    return system.B @ gather, system.D @ gather


def spare_directions(model: PredictionModel) -> Array:
    """Rows: the combinations of outputs that leave every controlled measurement where it is."""
    system, scales = model.system, model.scales
    outputs, count = len(scales.outputs), len(scales.controlled)
    if outputs <= count:
        return np.zeros((0, outputs))
    B, D = undelayed(system, outputs)
    at_rest = np.block([[system.A, B], [system.C[:count], D[:count]]])
    sizes = np.abs(at_rest).max(axis=1, keepdims=True)
    spare = _null_space(at_rest / np.where(sizes > 0, sizes, 1))[-outputs:]
    return np.asarray(np.linalg.svd(spare)[0][:, : outputs - count].T)


def _null_space(matrix: Array) -> Array:
    if np.linalg.matrix_rank(matrix, rtol=_RANK_TOLERANCE) == matrix.shape[1]:
        return np.zeros((matrix.shape[1], 0))  # a stable plant's service then needs no scipy
    return np.asarray(scipy.linalg.null_space(matrix, _RANK_TOLERANCE))


def _of_unit_size(matrix: Array) -> Array:
    return matrix / (np.abs(matrix).max(initial=0) or 1)
