"""What one PID loop sees of a process: a frequency response, from its demand to its measurement."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from controller_service.laws.pid.law import PidLoop
from controller_service.toolbox.sampled import SampledPlant, independent_parts, sample_linearization
from controller_service.toolbox.winding import Complex
from reactor_core.models.transfer.realization import realize
from reactor_core.models.transfer.schema import TransferPath
from reactor_core.numerics import Array
from reactor_core.plant import Linearization

_ON_THE_CIRCLE = 1e-9
_GEOMETRIC_ANGLES, _DELAY_ANGLES, _DELAY_PHASE_STEP = 500, 1400, 0.05
_POINTS_PER_TIME_SCALE = 10
_HORIZONS = [(2048 << n, 1) for n in range(4)] + [(32_768, 4**n) for n in range(5)]
"""Points, and a factor on their spacing."""
_SETTLED = 0.002


class StepResponses(NamedTuple):
    """Of the measurement, to a unit step of the set-point and to one at the process's input."""

    time_s: Array
    setpoint: Array
    load: Array

    @property
    def iae(self) -> tuple[float, float]:
        step_s = float(self.time_s[1])
        return step_s * float(abs(1 - self.setpoint).sum()), step_s * float(abs(self.load).sum())


@dataclass(frozen=True)
class LoopModel:
    response: Callable[[Array], Complex]
    """At angles in radians per sample."""
    sample_time_s: float
    poles: Complex
    """In z, without those of the dead time."""
    delay_samples: float
    _spectra: dict[tuple[int, int], tuple[Complex, Complex]] = field(
        default_factory=dict, init=False, repr=False
    )

    @classmethod
    def of(
        cls, plant: SampledPlant, sample_time_s: float, row: int = 0, shares: Array | None = None
    ) -> Self:
        """To the measurement `row`, from a demand that moves the inputs by `shares`."""
        moves = np.ones(1) if shares is None else shares
        A, B, C, _ = plant.core
        driven = moves[plant.sources] != 0
        labels = independent_parts(A)
        own = np.isin(labels, np.intersect1d(labels[B[:, driven].any(axis=1)], labels[C[row] != 0]))
        return cls(
            lambda angles: np.asarray(plant.response(angles)[:, row] @ moves),
            sample_time_s,
            np.linalg.eigvals(A[np.ix_(own, own)]).astype(complex),
            float(plant.lags.max(initial=0)),
        )

    @cached_property
    def unstable_poles(self) -> int:
        return int(np.count_nonzero(np.abs(self.poles) > 1 + _ON_THE_CIRCLE))

    @cached_property
    def angles(self) -> Array:
        """From far below the slowest pole to π, and close enough to follow the dead time."""
        distances = np.abs(1 - self.poles)
        samples = np.sum(1 / distances[distances > _ON_THE_CIRCLE]) + self.delay_samples + 2
        delayed = np.arange(1, _DELAY_ANGLES) * _DELAY_PHASE_STEP / (self.delay_samples + 1)
        geometric = np.geomspace(1e-4 / samples, np.pi, _GEOMETRIC_ANGLES)
        return np.union1d(geometric, delayed[delayed < np.pi])

    @cached_property
    def on_angles(self) -> Complex:
        return self.response(self.angles)

    @cached_property
    def integrators(self) -> int:
        """By the slope at the lowest angles. Negative if the process has no lasting response."""
        lowest = np.log(np.abs(self.on_angles[:2]) + np.finfo(float).tiny)
        return round(float((lowest[0] - lowest[1]) / math.log(self.angles[1] / self.angles[0])))

    @cached_property
    def gain(self) -> float:
        """The static gain; of an integrator, per sample."""
        return float((self.on_angles[0] * (1j * self.angles[0]) ** self.integrators).real)

    @property
    def sign(self) -> int:
        """That of any `kp` which can hold the process."""
        return 1 if (self.gain > 0) == (self.unstable_poles % 2 == 0) else -1

    @cached_property
    def crossover(self) -> float:
        """The last angle with a phase above −135°; if the process is unstable, above −180°."""
        phase = np.unwrap(np.angle(self.sign * self.on_angles))
        lowest = -np.pi * (self.integrators / 2 + self.unstable_poles)
        phase += 2 * np.pi * round((lowest - phase[0]) / (2 * np.pi))
        # Past the first full turn, the angles no longer follow the dead time.
        phase = phase[~np.logical_or.accumulate(phase < min(lowest, 0) - 2 * np.pi)]
        (above,) = np.nonzero(phase > (-np.pi if self.unstable_poles else -0.75 * np.pi))
        return float(self.angles[above[-1] if len(above) else np.argmax(phase)])

    def neighbours(self, uncertainty: float) -> list["LoopModel"]:
        """Those whose response at the crossover is off by this share, in gain or in phase."""
        late = uncertainty / self.crossover
        changes = [(1 + uncertainty, 0.0), (1 - uncertainty, 0.0), (1.0, late)]
        return [self._changed(*change) for change in changes if uncertainty]

    def _changed(self, factor: float, delay: float) -> "LoopModel":
        def response(angles: Array) -> Complex:
            return np.asarray(factor * np.exp(-1j * delay * angles) * self.response(angles))

        return replace(self, response=response, delay_samples=self.delay_samples + delay)

    def step_responses(self, loop: PidLoop) -> StepResponses:
        """Of a stable loop, by inverse Fourier transform, until they have settled."""
        spacing = max(1, int(1 / (_POINTS_PER_TIME_SCALE * self.crossover)))
        for points, factor in _HORIZONS:
            w, process = self._spectrum(points, spacing * factor)
            from_setpoint, from_measurement = law_response(loop, self.sample_time_s, w)
            load = process / (1 + process * from_measurement)
            spectra = np.array([load * from_setpoint, load])
            # The last tenth holds what the band's edge has smeared to before the step.
            sums = np.fft.irfft(spectra).cumsum(axis=1)[:, : points * 9 // 10]
            transients = sums - sums[:, -1:]
            sizes = np.abs(transients)
            if (sizes[:, points // 2 :].sum(axis=1) <= _SETTLED * sizes.sum(axis=1)).all():
                break
        time_s = np.arange(transients.shape[1]) * (spacing * factor * self.sample_time_s)
        return StepResponses(time_s, *(transients + spectra[:, :1].real))

    def _spectrum(self, points: int, spacing: int) -> tuple[Complex, Complex]:
        if (points, spacing) not in self._spectra:
            angles = 2 * np.pi * np.fft.rfftfreq(points, spacing)
            angles[0] = 1e-6 * angles[1]
            self._spectra[points, spacing] = difference(angles), self.response(angles)
        return self._spectra[points, spacing]


def difference(angles: Array) -> Complex:
    """`w = 1 − 1/z`"""
    return np.asarray(-np.expm1(-1j * angles))


def law_response(loop: PidLoop, dt_s: float, w: Complex) -> tuple[Complex, Complex]:
    """The demand is the first times the set-point, less the second times the measurement."""
    integral = dt_s / (loop.ti_s or math.inf) / w
    derivative = loop.td_s * w / (dt_s + w * (loop.td_s / loop.filter_ratio))
    feedback = loop.kp * (1 + integral + derivative)
    if loop.filter_s:
        feedback /= 1 + w * (loop.filter_s / dt_s)
    return loop.kp * (loop.setpoint_weight + integral), feedback


def noise_gain(loop: PidLoop, dt_s: float) -> float:
    """By how much the demand follows a measurement that alternates from sample to sample."""
    return float(abs(law_response(loop, dt_s, np.array([2 + 0j]))[1][0]))


def sample_path(path: TransferPath, sample_time_s: float, extra_delay_s: float) -> SampledPlant:
    A, B, C, D, _ = realize([path], [path.to])
    gain = 1.0 if path.gain is None else path.gain
    linear = Linearization(A, gain * B, C, gain * D, (0,), (path.delay_s,))
    return sample_linearization(linear, 1, sample_time_s, extra_delay_s)
