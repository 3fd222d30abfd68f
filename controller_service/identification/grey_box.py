"""Fits named parameters of a plant's own equations to its recorded inputs and measurements."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

from controller_service.identification.estimates import SIGMAS, Interval
from controller_service.identification.experiment import Experiment, UnusableDataError
from controller_service.identification.noise import (
    Regression,
    Whitener,
    estimate_noise,
    white_deviation,
)
from controller_service.identification.refusals import LEAST_EXPLAINED, MOST_DOUBT
from reactor_core.errors import BadInputError, NoLinearizationError, ReactorLoopError, require_known
from reactor_core.models.analysis import measurement_index, steady_state
from reactor_core.numerics import Array
from reactor_core.plant import Plant
from reactor_core.signals import by_name

_MOST_FREE_STATES = 12
_EVALUATIONS = 30
_DIFFERENCE = 1e-6
_RESOLUTION = 1e-6
"""Of a measurement's span."""
_SMALL = 0.01
"""Of its span: the size of a parameter whose value is zero."""
_MISFIT_OVER_NOISE = 3


@dataclass(frozen=True)
class ParameterFit:
    values: dict[str, float]
    intervals: dict[str, Interval]
    fitted: dict[str, Array]
    """Each measurement, at every row."""


def fit_parameters(
    plant: Plant,
    names: Sequence[str],
    experiments: Mapping[str, Experiment],
    at_rest: bool = True,
    batch_start: Array | None = None,
) -> ParameterFit:
    """The experiments, by measurement, share their times and inputs. Raises `UnusableDataError`.

    The plant starts at the steady state of the first inputs; a batch at `batch_start`, or its
    nominal state. Unless `at_rest`, that is only a first guess, and the state is fitted too.
    """
    problem = _Problem(plant, names, experiments, at_rest, batch_start)
    first = problem.solve(problem.start)
    problem.weigh_by_noise(first)
    found = problem.solve(first.x)
    fitted = problem.simulate(found.x)
    _require_fit(experiments, fitted)
    variance = max(2 * found.cost / max(len(found.fun) - len(found.x), 1), 1.0)
    inverse = Regression(np.vstack([found.jac.T, found.fun])).inverse()
    errors = np.sqrt(np.diag(inverse) * variance) * problem.scales
    values, intervals = problem.parameters(found.x), {}
    for index, (name, value) in enumerate(values.items()):
        error = float(errors[index])
        if found.active_mask[index]:
            raise UnusableDataError(
                f"{name} ends at {value:g}, the edge of its range",
                "check the rig and the units, or fit other parameters",
            )
        if 2 * error >= MOST_DOUBT * max(abs(value), problem.scales[index]):
            raise UnusableDataError(
                f"{name} is too uncertain: {value:.4g} ± {2 * error:.2g}",
                "fit fewer parameters, or record larger moves of the inputs",
            )
        intervals[name] = (value - SIGMAS * error, value + SIGMAS * error)
    return ParameterFit(values, intervals, fitted)


def _require_fit(experiments: Mapping[str, Experiment], fitted: Mapping[str, Array]) -> None:
    for name, experiment in experiments.items():
        measured = experiment.output[experiment.used]
        rms = math.sqrt(np.mean((measured - fitted[name][experiment.used]) ** 2))
        allowed = math.sqrt(1 - LEAST_EXPLAINED) * measured.std()
        noise = max(white_deviation(measured), _RESOLUTION * np.abs(measured).max())
        if not rms <= max(allowed, _MISFIT_OVER_NOISE * noise):
            raise UnusableDataError(
                f"the model does not follow {name}: it is off by {rms:.3g} rms at best",
                "fit other parameters, leave out any disturbance with --from-s and --to-s, or, "
                "if the plant was not at rest, give --start free",
            )


