"""One structure with one kind of start, fitted by variable projection (Golub and Pereyra).

Only the paths' shapes are searched. Gains, offset and start follow by linear least squares.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from controller_service.identification.experiment import Experiment
from controller_service.identification.noise import NoiseModel, Regression, Whitener, estimate_noise
from controller_service.identification.structures import StartKind, Structure
from reactor_core.numerics import Array

_DAMPING = (0.1, 30.0)
_TOLERANCE = 1e-5
_EVALUATIONS = 30
_DIFFERENCE = 1e-5
_RESOLUTION = 1e-4
"""Of the output's deviation. Without noise, rounding would choose among exact fits."""
_PENALTY_BEYOND_BIC = 3


@dataclass(frozen=True)
class Observations:
    """The rows that a fit is judged on, with the output as standard scores."""

    experiment: Experiment
    time_s: Array
    output: Array
    mean: float
    deviation: float

    @classmethod
    def of(cls, experiment: Experiment) -> Self:
        output = experiment.output[experiment.used]
        mean, deviation = float(output.mean()), float(output.std())
        time_s = experiment.time_s[experiment.used]
        return cls(experiment, time_s, (output - mean) / deviation, mean, deviation)

    def thinned(self, rows: int) -> Self:
        every = math.ceil(len(self.time_s) / rows)
        return replace(self, time_s=self.time_s[::every], output=self.output[::every])

    @cached_property
    def bounds(self) -> Array:
        """The lowest and the highest full shape of each path."""
        experiment = self.experiment
        lowest = [0, math.log(experiment.interval_s / 10), math.log(_DAMPING[0])]
        highest = [math.log(10 * experiment.duration_s), math.log(_DAMPING[1])]
        paths = [[lowest, [experiment.response_s(name) / 2, *highest]] for name in experiment.held]
        return np.array(paths).swapaxes(0, 1)

    @property
    def floor(self) -> float:
        return len(self.output) * _RESOLUTION**2


@dataclass(frozen=True)
class Candidate:
    observations: Observations
    structure: Structure
    start: StartKind
    shapes: Array
    """A row for each input."""
    whiten: Whitener | None = None

    @property
    def drifts(self) -> bool:
        return self.structure.integrating or self.start is StartKind.DRIFT

    def forced_columns(self) -> list[Array]:
        held, time_s = self.observations.experiment.held, self.observations.time_s
        return [
            column
            for signal, shape in zip(held.values(), self.shapes, strict=True)
            for column in self.structure.forced(signal, time_s, shape)
        ]

    def other_columns(self) -> list[Array]:
        """The offset, and what the output would have done without the inputs."""
        since_s = self.observations.time_s - self.observations.time_s[0]
        columns = [np.ones_like(since_s)]
        if self.drifts:
            columns.append(since_s)
        if self.start is StartKind.FREE:
            columns += [part for row in self.shapes for part in self.structure.free(since_s, row)]
        return columns

    def columns(self) -> Array:
        return np.array([*self.forced_columns(), *self.other_columns()])

    def regress(self, columns: Array, target: Array) -> Regression:
        series = np.vstack([columns, target])
        return Regression(series if self.whiten is None else self.whiten(series))

    @cached_property
    def _solution(self) -> tuple[Array, float]:
        regression = self.regress(self.columns(), self.observations.output)
        return regression.coefficients, regression.squares + self.observations.floor

    @property
    def coefficients(self) -> Array:
        return self._solution[0]

    @property
    def squares(self) -> float:
        return self._solution[1]

    def residual(self) -> Array:
        return np.asarray(self.observations.output - self.coefficients @ self.columns())

    @property
    def score(self) -> float:
        """Schwarz's criterion, with a higher price for each parameter. Less is better."""
        rows, parameters = len(self.observations.output), len(self.coefficients) + self.shapes.size
        misfit = rows * math.log(self.squares / rows)
        weights = 0.0 if self.whiten is None else self.whiten.log_determinant
        return misfit + weights + parameters * (math.log(rows) + _PENALTY_BEYOND_BIC)

    @property
    def scales(self) -> Array:
        """The size of a fair change in each entry of `shapes`."""
        experiment = self.observations.experiment
        scales = np.ones_like(self.shapes)
        scales[:, 0] = np.maximum(experiment.interval_s, self.shapes[:, 0] / 4)
        return scales

    def refined(self) -> "Candidate":
        """At the nearest least sum of squares."""
        low, high = self.observations.bounds[:, :, : self.shapes.shape[1]]
        scales = self.scales

        # From 1 upward, since the solver sizes its first step by the start.
        def at(position: Array) -> "Candidate":
            return replace(self, shapes=low + (position.reshape(low.shape) - 1) * scales)

        def residual(position: Array) -> Array:
            return self.regress(at(position).columns(), self.observations.output).residual

        found = scipy.optimize.least_squares(
            residual,
            (1 + (np.clip(self.shapes, low, high) - low) / scales).ravel(),
            bounds=(1, (1 + (high - low) / scales).ravel()),
            diff_step=np.full(low.size, _DIFFERENCE),
            ftol=_TOLERANCE,
            xtol=_TOLERANCE,
            max_nfev=_EVALUATIONS,
        )
        return at(found.x)

    def jacobian(self) -> Array:
        """A row for each coefficient, then one for each entry of `shapes`."""
        columns = self.columns()
        slopes = []
        for change in np.diag(_DIFFERENCE * self.scales.ravel()):
            moved = replace(self, shapes=self.shapes + change.reshape(self.shapes.shape))
            slopes.append(self.coefficients @ (moved.columns() - columns) / change.sum())
        return np.vstack([columns, slopes])

    def noise(self, guess: NoiseModel | None = None) -> NoiseModel:
        rows = self.observations
        return estimate_noise(rows.time_s, self.jacobian(), self.residual(), rows.floor, guess)

    def weighted(self, guess: NoiseModel) -> "Candidate":
        """Fitted again, with the noise that its own residual shows."""
        return replace(self, whiten=Whitener(self.observations.time_s, self.noise(guess))).refined()

    @cached_property
    def unweighted(self) -> "Candidate":
        return replace(self, whiten=None).refined()

    @cached_property
    def covariance(self) -> Array:
        """In the order of `jacobian`."""
        jacobian, output = self.jacobian(), self.observations.output
        variance = self.squares / max(len(output) - len(jacobian), 1)
        return self.regress(jacobian, output).inverse() * variance
