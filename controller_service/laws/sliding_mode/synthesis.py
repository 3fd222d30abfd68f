"""The output map by zero placement, and the observer by pole placement."""

from functools import partial
from typing import Self

import numpy as np
from pydantic import model_validator

from controller_service.design import GIVEN
from controller_service.designs.defaults import solve_with_defaults
from controller_service.designs.synthesis import Solution, SynthesisProblem
from controller_service.laws.sliding_mode.certificate import certify
from controller_service.laws.sliding_mode.defaults import default_settings
from controller_service.laws.sliding_mode.gains import ObserverGains, SlidingModeGains, Tuning
from controller_service.laws.sliding_mode.scope import Scope, find_scope
from controller_service.laws.sliding_mode.zero_search import Negative, SearchSettings, ZeroSearch
from reactor_core.errors import BadInputError, CheckFailedError, located
from reactor_core.files import NonNegative, Number, Positive, Schema
from reactor_core.models.analysis import linearize

_WORST_CONDITION = 1e7


class ObserverSettings(Schema):
    gain: Positive
    """On the measured state."""
    boundary_layer: Positive
    warm_up_s: NonNegative
    poles: tuple[Negative, ...] | None = None
    """Of the error in the other states, while that of the measured one slides at zero."""
    other_gains: dict[str, Number] | None = None
    """The gains on the other states as they are, in place of `poles`."""

    @model_validator(mode="after")
    def _fixes_the_gains_once(self) -> Self:
        if (self.poles is None) == (self.other_gains is None):
            raise ValueError("needs one of `poles` and `other_gains`")
        return self

    def solve(self, scope: Scope) -> ObserverGains:
        others = self.other_gains or {}
        if self.poles is not None:
            others = {name: self.gain * ratio for name, ratio in _place(scope, self.poles).items()}
        return ObserverGains(
            boundary_layer=self.boundary_layer,
            warm_up_s=self.warm_up_s,
            gains=others | {scope.measurement: self.gain},
        )


class SlidingModeSettings(Tuning):
    reference_input: Number | None = None
    """Its steady state is where zeros and poles are placed. By default the nominal input."""
    search: SearchSettings
    observer: ObserverSettings | None = None


def synthesize(problem: SynthesisProblem) -> Solution:
    defaults = partial(default_settings, problem.specification, problem.require_model())
    return solve_with_defaults(problem, SlidingModeSettings, _solve, defaults)


def _solve(problem: SynthesisProblem) -> Solution:
    settings, model = problem.settings(SlidingModeSettings), problem.require_model()
    with located("synthesis"), np.errstate(all="ignore"):
        scope = find_scope(problem.specification, model, settings.reference_input)
        search = ZeroSearch(scope, settings.pivot)
        with located("observer"):
            observer = settings.observer.solve(scope) if settings.observer else None
        with located("search"):
            placement = search.run(settings.search, problem.progress)
    gains = SlidingModeGains(
        **settings.model_dump(include=set(Tuning.model_fields)),
        weights=placement.weights,
        reference_input=float(scope.reference.u[0]),
        input_sign=placement.input_sign,
        observer=observer,
    )
    record = {
        "zeros": [[zero.real, zero.imag] for zero in placement.zeros.tolist()],
        "shifts": placement.shifts,
        **settings.search.model_dump(mode="json", include={"uncertain", "input_range", "draws"}),
    }
    placed = " and the observer's poles" if settings.observer and settings.observer.poles else ""
    origin = f"{GIVEN} Only the output map's zeros{placed} are placed by `reactorloop design`."
    return Solution(gains, certify(problem.specification, record), origin)


def _place(scope: Scope, poles: tuple[float, ...]) -> dict[str, float]:
    """The L that gives `A_oo − L A_yo` these eigenvalues, by Ackermann's formula.

    `y` is the measured state and `o` the others. The formula allows repeated poles.
    """
    others = [i for i in range(len(scope.states)) if i != scope.row]
    if len(poles) != len(others):
        raise BadInputError(f"poles: needs {len(others)} numbers, not {len(poles)}")
    if not others:
        return {}
    scale = scope.model.state_scale()
    scaled = linearize(scope.model, *scope.reference).A * scale / scale[:, None]
    speed = np.linalg.norm(scaled, 2)
    A, c = scaled[np.ix_(others, others)] / speed, scaled[scope.row, others] / speed
    observability = np.array([c @ np.linalg.matrix_power(A, k) for k in range(len(A))])
    if not np.linalg.cond(observability) < _WORST_CONDITION:
        raise CheckFailedError(
            f"the other states cannot be observed from {scope.measurement}; "
            "list them in `measurements`, and leave `observer` out"
        )
    L = np.linalg.solve(observability, np.eye(len(A))[-1])
    for pole in poles:
        L = A @ L - pole / speed * L
    L = L * scale[others] / scale[scope.row]
    return {scope.states[i]: gain for i, gain in zip(others, L.tolist(), strict=True)}
