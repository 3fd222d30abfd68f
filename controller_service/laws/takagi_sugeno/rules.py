"""The rule model: a linear model `[A B]` at each corner of a box, from the plant's own `rhs`.

A point is the state followed by the input. In the guaranteed-cost form `[A B]` is the Jacobian,
which governs the time derivatives of the state about any set-point. In the sector form it is the
factor in `dx/dt = A(x) x + B(x) u`, which describes motion about the origin.
"""

import itertools
from abc import ABC, abstractmethod

import numpy as np

from controller_service.design import DesignHeader
from controller_service.laws.takagi_sugeno.gains import RuleStructure
from controller_service.laws.takagi_sugeno.schedule import GainSchedule
from reactor_core.errors import BadInputError, CheckFailedError, located, require_known
from reactor_core.models.analysis import (
    OperatingPoint,
    linearize,
    measurement_index,
    operating_point,
)
from reactor_core.numerics import Array
from reactor_core.plant import Plant

_SECANT_STEP = 0.01  # of a signal's span; long, because the matrices are differences already
_TOLERANCE = 1e-6
_PROBES = 32
_EDGE = 1e-9


class RuleModel(ABC):
    """The rules of one design. `corners[i]` is the `[A B]` of rule i."""

    def __init__(self, design: DesignHeader, structure: RuleStructure, model: Plant) -> None:
        if (len(design.outputs), len(design.needed_measurements)) != (1, 1):
            raise BadInputError(
                "this law takes one entry in setpoints, one in outputs and none in measurements"
            )
        if len(model.nominal_state()) != len(model.states):
            raise BadInputError("this law needs a model whose states are single numbers")
        self.model = model
        self.structure = structure
        self.signals = (*model.states, *model.inputs)
        self.names = [signal.name for signal in self.signals]
        self.spans = np.array([signal.span for signal in self.signals])
        with located("premises"):
            known = self._premise_names()
            require_known("premise", [premise.name for premise in structure.premises], known)
        self._slots = [known.index(premise.name) for premise in structure.premises]

        ((self.measurement, setpoints),) = design.setpoints.items()
        self._row = measurement_index(model, self.measurement)
        middle = operating_point(model, {self.measurement: sum(setpoints) / 2})
        self.anchor = np.concatenate(middle)
        self.C = linearize(model, *middle).C[[self._row]]
        self.schedule = self._fit_schedule()
        self.require_inside(middle)
        ends = itertools.product(*(premise.range for premise in structure.premises))
        self.corners = np.array([self._corner(values) for values in ends])

    @abstractmethod
    def _premise_names(self) -> list[str]:
        """All that could be premises."""

    @abstractmethod
    def _premise_values(self, point: Array) -> Array:
        """Their values, in the same order."""

    @abstractmethod
    def _corner(self, values: tuple[float, ...]) -> Array:
        """`[A B]` where the chosen premises have these values."""

    @abstractmethod
    def _mismatch(self, blended: Array, point: Array) -> Array:
        """How far the blend is from the model, as a rate of change of each state."""

    @abstractmethod
    def observer_premises(self) -> list[int]:
        """Which of the chosen premises schedule the observer's gain."""

    def augmented(self) -> tuple[Array, Array]:
        """A and B of each rule, with the error and, for two integrators, its integral as states."""
        rules, n, _ = self.corners.shape
        size = n + self.structure.integrators
        A, B = np.zeros((rules, size, size)), np.zeros((rules, size, 1))
        A[:, :n, :n], B[:, :n] = self.corners[:, :, :n], self.corners[:, :, n:]
        A[:, n, :n] = -self.C
        A[:, n + 1 :, n] = 1
        return A, B

    def observer_rules(self) -> list[int]:
        """For each rule, the row of the observer's gains that goes with it."""
        chosen = self.observer_premises()
        corners = itertools.product((0, 1), repeat=len(self._slots))
        return [sum(ends[k] << bit for bit, k in enumerate(reversed(chosen))) for ends in corners]

    def require_inside(self, steady: OperatingPoint) -> None:
        point = np.concatenate(steady)
        positions = self.schedule.positions(point.tolist())
        for premise, position in zip(self.structure.premises, positions, strict=True):
            low, high = premise.range
            if not -_EDGE <= position <= 1 + _EDGE:
                raise CheckFailedError(
                    f"the box leaves out the steady state {self._describe(point)}: the premise "
                    f"{premise.name} is {low + position * (high - low):.4g} there, "
                    f"outside {low:g} to {high:g}"
                )

    def require_exact(self) -> None:
        """Refuse a model that the blended rules do not reproduce at points all over the box."""
        typical_rate = np.abs(self.corners).max(axis=0) @ self.spans
        for point in self._probes():
            blended = np.tensordot(self.schedule.weights(point.tolist()), self.corners, 1)
            exact = self._mismatch(blended, point) <= _TOLERANCE * typical_rate
            if not exact.all():
                raise CheckFailedError(
                    f"the blended rules differ from the model's equation for "
                    f"{self.names[int(np.argmin(exact))]} at {self._describe(point)}: "
                    "the premises must cover all that varies in A and B, and enter them linearly"
                )
            change = self._output(point) - self._output(self.anchor)
            error = abs(change - self.C[0] @ (point - self.anchor)[:-1])
            if not error <= _TOLERANCE * self.model.measurements[self._row].span:
                raise CheckFailedError(f"{self.measurement} is not linear in the model's states")

    def _probes(self) -> Array:
        """Points on rays from the anchor, which end on the box or at a signal's limit."""
        directions = np.random.default_rng(0).normal(size=(_PROBES, len(self.spans))) * self.spans
        slopes = np.reshape(self.schedule.slopes, (-1, len(self.spans)))
        in_signals = (self.anchor - [signal.low for signal in self.signals]) / self.spans
        start = np.concatenate([self.schedule.positions(self.anchor.tolist()), in_signals])
        speeds = np.hstack([directions @ slopes.T, directions / self.spans])
        room = np.where(speeds > 0, 1 - start, start).clip(0) / np.maximum(abs(speeds), _EDGE)
        lengths = room.min(axis=1) * np.resize([1.0, 0.5], _PROBES)
        return np.asarray(self.anchor + lengths[:, None] * directions)

    def _fit_schedule(self) -> GainSchedule:
        """Take the premises to be affine in the point, which `require_exact` tests."""
        low, high = np.reshape([premise.range for premise in self.structure.premises], (-1, 2)).T

        def positions(point: Array) -> Array:
            return np.asarray((self._premise_values(point)[self._slots] - low) / (high - low))

        steps = _SECANT_STEP * self.spans
        here = positions(self.anchor)
        slopes = (
            np.column_stack([positions(self.anchor + s) - here for s in np.diag(steps)]) / steps
        )
        offsets = here - slopes @ self.anchor
        return GainSchedule(tuple(offsets.tolist()), tuple(map(tuple, slopes.tolist())))

    def _jacobian(self, point: Array) -> Array:
        A, B, _ = linearize(self.model, point[:-1], point[-1:])
        return np.hstack([A, B])

    def _output(self, point: Array) -> float:
        return float(self.model.outputs(point[:-1])[self._row])

    def _describe(self, point: Array) -> str:
        return ", ".join(f"{n} = {value:.4g}" for n, value in zip(self.names, point, strict=True))


