"""The rule model: a linear model `[A B]` at each corner of a box of premises.

A point is the state followed by the input. The premises are parts of it, or entries of `[A B]`.
"""

import itertools
from abc import ABC, abstractmethod

import numpy as np

from controller_service.design import DesignHeader
from controller_service.laws.takagi_sugeno.gains import RuleStructure
from controller_service.laws.takagi_sugeno.matrices import entry_names, model_matrix
from controller_service.laws.takagi_sugeno.schedule import GainSchedule
from reactor_core.errors import BadInputError, CheckFailedError, located, require_known
from reactor_core.models.analysis import (
    OperatingPoint,
    linearize,
    measurement_index,
    operating_point,
    require_named_states,
)
from reactor_core.numerics import Array
from reactor_core.plant import Plant

_SECANT_STEP = 0.01  # of a signal's span; long, because the matrices are differences already
_TOLERANCE = 1e-6
_PROBES = 32
_EDGE = 1e-9
_MOST_HALVINGS = 20


def require_single_loop(design: DesignHeader, model: Plant) -> None:
    if (len(design.outputs), len(design.needed_measurements)) != (1, 1):
        raise BadInputError(
            "this law takes one entry in setpoints, one in outputs and none in measurements"
        )
    require_named_states(model)


class RuleModel(ABC):
    """The rules of one design. `corners[i]` is the `[A B]` of rule i."""

    def __init__(self, design: DesignHeader, structure: RuleStructure, model: Plant) -> None:
        require_single_loop(design, model)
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
        self._matrix = model_matrix(structure.form, model, self.anchor)
        self._ranges = np.reshape([premise.range for premise in structure.premises], (-1, 2)).T
        self._tangent = self._fit_tangent()
        self.schedule = self._build_schedule()
        self.require_inside(middle)
        ends = itertools.product(*(premise.range for premise in structure.premises))
        self.corners = self._corners(np.array(list(ends)))

    @abstractmethod
    def _premise_names(self) -> list[str]:
        """All that could be premises."""

    @abstractmethod
    def _premise_values(self, point: Array) -> Array:
        """Their values, in the same order."""

    @abstractmethod
    def _corners(self, ends: Array) -> Array:
        """`[A B]` for each row of values of the chosen premises."""

    def _build_schedule(self) -> GainSchedule:
        return self._tangent

    def observer_premises(self) -> list[int]:
        """Which of the chosen premises schedule the observer: in the sector form, those of A."""
        names = [premise.name for premise in self.structure.premises]
        is_scheduled = self.structure.form == "sector"
        return [k for k, name in enumerate(names) if is_scheduled and name.startswith("A")]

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
                    f"outside {low:g} to {high:g}; widen its range, or narrow `setpoints`"
                )

    def require_exact(self) -> None:
        """Refuse a model that the blended rules do not reproduce at points all over the box."""
        typical_rate = np.abs(self.corners).max(axis=0) @ self.spans
        for point in self._probes():
            blended = np.tensordot(self.schedule.weights(point.tolist()), self.corners, 1)
            exact = self._matrix.mismatch(blended, point, self.spans) <= _TOLERANCE * typical_rate
            if not exact.all():
                raise CheckFailedError(
                    f"the blended rules differ from the model's equation for "
                    f"{self.names[int(np.argmin(exact))]} at {self._describe(point)}: "
                    "the premises must cover all that varies in A and B, and enter them linearly; "
                    f"{self._remedy()}"
                )
            change = self._output(point) - self._output(self.anchor)
            error = abs(change - self.C[0] @ (point - self.anchor)[:-1])
            if not error <= _TOLERANCE * self.model.measurements[self._row].span:
                raise CheckFailedError(
                    f"{self.measurement} is not linear in the model's states; "
                    "make it a state of the model, or choose another law"
                )

    def _remedy(self) -> str:
        remedy = "leave `premises` out, and synthesis finds them"
        if self.structure.form == "sector":
            remedy += '. If the model is not linear in its input, set form = "guaranteed_cost"'
        return remedy

    def _probes(self) -> Array:
        """Points on rays from the anchor, inside the box."""
        points = self._rays()
        for point in points:
            for _ in range(_MOST_HALVINGS):
                if all(-_EDGE <= p <= 1 + _EDGE for p in self.schedule.positions(point.tolist())):
                    break
                point[:] = (point + self.anchor) / 2
        return points

    def _rays(self) -> Array:
        """They end at a signal's limit, or on the box as the tangent sees it."""
        directions = np.random.default_rng(0).normal(size=(_PROBES, len(self.spans))) * self.spans
        slopes = np.reshape(self._tangent.slopes, (-1, len(self.spans)))
        in_signals = (self.anchor - [signal.low for signal in self.signals]) / self.spans
        start = np.concatenate([self._tangent.positions(self.anchor.tolist()), in_signals])
        speeds = np.hstack([directions @ slopes.T, directions / self.spans])
        room = np.where(speeds > 0, 1 - start, start).clip(0) / np.maximum(abs(speeds), _EDGE)
        lengths = room.min(axis=1) * np.resize([1.0, 0.5], _PROBES)
        return np.asarray(self.anchor + lengths[:, None] * directions)

    def _positions(self, point: Array) -> Array:
        low, high = self._ranges
        return np.asarray((self._premise_values(point)[self._slots] - low) / (high - low))

    def _fit_tangent(self) -> GainSchedule:
        """The premises as affine functions of the point."""
        steps, here = _SECANT_STEP * self.spans, self._positions(self.anchor)
        moved = [self._positions(self.anchor + step) - here for step in np.diag(steps)]
        slopes = np.column_stack(moved) / steps
        offsets = here - slopes @ self.anchor
        return GainSchedule(tuple(offsets.tolist()), tuple(map(tuple, slopes.tolist())))

    def _output(self, point: Array) -> float:
        return float(self.model.outputs(point[:-1])[self._row])

    def _describe(self, point: Array) -> str:
        return ", ".join(f"{n} = {value:.4g}" for n, value in zip(self.names, point, strict=True))


