"""Derives the horizon, the weights and the filter from the model's own time scale."""

import math

import numpy as np
from scipy.linalg import eigvals

from controller_service.design import Certificate
from controller_service.designs.synthesis import Solution, SynthesisProblem
from controller_service.law import Findings
from controller_service.laws.mpc.building import prediction_model
from controller_service.laws.mpc.certificate import local_models
from controller_service.laws.mpc.gains import MpcGains, MpcSettings
from controller_service.laws.mpc.law import Mpc
from controller_service.laws.mpc.model import PredictionModel, undelayed
from controller_service.toolbox.sampled import hold_equivalent
from reactor_core.errors import CheckFailedError, located
from reactor_core.numerics import Array, rounded

# In response times.
_HORIZONS = (6, 10)
_MOVE_TIME = 0.02
_FILTERS = (0.1, 0.15, 0.2, 0.3, 0.5, 1.0)
_UNCHECKED_FILTER = 0.3
_SHORTEST_FILTER_SAMPLES = 2
_SHORTEST_RESPONSE_SAMPLES = 5
_SOUND_SENSITIVITY = 2.0
_WORTH_A_LONGER_HORIZON = 1.1
_CROSSING_STEP = 1.1
_SLOWEST_RATE = 1e-7
"""Per sample. A pole or a zero that is slower counts as an integrator."""
_DIGITS = 3

_ORIGIN = "Derived from the model by `reactorloop design`."
CERTIFICATE = Certificate(
    claim="sampled_local_stability",
    statement=(
        "The sampled loop of the nominal model, the stationary Kalman filter and the law is stable "
        "near rest, with no limit active. That is checked at the ends and the middle of each "
        "set-point range, where the outputs can hold them; or at the nominal point, if the model "
        "is linear, has over 100 states, or has more set-points than outputs. Up to 100 states, it "
        "also holds with one sample of further delay, beyond any extra_delay_s. Nothing is claimed "
        "of limits, large transients, model error or adapted parameters."
    ),
)
_OF_A_BATCH = Certificate(
    claim="none",
    statement="Nothing has been checked about these gains, since the model has no steady state.",
)


def synthesize(problem: SynthesisProblem) -> Solution:
    settings, header = problem.settings(MpcSettings), problem.specification
    dt_s = header.sample_time_s
    given = settings.model_dump(include=set(MpcGains.model_fields), exclude_none=True)
    times = dict.fromkeys(["response_time_s", "horizon_s", "move_time_s", "filter_s"], dt_s)
    draft = MpcGains.model_validate(times | {"disturbance": "output"} | given)
    with located("synthesis"):
        model = prediction_model(header, draft, problem.require_model())
    is_batch = not problem.require_model().has_steady_state
    points = [model] if is_batch else [local for _, local in local_models(header, model)]
    poles = [np.linalg.eigvals(each.system.A) for each in points]
    growth = max((float(each.real.max()) for each in poles if len(each)), default=0.0)
    is_unstable = growth * dt_s > _SLOWEST_RATE
    T = settings.response_time_s or _response_time_s(model, growth if is_unstable else 0.0)
    if is_batch and not settings.response_time_s:
        T = _crossing_time_s(model, T)
    derived = {
        "response_time_s": T,
        "move_time_s": _MOVE_TIME * T * settings.move_suppression,
        "disturbance": settings.disturbance or ("load" if is_unstable or is_batch else "output"),
    }
    horizons = [settings.horizon_s] if settings.horizon_s else [each * T for each in _HORIZONS]
    calming = math.sqrt(settings.move_suppression)
    shares = [_UNCHECKED_FILTER] if is_batch else _FILTERS
    filters = [max(each * T, _SHORTEST_FILTER_SAMPLES * dt_s) * calming for each in shares]
    filters = [settings.filter_s] if settings.filter_s else list(dict.fromkeys(filters))
    draft = draft.model_copy(update=derived)
    if is_batch:
        return Solution(_with_times(draft, horizons[0], filters[0]), _OF_A_BATCH, _ORIGIN)
    with located("synthesis"):
        return Solution(_choose(problem, draft, horizons, filters), CERTIFICATE, _ORIGIN)


