"""At each sample: move the plan on, improve it once, and send its first outputs."""

from typing import NamedTuple

import numpy as np

from controller_service.design import Design, digest
from controller_service.law import Course, Findings, Law, LawError, PredictedCourses, Sample
from controller_service.laws.mpc.building import prediction_model
from controller_service.laws.mpc.certificate import check_rest
from controller_service.laws.mpc.gains import MpcGains
from controller_service.laws.mpc.kalman import KalmanFilter
from controller_service.laws.mpc.model import ModelEstimate
from controller_service.laws.mpc.planner import Planner, Task
from reactor_core.numerics import Array
from reactor_core.plant import Plant
from reactor_core.signals import Values

_FADE_SAMPLES = 10
"""After an entry, the moves that are sent grow from nothing to the whole over these."""
_ON_A_LIMIT = 1e-8
_DAMPING_RANGE = (0.5, 64.0)
"""Noise can drive it to the most, which must leave the plan free to follow the plant."""
_SMALL_CHANGE, _LARGE_CHANGE = 1e-3, 0.02


class MpcState(NamedTuple):
    v: Array
    """The outputs on each interval."""
    z: Array
    """The model's states at each node."""
    y: Array
    """The measurements at each node but the first."""
    age: int
    """Samples since the entry, up to the end of the fade."""
    earlier_v: Array
    """The plan that this one improved."""
    damping: float = 0.0


class Mpc(Law[MpcGains, MpcState]):
    gains_schema = MpcGains

    def __init__(self, design: Design, gains: MpcGains, model: Plant | None) -> None:
        super().__init__(design, gains, model)
        plant = self.require_model()
        self._model = prediction_model(design, gains, plant)
        self._planner = Planner(self._model, gains)
        header = {"sample_time_s", "setpoints", "outputs", "measurements"}
        settings = digest(
            [design.model_dump(include=header), gains.disturbance, gains.delay_samples, gains.adapt]
        )
        self._filter = KalmanFilter(
            plant,
            settings,
            self._model,
            gains.filter_s,
            gains.response_time_s,
            gains.lookback_samples,
        )
        self.observer = self._filter

    @property
    def compensated_delay_s(self) -> float:
        return self.gains.delay_samples * self.design.sample_time_s

    def start(self, sample: Sample) -> MpcState:
        scales, count = self._model.scales, self.gains.intervals
        v = np.tile(scales.v(sample.outputs).clip(0, 1), (count, 1))
        z = np.tile(_estimate(sample).z, (count + 1, 1))
        return MpcState(v, z, np.tile(scales.y(sample.measurements), (count, 1)), 0, v)

    def start_nominal(self, sample: Sample) -> MpcState:
        return self.start(sample)._replace(age=_FADE_SAMPLES)

    def step(self, state: MpcState, sample: Sample) -> tuple[MpcState, Values]:
        model, scales = self._model, self._model.scales
        samples = round(self.interval_s(sample) / self.design.sample_time_s)
        at_nodes, between = model.grid.shifts(samples)
        moved_on = state._replace(v=between @ state.v, earlier_v=between @ state.earlier_v)
        estimate, last = _estimate(sample), scales.v(sample.outputs).clip(0, 1)
        targets = scales.targets(sample.setpoints)
        task = Task(last, targets, self._reach(sample), sample.measurements)
        with np.errstate(all="ignore"):
            try:
                improved = self._improve(moved_on, at_nodes @ state.z, estimate, task)
            except (LawError, ArithmeticError, ValueError):
                # The old plan has led out of the model's domain, or into a runaway. The
                # linearization at the nominal point does neither.
                improved = self._improve(moved_on, None, estimate, task)
        share = state.age / _FADE_SAMPLES
        first = scales.u((1 - share) * last + share * improved.v[0])
        wanted = zip(scales.outputs, first.tolist(), strict=True)
        return improved, {name: self.limit(name, sample.reachable(name, u)) for name, u in wanted}

    def prediction(self, state: MpcState) -> PredictedCourses:
        model, scales = self._model, self._model.scales
        nodes, dt_s = model.grid.nodes, self.design.sample_time_s
        y_times = ((model.leads[:, None] + nodes[1:]) * dt_s).tolist()
        y = (scales.y_origin + state.y * scales.y_unit).T.tolist()
        u_times, u = (nodes * dt_s).tolist(), scales.u(state.v).T.tolist()
        return PredictedCourses(
            dict(zip(scales.filtered, map(Course, y_times, y), strict=True)),
            {n: Course(u_times, [*row, row[-1]]) for n, row in zip(scales.outputs, u, strict=True)},
        )

    def verify(self) -> Findings:
        if not self.require_model().has_steady_state:
            return super().verify()
        self.require_claim("sampled_local_stability")
        return check_rest(self.design, self._model, self._filter, self._planner)

    def _improve(
        self, state: MpcState, z: Array | None, estimate: ModelEstimate, task: Task
    ) -> MpcState:
        forecast = self._model.forecast(estimate, state.v, z)
        change = self._planner.improve(forecast.y, state.v, task, state.damping)
        v, taken = state.v + change.reshape(state.v.shape), np.concatenate([[1.0], change])
        v[v < _ON_A_LIMIT], v[v > 1 - _ON_A_LIMIT] = 0.0, 1.0
        miss = np.abs(forecast.y[-1, : len(task.targets), 0] - task.targets).max()
        damping = _next_damping(state, v) if miss > self.gains.error_band else 0.0
        z, age = self._model.clip(forecast.z @ taken), min(state.age + 1, _FADE_SAMPLES)
        return MpcState(v, z, forecast.y @ taken, age, state.v, damping)

    def _reach(self, sample: Sample) -> Array:
        """The largest move of each output in one sample: the loop's limit, or the design's own."""
        rates, dt_s = self.gains.output_rate_per_s, self.design.sample_time_s
        moves = [
            min(sample.largest_moves.get(name, np.inf), rates.get(name, np.inf) * dt_s)
            for name in self.design.outputs
        ]
        return np.asarray(moves / self._model.scales.u_span)


def _next_damping(state: MpcState, v: Array) -> float:
    """After Levenberg and Marquardt, while a set-point is out of reach.

    The plan then seeks a peak of the plant's response, and whole steps would jump to and fro.
    """
    (least, most), change, before = _DAMPING_RANGE, v - state.v, state.v - state.earlier_v
    size, onward = np.abs(change).max(), np.vdot(change, before)
    if size > _SMALL_CHANGE and onward < -np.vdot(before, before) / 2:
        return min(max(4 * state.damping, least), most)
    return 0.9 * state.damping if size > _LARGE_CHANGE and onward > 0 else state.damping


def _estimate(sample: Sample) -> ModelEstimate:
    if not isinstance(sample.handover, ModelEstimate):
        raise LawError("the sample lacks the handover of its observer")
    return sample.handover


LAW = Mpc
