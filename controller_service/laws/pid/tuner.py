"""The PI or PID of least IAE, at a stated peak sensitivity and noise gain.

For given `ti` and `td`, each frequency forbids an interval of `kp` (Åström, Panagopoulos and
Hägglund). So the search runs over the two times and a place in the gap that is left, and meets no
constraint. The cost is close to Grimholt and Skogestad's.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context
from functools import cached_property
from typing import Literal

import numpy as np
import scipy
from pydantic import Field

from controller_service.laws.pid.law import PidLoop
from controller_service.laws.pid.loop_model import (
    LoopModel,
    difference,
    law_response,
    noise_gain,
    sample_path,
)
from reactor_core.errors import CheckFailedError
from reactor_core.files import NonNegative, Number, Positive, Schema
from reactor_core.models.transfer.schema import TransferPath, Uncertainty
from reactor_core.numerics import Array

_NOISE_GAIN = 50
"""The default limit, times the process's gain."""
_INTEGRATED_SAMPLES = 200
"""An integrator's gain, for that limit, is what it gathers in this many samples."""
_GAPS_TRIED = 3
_FINER = 8
_BETWEEN_ANGLES = 1e-4
"""The share of Ms that is kept back for a peak that falls between the finer angles."""
_DIGITS = 4
# A position is ln(ti / t0), the place in the gap, and √(td / t0), for the process's time scale t0.
_STARTS = (np.log(2) * np.arange(-2, 6), [1.0], [0.0, 0.12, 0.25, 0.4, 0.55, 0.8])
_FAR_STARTS = ([-3.5, -2.5, 4.5, 5.5, 6.5], [1.0], [0.0, 0.55, 1.0, 1.4])
_BOUNDS = [(-4.0, 7.0), (0.05, 1.0), (0.0, 2.0)]
_FIRST_STEPS = (0.3, -0.1, 0.07)
_SIMPLEX_SIZES = (1.0, -0.5, 0.5, -0.2, 0.2)
_WORTH_ANOTHER = 3e-4
_STARTS_TRIED = 4
_NARROW = 0.97
_AS_GOOD = 2e-3
_EVALUATIONS = 250
_STEPS_BACK = (0, 0.003, 0.01, 0.03, 0.1, 0.3, 1)


class Tune(Schema):
    form: Literal["pi", "pid"] = "pi"
    ms: Number = Field(default=1.6, ge=1.05, le=5)
    """The limit on the peaks of the sensitivity and of its complement."""
    noise_gain: Positive | None = None
    setpoint_share: Number = Field(default=0.5, ge=0, le=1)
    """The exponent of the set-point's IAE in the cost. That of the load's is the rest."""
    uncertainty: Uncertainty | None = None
    """By default, the model's."""
    extra_delay_s: NonNegative | None = None
    """Beyond the model's dead time. By default, what the design allows for: one sample."""


def tune_path(path: TransferPath, sample_time_s: float, wanted: Tune, loop: PidLoop) -> PidLoop:
    """`loop` with a new `kp`, `ti_s` and `td_s`. Raises `CheckFailedError` if none will do."""
    delay_s = sample_time_s if wanted.extra_delay_s is None else wanted.extra_delay_s
    model, prompt = (
        LoopModel.of(sample_path(path, sample_time_s, delay), sample_time_s)
        for delay in (delay_s, 0.0)
    )
    uncertainty = path.uncertainty if wanted.uncertainty is None else wanted.uncertainty
    return tune([model], [prompt, *model.neighbours(uncertainty)], wanted, loop)


def default_noise_gain(models: Sequence[LoopModel]) -> float:
    gains = (abs(m.gain) * math.pow(_INTEGRATED_SAMPLES, m.integrators) for m in models)
    return _NOISE_GAIN / max(gains)