class JacobianRules(RuleModel):
    """The premises are states and the input. The observer has one gain."""

    def _premise_names(self) -> list[str]:
        return self.names

    def _premise_values(self, point: Array) -> Array:
        return point

    def _corner(self, values: tuple[float, ...]) -> Array:
        point = self.anchor.copy()
        point[self._slots] = values
        return self._jacobian(point)

    def _mismatch(self, blended: Array, point: Array) -> Array:
        return np.asarray(np.abs(blended - self._jacobian(point)) @ self.spans)

    def observer_premises(self) -> list[int]:
        return []


class SectorRules(RuleModel):
    """The premises are entries of A(x) and B(x). Those of A also schedule the observer."""

    def _premise_names(self) -> list[str]:
        states = self.names[:-1]
        return [
            name
            for row in states
            for name in (*(f"A[{row},{column}]" for column in states), f"B[{row}]")
        ]

    def _premise_values(self, point: Array) -> Array:
        # A(x) = ∫₀¹ ∂f/∂x(s x, 0) ds. For an affine A(x) the midpoint rule is exact.
        unforced = np.append(point[:-1], 0.0)
        A, B = self._jacobian(unforced / 2)[:, :-1], self._jacobian(unforced)[:, -1:]
        return np.hstack([A, B]).ravel()

    def _corner(self, values: tuple[float, ...]) -> Array:
        entries = self._premise_values(self.anchor)
        entries[self._slots] = values
        return entries.reshape(-1, len(self.names))

    def _mismatch(self, blended: Array, point: Array) -> Array:
        return np.asarray(np.abs(blended @ point - self.model.rhs(point[:-1], point[-1:])))

    def observer_premises(self) -> list[int]:
        return [k for k, entry in enumerate(self.structure.premises) if entry.name.startswith("A")]


def build_rules(design: DesignHeader, structure: RuleStructure, model: Plant) -> RuleModel:
    rules = SectorRules if structure.form == "sector" else JacobianRules
    # A corner at which the model is not finite is refused by `require_exact`.
    with np.errstate(all="ignore"):
        return rules(design, structure, model)