class _Problem:
    """A position holds the parameters, any initial state, and the latency, each over its scale.

    A live plant gets an input some share of an interval after the row that shows it. The position
    has 1 plus that share, since the solver's differences are relative.
    """

    def __init__(
        self,
        plant: Plant,
        names: Sequence[str],
        experiments: Mapping[str, Experiment],
        rest: bool,
        batch_start: Array | None,
    ) -> None:
        numbers = {name: value for name, value in plant if isinstance(value, float)}
        require_known("parameter", names, numbers)
        self._plant, self._names, self._experiments = plant, names, experiments
        self._batch_start = plant.nominal_state() if batch_start is None else batch_start
        first = next(iter(experiments.values()))
        self._time_s = first.time_s
        held = [first.held[signal.name] for signal in plant.inputs]
        self._inputs = np.column_stack([h.before + h.level(first.time_s) for h in held])
        self._before = np.array([signal.before for signal in held])
        self._moves = np.diff(self._inputs, axis=0, prepend=[self._before])
        declared = by_name(plant.parameter_signals())
        unknowns = [
            (numbers[name], abs(numbers[name]) or _SMALL * signal.span, signal.low, signal.high)
            if (signal := declared.get(name))
            else (numbers[name], abs(numbers[name]) or 1.0, -math.inf, math.inf)
            for name in names
        ]
        if not rest:
            x = self._first_state(plant)
            plant.rhs(x, self._before)  # a model that hides its states says so here
            if len(x) > _MOST_FREE_STATES:
                raise BadInputError(f"--start free fits at most {_MOST_FREE_STATES} states")
            unknowns += [
                (*at, -math.inf, math.inf) for at in zip(x, plant.state_scale(), strict=True)
            ]
        unknowns.append((1.0, 1.0, 0.5, 2.0))  # at a bound, no latency would be slow to find
        values, self.scales, *bounds = np.array(unknowns).T
        self.start, self._bounds = values / self.scales, np.array(bounds) / self.scales
        spans = {signal.name: signal.span for signal in plant.measurements}
        self._floors = {name: _RESOLUTION * spans[name] for name in experiments}
        self._deviations = {name: spans[name] / 1000 for name in experiments}
        self._whiteners: dict[str, Whitener] = {}

    def parameters(self, position: Array) -> dict[str, float]:
        return dict(zip(self._names, (position * self.scales).tolist(), strict=False))

    def simulate(self, position: Array) -> dict[str, Array]:
        plant = self._plant.with_parameters(self.parameters(position))
        state = (position * self.scales)[len(self._names) : -1]
        inputs = self._inputs - (position[-1] - 1) * self._moves
        run = plant.simulation(state if len(state) else self._first_state(plant), self._before)
        outputs = [run.outputs()]
        for u, duration_s in zip(inputs, np.diff(self._time_s).tolist(), strict=False):
            run.advance(u, duration_s)
            outputs.append(run.outputs())
        columns = np.array(outputs).T
        return {name: columns[measurement_index(plant, name)] for name in self._experiments}

    def _first_state(self, plant: Plant) -> Array:
        return steady_state(plant, self._before) if plant.has_steady_state else self._batch_start

    def _residual(self, position: Array) -> Array:
        try:
            fitted = self.simulate(position)
        except NoLinearizationError:  # no other position would do better
            raise
        except (ReactorLoopError, ArithmeticError):  # the solver takes a shorter step
            return np.full(sum(each.used.sum() for each in self._experiments.values()), math.nan)
        parts = []
        for name, experiment in self._experiments.items():
            errors = (experiment.output - fitted[name])[experiment.used] / self._deviations[name]
            parts.append(self._whiteners[name](errors[None])[0] if self._whiteners else errors)
        return np.concatenate(parts)

    def solve(self, start: Array) -> OptimizeResult:
        try:
            with np.errstate(all="ignore"):
                return least_squares(
                    self._residual,
                    start,
                    bounds=(self._bounds[0], self._bounds[1]),
                    diff_step=np.full(len(start), _DIFFERENCE),
                    x_scale="jac",
                    ftol=1e-6,
                    xtol=1e-6,
                    max_nfev=_EVALUATIONS,
                )
        except ValueError:  # a residual that is not finite
            raise UnusableDataError(
                "on the recorded inputs the model has no steady start, or runs away",
                "begin from nearer values in the rig's [parameters], or fit a shorter stretch",
            ) from None

    def weigh_by_noise(self, found: OptimizeResult) -> None:
        """From now on, each measurement's residual is white, with a deviation of 1."""
        ends = np.cumsum([each.used.sum() for each in self._experiments.values()])[:-1]
        parts = zip(np.split(found.jac, ends), np.split(found.fun, ends), strict=True)
        for (name, experiment), (jacobian, residual) in zip(
            self._experiments.items(), parts, strict=True
        ):
            time_s = experiment.time_s[experiment.used]
            floor = len(time_s) * (self._floors[name] / self._deviations[name]) ** 2
            whiten = Whitener(time_s, estimate_noise(time_s, jacobian.T, residual, floor))
            squares = Regression(whiten(np.vstack([jacobian.T, residual]))).squares + floor
            self._whiteners[name] = whiten
            self._deviations[name] *= math.sqrt(squares / max(len(time_s) - len(found.x), 1))