def tune(
    models: Sequence[LoopModel], others: Sequence[LoopModel], wanted: Tune, loop: PidLoop
) -> PidLoop:
    """The least mean log cost over `models`, within the limits on those and on the `others`."""
    everything = [*models, *others]
    if any(model.integrators < 0 or not model.gain for model in everything):
        raise CheckFailedError(
            f"the loop's output has no lasting effect on {loop.measurement}; check the pairing"
        )
    if len({model.sign for model in everything}) > 1:
        raise CheckFailedError(
            f"the gain to {loop.measurement} changes sign, so no one PID can serve; narrow "
            "`setpoints`, or pair the loops another way"
        )
    search = _Search(models, everything, wanted, loop)
    size = 3 if wanted.form == "pid" else 2
    for starts in (_STARTS, _FAR_STARTS):
        if tuned := search.best(list(map(np.array, itertools.product(*starts[:size])))):
            return tuned
    raise CheckFailedError(
        f"found no {wanted.form.upper()} that holds {loop.measurement} with Ms at most "
        f"{wanted.ms:g} and a noise gain of at most {search.noise_limit:.4g}; allow more of "
        "either, or sample faster" + (', or try form = "pid"' if size == 2 else "")
    )


class _Limits:
    """The gaps of `|kp|` in which every model is stable, with both peaks within the limit."""

    def __init__(self, models: Sequence[LoopModel], angles: Array, peak: float) -> None:
        self._dt_s, self._w = models[0].sample_time_s, difference(angles)
        self._processes = np.array([model.sign * model.response(angles) for model in models])
        self._turns = np.array([(1 + m.integrators) / 2 + m.unstable_poles for m in models])
        self._margin = 1 - 1 / peak**2

    def gap(self, unit: PidLoop, highest: float) -> tuple[float, float] | None:
        """The highest stable one, for gains with `kp` = 1."""
        loops = self._processes * law_response(unit, self._dt_s, self._w)[1]
        # The zero ends each model's row, so that intervals of two models are never joined.
        flat = np.hstack([loops, np.zeros((len(loops), 1))]).ravel()
        size, real = flat.real**2 + flat.imag**2, flat.real
        by_ms = _negative_between(size, real, self._margin)
        by_mt = _negative_between(self._margin * size, real, 1.0)
        gaps, low = [], 0.0
        for begin, end in [*sorted([*by_ms, *by_mt]), (highest, math.inf)]:
            if low < min(begin, highest):
                gaps.append((low, min(begin, highest)))
            low = max(low, end)
        stable = (gap for gap in gaps[:_GAPS_TRIED][::-1] if self._is_stable(sum(gap) / 2 * loops))
        return next(stable, None)

    def _is_stable(self, loops: Array) -> bool:
        """Nyquist's criterion. In a gap the curve is so far from −1 that the grid will do."""
        distance = 1 + loops
        turned = np.angle(distance[:, 1:] * distance[:, :-1].conj()).sum(axis=1) / np.pi
        return bool((np.abs(turned - self._turns) < 0.5).all())


def _negative_between(a: Array, b: Array, c: float) -> list[tuple[float, float]]:
    """The positive `k` with `a k² + 2 b k + c < 0`, joined over neighbouring entries."""
    (entries,) = np.nonzero((b < 0) & (b**2 > a * c))
    if not len(entries):
        return []
    a, b = a[entries], b[entries]
    far = np.sqrt(b**2 - a * c) - b
    runs = np.flatnonzero(np.diff(entries, prepend=-2) > 1)
    begins, ends = np.minimum.reduceat(c / far, runs), np.maximum.reduceat(far / a, runs)
    return list(zip(begins.tolist(), ends.tolist(), strict=True))


