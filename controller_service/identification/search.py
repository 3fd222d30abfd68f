"""Fits every structure with every start, each from the results of the simpler ones."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from operator import attrgetter

import numpy as np
import scipy

from controller_service.identification.candidate import Candidate, Observations
from controller_service.identification.structures import StartKind, Structure
from reactor_core.numerics import Array

_ROWS_SEARCHED = 4000
_DELAYS, _LAGS = 13, 6
_MINIMA_FOLLOWED = 3
_HOPELESS = 50
"""Times the least sum of squares: no model of the noise makes up for that."""
_CLOSE_SCORE = 35
"""About the price of three parameters, which may earn it once all rows count."""


def fit_candidates(
    observations: Observations, wanted: Iterable[tuple[Structure, StartKind]]
) -> list[Candidate]:
    """The best first. A long record is searched on some of its rows, and then fitted on all."""
    rows = observations.thinned(_ROWS_SEARCHED)

    @cache
    def unweighted(structure: Structure, start: StartKind) -> Candidate:
        return _best(guess.refined() for guess in guesses(structure, start))

    def guesses(structure: Structure, start: StartKind) -> Iterator[Candidate]:
        if structure.lags < 2:
            yield from _from_grid(rows, structure, start)
            return
        first = unweighted(Structure.P1, start).shapes
        delay_s, lag_s = first[:, 0], np.exp(first[:, 1])
        if structure is Structure.P2:
            shapes = [_second_order(delay_s / 2, lag_s + delay_s / 2, 1.2)]
            at_rest = [_second_order(0.8 * delay_s, lag_s + 0.2 * delay_s, 0.6)]
        else:
            shapes = [unweighted(Structure.P2, start).shapes]
            at_rest = [
                _second_order(0.2 * delay_s, 0.7 * lag_s + 0.8 * delay_s, 1.05),
                _second_order(delay_s, 2 * lag_s, 1.5),
            ]
        shapes += (
            at_rest if start is StartKind.REST else [unweighted(structure, StartKind.REST).shapes]
        )
        yield from (Candidate(rows, structure, start, shape) for shape in shapes)

    found = [unweighted(*kind) for kind in wanted]
    hopeless = _HOPELESS * _best(found).squares
    ranked = _weighted([candidate for candidate in found if candidate.squares < hopeless])
    if len(rows.time_s) == len(observations.time_s):
        return ranked
    close = [each for each in ranked if each.score < ranked[0].score + _CLOSE_SCORE]
    return _weighted([replace(each, observations=observations, whiten=None) for each in close])


def _weighted(candidates: list[Candidate]) -> list[Candidate]:
    noise = _best(candidates).noise()
    return sorted((candidate.weighted(noise) for candidate in candidates), key=attrgetter("score"))


def _best(candidates: Iterable[Candidate]) -> Candidate:
    return min(candidates, key=attrgetter("squares"))


def _second_order(delay_s: Array, lags_s: Array, damping: float) -> Array:
    log_damping = np.full_like(delay_s, math.log(damping))
    return np.column_stack([delay_s, np.log(lags_s / (2 * damping)), log_damping])


def _from_grid(rows: Observations, structure: Structure, start: StartKind) -> list[Candidate]:
    """The best local minima over the delay. Several inputs are varied in turn, twice."""
    experiment = rows.experiment
    log_lags = np.log(np.geomspace(2 * experiment.interval_s, experiment.duration_s, _LAGS))
    lags = log_lags[:, None] if structure.lags else np.empty((1, 0))
    paths = list(enumerate(experiment.held))
    shapes = np.tile([0, *lags[len(lags) // 2]], (len(paths), 1)).astype(float)
    minima = [Candidate(rows, structure, start, shapes)]

    def varied(path: int, shape: list[float]) -> Candidate:
        shapes = minima[0].shapes.copy()
        shapes[path] = shape
        return Candidate(rows, structure, start, shapes)

    for path, name in paths * min(len(paths), 2):
        best = [_best(varied(path, [delay, *lag]) for lag in lags) for delay in _delays(rows, name)]
        squares = np.array([np.inf, *(candidate.squares for candidate in best), np.inf])
        lowest = (squares[1:-1] <= squares[:-2]) & (squares[1:-1] <= squares[2:])
        minima = sorted((best[i] for i in np.flatnonzero(lowest)), key=attrgetter("squares"))
    return minima[: 1 if structure.integrating else _MINIMA_FOLLOWED]


def _delays(rows: Observations, name: str) -> Array:
    """A geometric grid, and the best correlation, which a busy input hides between its points."""
    experiment = rows.experiment
    longest_s = experiment.response_s(name) / 2
    used = experiment.time_s[experiment.used]
    even_s, step_s = np.linspace(used[0], used[-1], len(used), retstep=True)
    moves = np.diff(experiment.held[name].level(even_s))
    changes = np.diff(np.interp(even_s, used, experiment.output[experiment.used]))
    by_delay = scipy.signal.correlate(changes, moves)[len(moves) - 1 :]
    correlated_s = step_s * np.argmax(np.abs(by_delay[: int(longest_s / step_s) + 1]))
    grid = np.geomspace(min(experiment.interval_s, longest_s), longest_s, _DELAYS)
    return np.unique([0, correlated_s, *grid])
