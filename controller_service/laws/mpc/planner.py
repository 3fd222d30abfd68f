"""The quadratic program that improves a plan."""

from typing import NamedTuple

import numpy as np

from controller_service.law import LawError
from controller_service.laws.mpc.gains import MpcGains
from controller_service.laws.mpc.model import PredictionModel, spare_directions
from reactor_core.errors import located, require_known
from reactor_core.numerics import Array
from reactor_core.signals import Values

_VIOLATION_WEIGHT = 1000
_SPARE_WEIGHT = 0.02
"""Draws outputs that no set-point needs back to their nominal values."""
_LARGEST_ENTRY = 1e6
_REWEIGHTINGS = 2
_SAME_WEIGHTS = 0.05
"""Errors that change by less than this share of δ keep their weights."""
_TOLERANCE = 1e-9


class Task(NamedTuple):
    last: Array
    """The outputs that were last sent."""
    targets: Array
    reach: Array
    """The largest move of each output in one sample."""
    measurements: Values


class Planner:
    """Its unknowns are the change of each output on each interval, then a slack for each limit."""

    def __init__(self, model: PredictionModel, gains: MpcGains) -> None:
        self._scales = scales = model.scales
        self._gains = gains
        with located("weights"):
            require_known("controlled measurement", gains.weights, scales.controlled)
        with located("output_rate_per_s"):
            require_known("output", gains.output_rate_per_s, scales.outputs)
        with located("limits"):
            require_known("measurement of the design", gains.limits, scales.filtered)
            schedules = [limit.by for limit in gains.limits.values() if limit.by is not None]
            require_known("measurement of the design", schedules, scales.filtered + scales.sensed)
        self._limited = [scales.filtered.index(name) for name in gains.limits]
        lengths_s, T, m = model.grid.lengths_s, gains.response_time_s, len(scales.outputs)
        # By the trapezoidal rule, the share of each node in the integral over time.
        shares = (lengths_s + np.append(lengths_s[1:], 0)) / (2 * T)
        gaps_s = np.append(lengths_s[0], shares[:-1] * T)
        self._gaps = np.repeat(gaps_s / lengths_s[0], m)
        """Between the middles of the intervals, in samples."""
        self._error_weights = np.kron(
            shares, [gains.weights.get(n, 1.0) for n in scales.controlled]
        )
        self._slack_weights = _VIOLATION_WEIGHT * np.repeat(shares, len(self._limited))
        self._moves = np.eye(len(self._gaps)) - np.eye(len(self._gaps), k=-m)
        move_weights = np.repeat(gains.move_time_s**2 / (T * gaps_s), m)
        self._durations = np.diag(np.repeat(lengths_s / T, m))
        spare = spare_directions(model)
        resting = np.kron(np.diag(_SPARE_WEIGHT * lengths_s / T), spare.T @ spare)
        self._effort = self._moves.T * move_weights @ self._moves + resting
        self._pull = resting @ np.tile(scales.nominal_v, len(lengths_s))
        self._pull_of_last = (self._moves.T * move_weights)[:, :m]

    def improve(self, y: Array, v: Array, task: Task, damping: float) -> Array:
        """The change of the plan `v`, whose forecast is `y`. `damping` is a price on its size."""
        last, targets, reach, measurements = task
        if not np.abs(y).max() < _LARGEST_ENTRY:
            raise LawError("its forecast diverges")
        size, plan = v.size, v.ravel()
        controlled = y[:, : len(targets)]
        errors = (controlled[..., 0] - targets).ravel()
        slopes = controlled[..., 1:].reshape(-1, size)
        rows, low, high = self._constraints(y, plan, last, reach, measurements)
        hessian = np.diag(np.concatenate([np.zeros(size), self._slack_weights]))
        gradient, change = np.zeros(len(hessian)), np.zeros(size)
        drift = self._effort @ plan - self._pull - self._pull_of_last @ last
        effort = self._effort + damping * self._durations if damping else self._effort
        for _ in range(_REWEIGHTINGS):
            # The parabola that touches √(e² + δ²) from above, at the errors of the plan so far.
            roots = np.hypot(errors + slopes @ change, self._gains.error_band)
            weighted = slopes.T * (self._error_weights / (2 * roots))
            hessian[:size, :size] = weighted @ slopes + effort
            gradient[:size] = weighted @ errors + drift
            change = _solve(hessian, gradient, rows, low, high)[:size]
            if np.abs(slopes @ change).max() < _SAME_WEIGHTS * self._gains.error_band:
                break
        return change

    def feedback(self, free: Array, forced: Array) -> tuple[Array, Array]:
        """With small errors and no limit active: the first outputs' gains on a state and on `last`.

        `free` and `forced` are the forecast's derivatives by that state and by the plan.
        """
        count, m = len(self._scales.controlled), len(self._scales.outputs)
        free, forced = (each[:, :count].reshape(-1, each.shape[-1]) for each in (free, forced))
        weighted = forced.T * (self._error_weights / (2 * self._gains.error_band))
        first = np.linalg.inv(weighted @ forced + self._effort)[:m]
        return -first @ weighted @ free, first @ self._pull_of_last

    def _constraints(
        self, y: Array, plan: Array, last: Array, reach: Array, measurements: Values
    ) -> tuple[Array, Array, Array]:
        """Rows, and their bounds after those of the unknowns themselves."""
        scales, slacks, size = self._scales, len(self._slack_weights), len(plan)
        free = np.full(slacks, np.inf)
        rows, low, high = [np.zeros((0, size + slacks))], [-plan, -free], [1 - plan, free]
        if slacks:
            limited = y[:, self._limited]
            bounds = np.array([each.bounds(measurements) for each in self._gains.limits.values()]).T
            bounds = (bounds - scales.y_origin[self._limited]) / scales.y_unit[self._limited]
            rows.append(np.hstack([limited[..., 1:].reshape(slacks, size), -np.eye(slacks)]))
            low.append((bounds[0] - limited[..., 0]).ravel())
            high.append((bounds[1] - limited[..., 0]).ravel())
        if np.isfinite(reach).any():
            allowed, moves = np.resize(reach, size) * self._gaps, self._moves @ plan
            moves[: len(last)] -= last
            rows.append(np.hstack([self._moves, np.zeros((size, slacks))]))
            low.append(-allowed - moves)
            high.append(allowed - moves)
        return np.concatenate(rows), np.concatenate(low), np.concatenate(high)


def _solve(hessian: Array, gradient: Array, rows: Array, low: Array, high: Array) -> Array:
    """Scaled to a unit diagonal, since the weights span many orders of magnitude."""
    import daqp  # under a millisecond, and only a law in control needs it

    unit = 1 / np.sqrt(hessian.diagonal())
    per_bound = np.concatenate([unit, np.ones(len(rows))])
    solution, _, status, _ = daqp.solve(
        hessian * unit * unit[:, None],
        gradient * unit,
        rows * unit,
        high / per_bound,
        low / per_bound,
        primal_tol=_TOLERANCE,
    )
    if status != 1 or not np.isfinite(solution).all():
        raise LawError(f"its quadratic program has no solution (DAQP's status is {status})")
    return np.asarray(solution * unit)
