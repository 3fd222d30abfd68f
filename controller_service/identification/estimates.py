"""From a fitted candidate to the figures of each path, with their intervals."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from controller_service.identification.candidate import Candidate
from controller_service.identification.structures import Structure
from reactor_core.files import parse
from reactor_core.models.transfer.schema import MAX_UNCERTAINTY, TransferPath
from reactor_core.numerics import Array, rounded

Interval = tuple[float, float]

SIGMAS = 3
_RIVAL_SCORE = 6
_RIVAL_DOUBT = 0.5
_PHASE = math.radians(-135)
_SAMPLES_OF_DELAY = 1.5
"""What a loop adds to the process: half a sample by its hold, and one to compute and send."""
_LARGEST_EXPONENT = 20


@dataclass(frozen=True)
class FittedPath:
    """From one input to the output."""

    input: str
    structure: Structure
    gain: float
    """Per second, if the structure integrates."""
    time_constant_s: float
    """The sum of the lags."""
    delay_s: float
    damping: float | None
    lead_s: float | None
    """Negative for an inverse response."""
    denominator: tuple[float, ...]
    intervals: dict[str, Interval]
    """Of `gain`, `time_constant_s` and `delay_s`."""
    uncertainty: float
    """Twice the relative standard error of the frequency response, where a loop crosses over."""

    def transfer(self, source: str, to: str) -> TransferPath:
        """As a path of a model file, between signals of these names."""
        denominator = self.denominator[: self.structure.lags + 1]
        leads_s = [] if self.lead_s is None else [self.lead_s]
        keys: dict[str, object]
        if self.damping is not None and self.damping < 1:
            numerator = self.gain * np.array([*leads_s, 1])
            keys = {"numerator": _rounded(numerator), "denominator": _rounded(denominator)}
        else:
            lags_s = sorted(-1 / np.roots(denominator).real, reverse=True)
            (gain,) = _rounded([self.gain])
            keys = {"gain": gain, "lags_s": _rounded(lags_s), "leads_s": _rounded(leads_s)}
        keys |= {
            "delay_s": round(_rounded([self.delay_s])[0], 6),
            "integrating": self.structure.integrating,
            "uncertainty": round(min(self.uncertainty, MAX_UNCERTAINTY), 3),
        }
        return parse(TransferPath, {"from": source, "to": to} | keys)


def _rounded(values: Iterable[float]) -> list[float]:
    return [rounded(value, 6) for value in values]


class PathEstimate:
    """One path of a candidate. Its parameters are K, then K Tz if it has a zero, then its shape."""

    def __init__(self, candidate: Candidate, path: int) -> None:
        self.structure = candidate.structure
        self._interval_s = candidate.observations.experiment.interval_s
        self._gains = gains = 2 if self.structure is Structure.P2Z else 1
        width, linear = candidate.shapes.shape[1], len(candidate.coefficients)
        own = np.r_[path * gains + np.arange(gains), linear + path * width + np.arange(width)]
        units = np.r_[[candidate.observations.deviation] * gains, [1.0] * width]
        self._values = np.r_[candidate.coefficients, candidate.shapes.ravel()][own] * units
        self._covariance = candidate.covariance[np.ix_(own, own)] * np.outer(units, units)
        self.shape: Array = self._values[gains:]
        self.gain, self.delay_s = float(self._values[0]), float(self.shape[0])
        self.time_constant_s = self.structure.time_constant_s(self.shape)

    @property
    def doubt(self) -> float:
        """Twice the gain's standard error, over the gain."""
        return 2 * self._error(lambda values: values[0]) / max(abs(self.gain), 1e-300)

    @property
    def lead_s(self) -> float | None:
        return float(self._values[1] / self.gain) if self._gains == 2 else None

    def intervals(self) -> dict[str, Interval]:
        gain = SIGMAS * self._error(lambda values: values[0])
        delay_s = SIGMAS * self._error(lambda values: values[self._gains])
        log_lags = SIGMAS * self._error(lambda values: values[self._gains + 1 :].sum())
        factor = math.exp(min(log_lags, _LARGEST_EXPONENT))
        return {
            "gain": (self.gain - gain, self.gain + gain),
            "time_constant_s": (self.time_constant_s / factor, self.time_constant_s * factor),
            "delay_s": (max(self.delay_s - delay_s, 0.0), self.delay_s + delay_s),
        }

    def uncertainty(self) -> float:
        total_s = self.time_constant_s + self.delay_s + self._interval_s
        frequencies = np.geomspace(1e-3 / total_s, np.pi / self._interval_s, 400)
        phase = self._log_response(self._values, frequencies).imag
        phase -= _SAMPLES_OF_DELAY * self._interval_s * frequencies
        at = frequencies[phase >= _PHASE][-1:]
        return 2 * self._error(lambda values: self._log_response(values, at)[0])

    def _log_response(self, values: Array, frequencies: Array) -> Array:
        """Of the path with its gain made positive. No factor's phase leaves ±180°."""
        s, shape = 1j * frequencies, values[self._gains :]
        numerator = np.polyval(values[: self._gains][::-1] / self.gain, s)
        denominator = np.polyval(self.structure.denominator(shape), s)
        return np.asarray(np.log(numerator) - np.log(denominator) - s * shape[0])

    def _error(self, function: Callable[[Array], complex]) -> float:
        """The standard error of a function of the parameters, by the delta method."""
        steps = np.diag(1e-6 * (np.abs(self._values) + 1e-3 * np.sqrt(np.diag(self._covariance))))
        here = function(self._values)
        gradient = np.array([(function(self._values + step) - here) / step.sum() for step in steps])
        return math.sqrt(abs(gradient.conj() @ self._covariance @ gradient))


def fitted_path(winner: Candidate, candidates: Sequence[Candidate], path: int) -> FittedPath:
    """Its intervals also cover the candidates that fit nearly as well."""
    best = PathEstimate(winner, path)
    # Noise hides an integrator's lag in its dead time, so the lag stays a rival at any price.
    margin = _RIVAL_SCORE if best.structure.lags else math.inf
    alike = [
        PathEstimate(candidate, path)
        for candidate in candidates
        if candidate.score < winner.score + margin
        and candidate.structure.integrating == winner.structure.integrating
    ]
    each = [best.intervals(), *(rival.intervals() for rival in alike if rival.doubt < _RIVAL_DOUBT)]
    intervals = {
        name: (min(one[name][0] for one in each), max(one[name][1] for one in each))
        for name in each[0]
    }
    # The weights take a structure's misfit for slow noise. How far they move the gain shows it.
    mirrored = 2 * PathEstimate(winner.unweighted, path).gain - best.gain
    intervals["gain"] = (min(*intervals["gain"], mirrored), max(*intervals["gain"], mirrored))
    if not best.structure.lags:
        hidden_s = min(intervals["time_constant_s"][1], intervals["delay_s"][1])
        intervals["time_constant_s"] = (0.0, hidden_s)
    return FittedPath(
        input=list(winner.observations.experiment.inputs)[path],
        structure=best.structure,
        gain=best.gain,
        time_constant_s=best.time_constant_s,
        delay_s=best.delay_s,
        damping=math.exp(best.shape[2]) if best.structure.lags == 2 else None,
        lead_s=best.lead_s,
        denominator=best.structure.denominator(best.shape),
        intervals=intervals,
        uncertainty=best.uncertainty(),
    )
