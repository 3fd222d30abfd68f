"""Weights that place the zeros of the substitute output, shifted until they stay stable."""

from contextlib import suppress
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from controller_service.designs.synthesis import Progress, no_progress
from controller_service.laws.sliding_mode.output_map import (
    OutputMap,
    is_minimum_phase,
    weighted_states,
    zero_polynomials,
)
from controller_service.laws.sliding_mode.scope import Scope
from reactor_core.errors import BadInputError, CheckFailedError, advising, located
from reactor_core.files import Count, NonNegative, Number, Range, Schema
from reactor_core.models.analysis import OperatingPoint, linearize, operating_point, steady_state
from reactor_core.numerics import Array
from reactor_core.plant import Plant
from reactor_core.signals import check_values

_NEGLIGIBLE = 1e-7

Zeros = NDArray[np.inexact[Any]]
Negative = Annotated[Number, Field(lt=0)]


class SearchSettings(Schema):
    zeros: tuple[Negative, ...] | None = None
    """Where to start. By default the plant's zeros, the unstable ones mirrored, slowest first."""
    shift: tuple[NonNegative, ...]
    """Subtracted from each zero after a failed check."""
    max_shifts: Annotated[Count, Field(le=1000)] = 100
    uncertain: dict[str, Range] = Field(default_factory=dict)
    """The model's parameters that each draw varies, uniformly."""
    input_range: Range | None = None
    """Each draw also picks its steady input from this range; by default it holds the set-point."""
    draws: Annotated[Count, Field(ge=1, le=20_000)] = 1000
    seed: Count = 0


class Placement(NamedTuple):
    weights: dict[str, float]
    zeros: Zeros
    input_sign: Literal[-1, 1]
    shifts: int


class ZeroSearch:
    """A *basis* holds the zero polynomials P of `y` and Qj of each Φj, a row each."""

    def __init__(self, scope: Scope, pivot: str) -> None:
        self._scope, self._pivot = scope, pivot
        self._names = names = weighted_states(scope, pivot)
        self._terms = [
            OutputMap(scope, pivot, {name: float(name == one) for name in names}) for one in names
        ]
        self.basis = self._basis_at(scope.model, scope.reference)
        poles = np.linalg.eigvals(linearize(scope.model, *scope.reference).A)
        # With s in units of a typical pole, the coefficients are of one size.
        self._powers = float(np.abs(poles).mean()) ** np.arange(len(names), -1, -1)
        plant = np.abs(self.basis[0] * self._powers)
        if not plant[-1] > _NEGLIGIBLE * plant.max():
            raise CheckFailedError(
                f"at the reference point, the steady {scope.measurement} does not depend on "
                f"{scope.output}; choose another reference_input"
            )
        self.input_sign: Literal[-1, 1] = 1 if self.basis[0, -1] > 0 else -1

    def mirrored_zeros(self) -> Zeros:
        zeros = np.roots(self.basis[0])
        zeros = np.where(zeros.real > 0, -zeros.conj(), zeros)
        return zeros[np.argsort(np.abs(zeros), kind="stable")]

    def weights_for(self, zeros: Zeros) -> Array:
        """Solve `P + Σ wj Qj = P(0) Π (1 − s/zi)`. The Qj have no constant term."""
        if not self._names:
            return np.empty(0)
        monic = np.poly(zeros)
        if np.iscomplexobj(monic):
            raise BadInputError("shift: must be the same for both zeros of a complex pair")
        P, Q = self.basis[0], self.basis[1:, :-1]
        balanced = Q * self._powers[:-1]
        balanced = balanced / np.maximum(np.abs(balanced).max(axis=1, keepdims=True), 1e-300)
        if not np.linalg.cond(balanced) < 1 / _NEGLIGIBLE:
            raise CheckFailedError(
                f"with the pivot {self._pivot}, no weights place the zeros: the pivot must be a "
                f"state that {self._scope.output} acts on directly, in a controllable model"
            )
        return np.asarray(np.linalg.solve(Q.T, (P[-1] * monic / monic[-1] - P)[:-1]))

    def draw_bases(self, settings: SearchSettings, progress: Progress = no_progress) -> Array:
        """The basis of each perturbed plant at its own steady state. The Φj stay nominal."""
        scope, random = self._scope, np.random.default_rng(settings.seed)
        for end in (0, 1):
            with located("uncertain"):
                ends = {name: bounds[end] for name, bounds in settings.uncertain.items()}
                check_values("parameter", ends, scope.model.parameter_signals())
            if settings.input_range:
                with located("input_range"):
                    scope.model.inputs[0].check(settings.input_range[end])
        bases = []
        for done in range(1, settings.draws + 1):
            drawn = {name: random.uniform(*bounds) for name, bounds in settings.uncertain.items()}
            plant = scope.model.with_parameters(drawn)
            u = random.uniform(*settings.input_range, size=1) if settings.input_range else None
            with located(f"the draw {drawn}"), advising("narrow `uncertain`"):
                bases.append(self._basis_at(plant, self._rest(plant, u)))
            progress("Drawing plants", done, settings.draws)
        return np.array(bases)

    def passing_share(self, bases: Array, weights: Array) -> float:
        polynomials = np.concatenate([[1.0], weights]) @ bases
        return sum(is_minimum_phase(each, self.input_sign) for each in polynomials) / len(bases)

    def run(self, settings: SearchSettings, progress: Progress = no_progress) -> Placement:
        start = self.mirrored_zeros() if settings.zeros is None else np.array(settings.zeros)
        for key, found in [("zeros", len(start)), ("shift", len(settings.shift))]:
            if found != len(self._names):
                raise BadInputError(f"{key}: needs {len(self._names)} numbers, not {found}")
        bases, best = self.draw_bases(settings, progress), 0.0
        for shifts in range(settings.max_shifts + 1):
            zeros = start - shifts * np.array(settings.shift)
            weights = self.weights_for(zeros)
            best = max(best, self.passing_share(bases, weights))
            if best == 1:
                by_state = dict(zip(self._names, weights.tolist(), strict=True))
                return Placement(by_state, zeros, self.input_sign, shifts)
            progress("Shifting zeros", shifts + 1, settings.max_shifts + 1)
        raise CheckFailedError(
            f"after {settings.max_shifts} shifts, the substitute output was minimum phase in at "
            f"most {best:.1%} of the draws; choose another pivot, or narrow the ranges"
        )

    def _rest(self, plant: Plant, u: Array | None) -> OperatingPoint:
        """At the drawn input, if any. Else at the reference set-point, or else at its input."""
        scope, (x0, u0) = self._scope, self._scope.reference
        if u is not None:
            with suppress(CheckFailedError):  # an unstable steady state can vanish at a fold
                return OperatingPoint(steady_state(plant, u, x0), u)
        with suppress(CheckFailedError):  # a set-point near a peak can be out of reach
            point = operating_point(plant, {scope.measurement: x0[scope.row]}, scope.reference)
            if scope.limits[0] <= point.u[0] <= scope.limits[1]:
                return point
        return OperatingPoint(steady_state(plant, u0, x0), u0)

    def _basis_at(self, plant: Plant, point: OperatingPoint) -> Array:
        gradients = [np.eye(len(point.x))[self._scope.row]]
        gradients += [term.correction_gradient(point.x) for term in self._terms]
        return zero_polynomials(linearize(plant, *point), np.array(gradients))