class SignalRules(RuleModel):
    """The premises are states and the input."""

    def _premise_names(self) -> list[str]:
        return self.names

    def _premise_values(self, point: Array) -> Array:
        return point

    def _corners(self, ends: Array) -> Array:
        points = np.tile(self.anchor, (len(ends), 1))
        points[:, self._slots] = ends
        return np.array([self._matrix(point) for point in points])


class EntryRules(RuleModel):
    """The premises are entries of `[A B]`. Any other entry that varies follows them linearly."""

    def _premise_names(self) -> list[str]:
        return entry_names(self.model)

    def _premise_values(self, point: Array) -> Array:
        return self._matrix(point).ravel()

    def _corners(self, ends: Array) -> Array:
        here, (low, high) = self._premise_values(self.anchor), self._ranges
        changes = np.nan_to_num([self._premise_values(point) - here for point in self._probes()])
        following = np.linalg.lstsq(changes[:, self._slots] / (high - low), changes, _TOLERANCE)[0]
        entries = here + (ends - here[self._slots]) / (high - low) @ following
        entries[:, self._slots] = ends
        return np.asarray(entries.reshape(len(ends), -1, len(self.names)))

    def _build_schedule(self) -> GainSchedule:
        """Where the tangent is exact, the law is spared the model's derivatives in every sample."""
        errors = [self._tangent.positions(p.tolist()) - self._positions(p) for p in self._rays()]
        if np.all(np.abs(errors) <= _TOLERANCE):
            return self._tangent
        low, high = self._ranges
        slopes = np.eye(len(self._premise_names()))[self._slots] / (high - low)[:, None]
        offsets = tuple((-low / (high - low)).tolist())
        return GainSchedule(offsets, tuple(map(tuple, slopes.tolist())), self._matrix)


def build_rules(design: DesignHeader, structure: RuleStructure, model: Plant) -> RuleModel:
    has_entries = any("[" in premise.name for premise in structure.premises)
    rules = EntryRules if has_entries or structure.form == "sector" else SignalRules
    # A corner at which the model is not finite is refused by `require_exact`.
    with np.errstate(all="ignore"):
        return rules(design, structure, model)
