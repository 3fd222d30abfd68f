"""The tests that data must pass before a model of them is believed."""

import numpy as np

from controller_service.identification.candidate import Candidate
from controller_service.identification.estimates import PathEstimate
from controller_service.identification.experiment import Experiment, UnusableDataError
from controller_service.identification.noise import Regression

_EXPLAINED_BY_FEEDBACK = 0.9
LEAST_EXPLAINED = 0.8
_RESPONSES_RECORDED = 2.5
MOST_DOUBT = 0.25
_ROWS_AFTER_A_MOVE = 5


def require_excitation(experiment: Experiment) -> None:
    for name, held in experiment.held.items():
        if not held.moves:
            raise UnusableDataError(
                f"{name} never moves",
                "step it and record again, or, if it was stepped just before the first row, "
                "give its earlier value with --input-before",
            )
        if experiment.response_s(name) < _ROWS_AFTER_A_MOVE * experiment.interval_s:
            raise UnusableDataError(
                f"the record is too short: it ends just as {name} moves",
                "record until the output has settled",
            )
        if _follows_output(experiment, name):
            raise UnusableDataError(
                f"{name} only answers the output, as under feedback at a fixed set-point, so a "
                "fit would describe the controller",
                "change the set-point, or step the input in manual",
            )
    if not np.ptp(experiment.output[experiment.used]):
        raise UnusableDataError(
            "the output never moves", "check the column and its sensor, or make a larger step"
        )


def _follows_output(experiment: Experiment, name: str) -> bool:
    """Whether the latest outputs explain the input's moves, beyond what its own past does."""
    y = experiment.output[experiment.used]
    moves = np.diff(experiment.held[name].level(experiment.time_s[experiment.used]))
    if np.count_nonzero(moves) < len(moves) / 2:
        return False
    y, now = y - y.mean(), moves[2:]
    past = [moves[1:-1], moves[:-2], np.ones_like(now)]
    alone = Regression(np.array([*past, now])).squares
    with_output = Regression(np.array([*past, y[3:], y[2:-1], y[1:-2], now])).squares
    return bool(alone > 1e-6 * (now @ now) and with_output < (1 - _EXPLAINED_BY_FEEDBACK) * alone)


def require_response(winner: Candidate) -> None:
    observations, residual = winner.observations, winner.residual()
    without = Regression(np.array([*winner.other_columns(), observations.output])).squares
    explained = 1 - residual @ residual / (without + observations.floor)
    if explained < LEAST_EXPLAINED or without < observations.floor:
        names = " and ".join(observations.experiment.inputs)
        raise UnusableDataError(
            f"the response to {names} explains only {max(explained, 0):.0%} of the output's "
            f"movement, and {LEAST_EXPLAINED:.0%} is needed",
            "check the columns, name every input that moved, leave out false numbers with "
            "--bad-value, or make the step larger than the noise and the disturbances",
        )


def require_steady_gain(winner: Candidate) -> None:
    experiment = winner.observations.experiment
    for index, name in enumerate(experiment.inputs):
        path, recorded_s = PathEstimate(winner, index), experiment.response_s(name)
        needed_s = _RESPONSES_RECORDED * (path.time_constant_s + path.delay_s)
        if recorded_s < needed_s:
            raise UnusableDataError(
                f"the record is too short: it ends {recorded_s:.4g} s after {name} first moves, "
                "before the response is complete",
                f"record for at least {needed_s:.4g} s after the step, until the output settles",
            )
        if path.doubt >= MOST_DOUBT:
            several = len(experiment.inputs) > 1
            raise UnusableDataError(
                f"the gain from {name} is too uncertain: {path.gain:.3g} ± {path.doubt:.0%}",
                "make larger steps, or more of them"
                + (", move the inputs at different times, or leave this one out" * several),
            )