class _Search:
    def __init__(
        self, models: Sequence[LoopModel], limited: Sequence[LoopModel], wanted: Tune, loop: PidLoop
    ) -> None:
        self._models, self._limited, self._wanted, self._loop = models, limited, wanted, loop
        self.noise_limit = wanted.noise_gain or default_noise_gain(models)
        self._dt_s = models[0].sample_time_s
        self._angles = min((model.angles for model in limited), key=np.min)
        self._limits = _Limits(limited, self._angles, wanted.ms)
        self._scale_s = self._dt_s / min(map(self._bandwidth, models))

    def _bandwidth(self, model: LoopModel) -> float:
        """The phase limits it, or else the noise gain does."""
        within_reach = model.angles[self.noise_limit * np.abs(model.on_angles) > 1]
        return min(model.crossover, float(within_reach.max(initial=0.0)) or math.inf)

    def _unit(self, position: Array) -> PidLoop:
        ti_s, td_s = self._scale_s * math.exp(position[0]), self._scale_s * position[2:].sum() ** 2
        return self._loop.model_copy(update={"kp": 1.0, "ti_s": ti_s, "td_s": float(td_s)})

    def _gap(self, limits: _Limits, unit: PidLoop) -> tuple[float, float] | None:
        return limits.gap(unit, self.noise_limit / noise_gain(unit, self._dt_s))

    def cost(self, position: Array) -> float:
        unit = self._unit(position)
        if (gap := self._gap(self._limits, unit)) is None:
            return math.inf
        kp = self._models[0].sign * (gap[0] + position[1] * (gap[1] - gap[0]))
        return self._log_iae(unit.model_copy(update={"kp": kp}))

    def _log_iae(self, loop: PidLoop) -> float:
        iae = np.array([model.step_responses(loop).iae for model in self._models])
        share = self._wanted.setpoint_share
        return float(np.mean(np.log(iae) @ [share, 1 - share]))

    def best(self, starts: Sequence[Array]) -> PidLoop | None:
        ranked = sorted((self.cost(start), index) for index, start in enumerate(starts))
        found: list[PidLoop] = []
        for start in [starts[index] for cost, index in ranked[:_STARTS_TRIED] if cost < math.inf]:
            position = self._descend(start)
            found += self._finished(position, start)
            low, high = self._gap(self._limits, self._unit(position)) or (0, 0)
            if found and low < _NARROW * high:  # a simplex can stick where a gap tapers out
                break
        return min(found, key=self._log_iae, default=None)

    def _descend(self, position: Array) -> Array:
        """The best lies on a ridge between two peaks, where a simplex collapses: so begin anew."""
        for size in _SIMPLEX_SIZES:
            last, position = position, self._simplex(position, size)
            if size < 1 and self.cost(last) - self.cost(position) < _WORTH_ANOTHER:
                break
        return position

    def _finished(self, best: Array, start: Array) -> Iterator[PidLoop]:
        """Checked on finer angles. If a narrow gap is closed on those, step back to the start."""
        expected = self.cost(best)
        for back in _STEPS_BACK:
            if loop := self._rounded(best + back * (start - best)):
                yield loop
                if self._log_iae(loop) < expected + _AS_GOOD:
                    return

    @cached_property
    def _finer_limits(self) -> _Limits:
        rows = np.arange(len(self._angles))
        finer = np.interp(np.linspace(0, rows[-1], _FINER * rows[-1] + 1), rows, self._angles)
        return _Limits(self._limited, finer, self._wanted.ms * (1 - _BETWEEN_ANGLES))

    def _simplex(self, start: Array, size: float) -> Array:
        simplex = np.vstack([start, start + size * np.diag(_FIRST_STEPS[: len(start)])])
        found = scipy.optimize.minimize(
            self.cost,
            start,
            method="Nelder-Mead",
            bounds=_BOUNDS[: len(start)],
            options={
                "initial_simplex": simplex,
                "xatol": 3e-3,
                "fatol": 1e-4,
                "maxfev": _EVALUATIONS,
            },
        )
        return np.asarray(found.x)

    def _rounded(self, position: Array) -> PidLoop | None:
        """The gains as people write them, with `kp` still in its gap."""
        unit = self._unit(position)
        times = {key: _round(getattr(unit, key), ROUND_HALF_EVEN) for key in ("ti_s", "td_s")}
        unit = unit.model_copy(update=times)
        if (gap := self._gap(self._finer_limits, unit)) is None:
            return None
        kp = _round(gap[0] + position[1] * (gap[1] - gap[0]), ROUND_FLOOR)
        kp = max(kp, _round(gap[0], ROUND_CEILING))
        return unit.model_copy(update={"kp": self._models[0].sign * kp}) if kp <= gap[1] else None


def _round(value: float, rounding: str) -> float:
    return float(Context(_DIGITS, rounding).create_decimal_from_float(float(value)))
