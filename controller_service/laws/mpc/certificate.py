"""Local stability of the sampled loop of plant, filter and law.

At rest, with no error and no limit active, the plan drops out to first order. The law is then a
linear gain on the estimate and the history, and the filter has its stationary gain.
"""

from collections.abc import Iterator

import numpy as np

from controller_service.design import DesignHeader
from controller_service.law import COVERED_DELAY, Findings
from controller_service.laws.mpc.equations import find_rest
from controller_service.laws.mpc.kalman import KalmanFilter, with_held_disturbances
from controller_service.laws.mpc.linear import LinearModel
from controller_service.laws.mpc.model import PredictionModel, spare_directions
from controller_service.laws.mpc.nonlinear import NonlinearModel
from controller_service.laws.mpc.planner import Planner
from controller_service.toolbox.sampled import (
    Discrete,
    SampledPlant,
    covered_delays_s,
    sample_linearization,
    spectral_radius,
    worst_of,
)
from reactor_core.errors import BadInputError, CheckFailedError
from reactor_core.models.analysis import setpoint_grid
from reactor_core.numerics import Array

_POINTS_PER_RANGE = 3
_MOST_RANGES = 3
"""With more set-points than this, one is varied at a time."""
_LARGEST_SWEPT = 100
"""A model with more states is checked at its nominal point alone, without delay or Ms."""
_MOST_EXTRA_SAMPLES = 100
_ANGLES = np.geomspace(1e-5, np.pi, 300)
_MARGIN = 1e-9


def check_rest(
    design: DesignHeader, model: PredictionModel, kalman: KalmanFilter, planner: Planner
) -> Findings:
    found = []
    for where, local in local_models(design, model):
        loop = _LocalLoop(local, kalman, planner)
        findings = {"spectral_radius": _stable(loop.nominal_radius(), design, where)}
        if len(local.system.A) <= _LARGEST_SWEPT:
            delayed = _check_delays(design, loop, where)
            findings = delayed | worst_of([findings, delayed])
        elif design.extra_delay_s:
            raise BadInputError(f"extra_delay_s: cannot be checked beyond {_LARGEST_SWEPT} states")
        found.append(findings)
    return worst_of(found) | {"operating_points": float(len(found))}


def _check_delays(design: DesignHeader, loop: "_LocalLoop", where: str) -> Findings:
    """With a plant that is later than the law's model."""
    if design.extra_delay_s > _MOST_EXTRA_SAMPLES * design.sample_time_s:
        raise BadInputError(f"extra_delay_s: the limit is {_MOST_EXTRA_SAMPLES} samples")
    radii = [
        _stable(loop.radius(delay_s), design, f"{where} with {delay_s:g} s of further delay")
        for delay_s in covered_delays_s(design)
        if delay_s
    ]
    peak = max(map(loop.peak_sensitivity, {0.0, design.extra_delay_s}))
    covered = {COVERED_DELAY: design.allowed_delay_s} if design.extra_delay_s else {}
    return {"spectral_radius": max(radii), "peak_sensitivity": peak} | covered


def _stable(radius: float, design: DesignHeader, where: str) -> float:
    if not radius < 1 - _MARGIN:
        raise CheckFailedError(
            f"the loop sampled every {design.sample_time_s:g} s is unstable at {where}: "
            f"its spectral radius is {radius:.6g}"
        )
    return radius


def local_models(design: DesignHeader, model: PredictionModel) -> list[tuple[str, LinearModel]]:
    """At the set-points of a grid that the outputs can hold within their limits."""
    if isinstance(model, LinearModel):
        return [("every operating point", model)]
    assert isinstance(model, NonlinearModel)
    systems = [("the nominal point", model.system)]
    if len(design.setpoints) <= len(design.outputs) and len(model.system.A) <= _LARGEST_SWEPT:
        systems = [(where, model.linearize(z, v)) for where, z, v in _steady_states(design, model)]
    if not systems:
        raise CheckFailedError(
            "the model has no steady state within the limits of `outputs` at the ends or the "
            "middle of `setpoints`; widen the first or narrow the second, or for a batch "
            "give the model `has_steady_state = False`"
        )
    return [(at, LinearModel(s, model.disturbances, model.scales, model.grid)) for at, s in systems]


def _checked_setpoints(design: DesignHeader) -> list[dict[str, float]]:
    ranges = design.setpoints
    if len(ranges) <= _MOST_RANGES:
        return setpoint_grid(ranges, _POINTS_PER_RANGE)
    middle = {name: (low + high) / 2 for name, (low, high) in ranges.items()}
    return [middle, *(middle | {name: end} for name, ends in ranges.items() for end in ends)]


