"""The substitute output `h = y + Σ wj Φj`, with `Φj = fj gp − gj fp` for a pivot state p.

Every Φj vanishes at every steady state, so `h` equals `y` there. The weights move its zeros.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from controller_service.laws.sliding_mode.scope import Scope
from reactor_core.errors import BadInputError, located, require_known
from reactor_core.models.analysis import StateSpace
from reactor_core.numerics import Array, jacobian

_DIFFERENCE_STEP = 1e-6


class Surface(NamedTuple):
    """The substitute output at one state: `dh/dt = drift + input_gain (u − ud)`."""

    value: float
    input_gain: float
    drift: float


class OutputMap:
    def __init__(self, scope: Scope, pivot: str, weights: Mapping[str, float]) -> None:
        others = weighted_states(scope, pivot)
        if sorted(weights) != sorted(others):
            raise BadInputError(f"weights: needs one for each of {', '.join(others)}")
        low, high = scope.limits
        self._rhs, self._row = scope.model.rhs, scope.row
        self._scale = scope.model.state_scale()
        self._low, self._high, self._span = np.array([low]), np.array([high]), high - low
        self._reference_offset = float(scope.reference.u[0]) - low
        # In an affine model, Σ wj Φj is a skew form of the rates at any two inputs.
        w = np.array([weights.get(name, 0.0) for name in scope.states])
        outer = np.outer(w, np.eye(len(w))[scope.states.index(pivot)])
        self._form = (outer - outer.T) / self._span

    def correction(self, x: Array) -> float:
        """`h − y`."""
        return float(self._rhs(x, self._low).dot(self._form).dot(self._rhs(x, self._high)))

    def correction_gradient(self, x: Array) -> Array:
        return np.asarray(jacobian(lambda x: np.array([self.correction(x)]), x, self._scale)[0])

    def gradient(self, x: Array) -> Array:
        return np.asarray(np.eye(len(x))[self._row] + self.correction_gradient(x))

    def surface(self, x: Array, share: float = 1.0) -> Surface:
        """With `share` of the correction. It calls `rhs` ten times, for a plant of any size."""
        low, high = self._rhs(x, self._low), self._rhs(x, self._high)
        value = x.item(self._row) + share * float(low.dot(self._form).dot(high))
        rate_low, rate_high = self._rate(x, low, share), self._rate(x, high, share)
        input_gain = (rate_high - rate_low) / self._span
        return Surface(value, input_gain, rate_low + input_gain * self._reference_offset)

    def _rate(self, x: Array, velocity: Array, share: float) -> float:
        """`∇h·velocity`, by a central difference along the velocity."""
        dt = _DIFFERENCE_STEP / (max(map(abs, (velocity / self._scale).tolist())) or 1.0)
        step = dt * velocity
        slope = (self.correction(x + step) - self.correction(x - step)) / (2 * dt)
        return velocity.item(self._row) + share * slope


def weighted_states(scope: Scope, pivot: str) -> list[str]:
    with located("pivot"):
        require_known("state", [pivot], scope.states)
    return [name for name in scope.states if name != pivot]


def zero_polynomials(system: StateSpace, gradients: Array) -> Array:
    """`c adj(sI − A) B` for each row c, highest power first, by Faddeev and LeVerrier."""
    b = system.B[:, 0]
    columns = [b]
    for coefficient in np.poly(system.A)[1:-1]:
        columns.append(system.A @ columns[-1] + coefficient * b)
    return np.asarray(gradients @ np.column_stack(columns))


def is_minimum_phase(polynomial: Array, input_sign: int) -> bool:
    """Whether the leading coefficient, the input gain, has this sign and all zeros are stable."""
    return bool(input_sign * polynomial[0] > 0 and np.all(np.roots(polynomial).real < 0))