def _with_times(draft: MpcGains, horizon_s: float, filter_s: float) -> MpcGains:
    times = {"filter_s": filter_s, "horizon_s": horizon_s, "move_time_s": draft.move_time_s}
    return draft.model_copy(update={key: rounded(value, _DIGITS) for key, value in times.items()})


def _choose(
    problem: SynthesisProblem, draft: MpcGains, horizons: list[float], filters: list[float]
) -> MpcGains:
    """The fastest filter that leaves a sound margin, or else the one that leaves the most."""
    candidates: list[tuple[MpcGains, Findings]] = []
    for filter_s in filters:
        found = []
        for horizon_s in horizons:
            gains = _with_times(draft, horizon_s, filter_s)
            try:
                law = Mpc(problem.design(gains, CERTIFICATE), gains, problem.model)
                found.append((gains, law.verify()))
            except (CheckFailedError, np.linalg.LinAlgError) as error:
                failure = error
        if found:
            short, long = (math.log(each[1]["spectral_radius"]) for each in (found[0], found[-1]))
            candidates.append(found[-1] if long < _WORTH_A_LONGER_HORIZON * short else found[0])
            if candidates[-1][1].get("peak_sensitivity", 0.0) <= _SOUND_SENSITIVITY:
                return candidates[-1][0]
    if not candidates:
        raise CheckFailedError(
            f"{failure}. Try a longer horizon_s or a shorter sample_time_s; and check that the "
            "outputs can move each controlled measurement, and that every unstable or "
            "integrating state shows in a measurement"
        )
    return min(candidates, key=lambda each: each[1]["peak_sensitivity"])[0]


def _response_time_s(model: PredictionModel, growth: float) -> float:
    """The slowest lag, inverse response or dead time; but well short of a runaway."""
    system, dt_s = model.system, model.grid.sample_time_s
    poles, zeros = np.linalg.eigvals(system.A), _zeros(model)
    rates = np.abs(np.append(poles, zeros[zeros.real > 0]))
    times_s = [*1 / rates[rates * dt_s > _SLOWEST_RATE], *system.delays_s]
    if (np.abs(poles) * dt_s <= _SLOWEST_RATE).any():
        # An integrator has no time of its own: take that in which a full output crosses a range.
        load = model.disturbances.load[:, : np.sum(np.abs(poles) * dt_s <= _SLOWEST_RATE)]
        B = undelayed(system, len(model.scales.outputs))[0]
        if slope := float(np.abs(system.C @ load @ load.T @ B).max()):
            times_s.append(1 / slope)
    slowest_s = max([*times_s, _SHORTEST_RESPONSE_SAMPLES * dt_s])
    return rounded(min(slowest_s, max(0.5 / growth, dt_s)) if growth else slowest_s, _DIGITS)


def _crossing_time_s(model: PredictionModel, longest_s: float) -> float:
    """In which full outputs take each controlled measurement across its range, if that is sooner.

    The slowest mode of a batch is the using up of its charge, which says nothing of the loop.
    """
    system, scales = model.system, model.scales
    B, C = undelayed(system, len(scales.outputs))[0], system.C[: len(scales.controlled)]
    time_s = _SHORTEST_RESPONSE_SAMPLES * model.grid.sample_time_s
    while time_s < longest_s:
        if np.abs(C @ hold_equivalent(system.A, B, time_s)[1]).sum(axis=1).min() >= 1:
            return rounded(time_s, _DIGITS)
        time_s *= _CROSSING_STEP
    return longest_s


def _zeros(model: PredictionModel) -> Array:
    """From the outputs to the controlled measurements, if there are as many of each."""
    system, count = model.system, len(model.scales.controlled)
    if count != len(model.scales.outputs):
        return np.zeros(0)
    B, D = undelayed(system, count)
    pencil = np.block([[system.A, B], [system.C[:count], D[:count]]])
    zeros = eigvals(pencil, np.diag(np.arange(len(pencil)) < len(B)).astype(float))
    return np.asarray(zeros[np.isfinite(zeros)])