def _steady_states(
    design: DesignHeader, model: NonlinearModel
) -> Iterator[tuple[str, Array, Array]]:
    for setpoints in _checked_setpoints(design):
        try:
            z, v = _steady_state(model, model.scales.targets(setpoints))
        except CheckFailedError:
            continue
        if v.min() >= 0 and v.max() <= 1:
            yield ", ".join(f"{name} = {value:g}" for name, value in setpoints.items()), z, v


def _steady_state(model: NonlinearModel, targets: Array) -> list[Array]:
    equations, spare, nominal_v = model.equations, spare_directions(model), model.scales.nominal_v
    n, count = len(equations.nominal_z), len(targets)

    def unrest(unknowns: Array) -> tuple[Array, Array]:
        z, v = np.split(unknowns, [n])
        f, y, (A, B, C, D, *_) = equations.linearize(equations.plant, z, v)
        residual = np.concatenate([f, y[:count] - targets, spare @ (v - nominal_v)])
        return residual, np.block(
            [[A, B], [C[:count], D[:count]], [np.zeros((len(spare), n)), spare]]
        )

    guess = np.append(equations.nominal_z, nominal_v)
    return np.split(find_rest(unrest, guess, np.ones(len(guess))), [n])


class _LocalLoop:
    def __init__(self, local: LinearModel, kalman: KalmanFilter, planner: Planner) -> None:
        self._local, self._m = local, len(local.scales.outputs)
        self._n, self._core = local.Phi.shape
        self._K, on_last = planner.feedback(*local.responses)
        self._K[:, self._core : self._core + self._m] += on_last
        self._L = kalman.stationary_gain(local)
        self._C = np.hstack([local.system.C, local.disturbances.bias])
        self._kept = np.eye(self._core) - self._L @ self._C
        self._error_transition = self._kept @ with_held_disturbances(local.Phi)

    def nominal_radius(self) -> float:
        """The poles are those of the filter's error, and those of feedback from the true state."""
        M, width = self._local.transition, self._local.Gamma.shape[-1]
        closed = M + M[:, -width:][:, : self._m] @ self._K
        moving = np.r_[: self._n, self._core : len(M) - width]
        parts = closed[np.ix_(moving, moving)], self._error_transition
        return max(float(np.abs(np.linalg.eigvals(part)).max()) for part in parts)

    def radius(self, delay_s: float) -> float:
        """The controller's state is the filter's prediction, and the history."""
        local, width = self._local, self._local.Gamma.shape[-1]
        M, K = local.transition[:-width], self._K[:, :-width]
        moved = M[:, :-width] + M[:, -width:][:, : self._m] @ K
        L = np.pad(self._L, [(0, len(M) - self._core), (0, 0)])
        kept = np.eye(len(M)) - L @ np.hstack([self._C, local.D.reshape(len(self._C), -1)])
        controller = Discrete(moved @ kept, moved @ L, K @ kept, K @ L)
        A, B, C, D = self._plant(delay_s).with_delay_states
        return spectral_radius(Discrete(A, B[:, : self._m], C, D[:, : self._m]), controller)

    def peak_sensitivity(self, delay_s: float) -> float:
        """Ms: the largest sensitivity of any one loop, opened at the plant's input."""
        local, m, n, core = self._local, self._m, self._n, self._core
        q = np.exp(-1j * _ANGLES)[:, None, None]  # a delay of one sample
        delays = q[:, 0] ** np.arange(1, local.depth + 1)
        on_history = self._K[:, core:].reshape(m, local.depth + 1, -1)[:, :-1]
        Gamma, D, remembered = (
            np.tensordot(delays, taps[..., :m], (1, 1))
            for taps in (local.Gamma, local.D, on_history)
        )
        plant = self._plant(delay_s).response(_ANGLES)[..., :m]
        filtered = self._K[:, :core] @ np.linalg.inv(np.eye(core) - q * self._error_transition)
        internal = np.eye(m) - remembered - filtered @ (self._kept[:, :n] @ Gamma - self._L @ D)
        sensitivity = np.linalg.solve(internal - filtered @ self._L @ plant, internal)
        return float(np.abs(np.diagonal(sensitivity, axis1=1, axis2=2)).max())

    def _plant(self, delay_s: float) -> SampledPlant:
        local = self._local
        width, dt_s = local.Gamma.shape[-1], local.grid.sample_time_s
        return sample_linearization(local.system, width, dt_s, delay_s)
