"""The plant's `[A B]` at a point, which is the state followed by the input, from its own `rhs`."""

from dataclasses import dataclass

import numpy as np

from reactor_core.files import Vector
from reactor_core.models.analysis import linearize
from reactor_core.numerics import Array
from reactor_core.plant import Plant

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_AT_REST = 1e-9


@dataclass(frozen=True)
class Jacobian:
    """It governs the time derivatives of the state, about any set-point."""

    model: Plant

    def __call__(self, point: Array) -> Array:
        A, B, _ = linearize(self.model, point[:-1], point[-1:])
        return np.hstack([A, B])

    def mismatch(self, blended: Array, point: Array, spans: Array) -> Array:
        """How far a blend of rules is from the model, as a rate of change of each state."""
        return np.asarray(np.abs(blended - self(point)) @ spans)


@dataclass(frozen=True)
class SectorFactor:
    """The factor in `dx/dt = A(x) (x − x0) + B(x) (u − u0)`, about a point of rest."""

    model: Plant
    centre: Vector

    def __call__(self, point: Array) -> Array:
        # A(x) = ∫₀¹ ∂f/∂x(x0 + s (x − x0), u0) ds, by Gauss's rule.
        jacobian, centre = Jacobian(self.model), np.array(self.centre)
        unforced = np.append(point[:-1], centre[-1])
        along = [jacobian(centre + (1 + node) / 2 * (unforced - centre)) for node in _NODES]
        A = np.tensordot(_WEIGHTS / 2, along, 1)[:, :-1]
        return np.hstack([A, jacobian(unforced)[:, -1:]])

    def mismatch(self, blended: Array, point: Array, spans: Array) -> Array:
        rate = self.model.rhs(point[:-1], point[-1:])
        return np.asarray(np.abs(blended @ (point - self.centre) - rate))


ModelMatrix = Jacobian | SectorFactor


def model_matrix(form: str, model: Plant, steady: Array) -> ModelMatrix:
    """The sector form is about the origin if the plant rests there, and else about `steady`."""
    if form != "sector":
        return Jacobian(model)
    centre = np.zeros_like(steady) if rests_at_the_origin(model) else steady
    return SectorFactor(model, tuple(centre.tolist()))


def rests_at_the_origin(model: Plant) -> bool:
    try:
        with np.errstate(all="ignore"):
            rate = model.rhs(np.zeros(len(model.states)), np.zeros(1))
    except (ArithmeticError, ValueError):  # such as a rate constant at 0 K
        return False
    return bool(np.all(np.abs(rate) <= _AT_REST * model.state_scale()))


def entry_names(model: Plant) -> list[str]:
    """Row by row."""
    states = [signal.name for signal in model.states]
    return [
        name
        for row in states
        for name in (*(f"A[{row},{column}]" for column in states), f"B[{row}]")
    ]
