"""Which plants the method serves. Any other is refused, with the reason."""

from typing import NamedTuple

import numpy as np

from controller_service.design import DesignHeader
from reactor_core.errors import BadInputError, advising
from reactor_core.models.analysis import (
    OperatingPoint,
    linearize,
    measurement_index,
    require_named_states,
    steady_state,
)
from reactor_core.numerics import Array
from reactor_core.plant import Plant

_PROBES = 8
_PROBE_RADIUS = 0.02  # in spans of each state
_NEGLIGIBLE = 1e-7


class Scope(NamedTuple):
    """The one loop of a plant `dx/dt = f(x) + g(x) u` whose measurement `y` is a state."""

    model: Plant
    states: tuple[str, ...]
    measurement: str
    output: str
    limits: tuple[float, float]
    reference: OperatingPoint

    @property
    def row(self) -> int:
        """The place of the controlled measurement in the state vector."""
        return self.states.index(self.measurement)


def find_scope(design: DesignHeader, model: Plant, reference_input: float | None) -> Scope:
    if len(model.inputs) != 1 or len(design.setpoints) != 1:
        raise BadInputError(
            "sliding mode needs a single input and a single set-point, "
            f"not {len(model.inputs)} and {len(design.setpoints)}; choose another law"
        )
    states = tuple(signal.name for signal in model.states)
    require_named_states(model)
    (measurement,), ((output, limits),) = design.setpoints, design.outputs.items()
    u = model.nominal_input() if reference_input is None else np.array([reference_input])
    if not limits[0] <= u[0] <= limits[1]:
        raise BadInputError(
            f"reference_input: must be within {limits[0]:g} to {limits[1]:g}, not {u[0]:g}"
        )
    with advising("choose another reference_input"):
        reference = OperatingPoint(steady_state(model, u), u)
    scope = Scope(model, states, measurement, output, limits, reference)
    draws = np.random.default_rng(0).uniform(-1, 1, (_PROBES, len(states)))
    lows, highs = zip(*((signal.low, signal.high) for signal in model.states), strict=True)
    for x in np.clip(reference.x + _PROBE_RADIUS * draws * model.state_scale(), lows, highs):
        _require_measured_states(scope, design.needed_measurements, x)
        _require_control_affine(scope, x)
    _require_relative_degree_one(scope)
    return scope


def _require_measured_states(scope: Scope, names: tuple[str, ...], x: Array) -> None:
    states, measured = scope.model.state_values(x), scope.model.outputs(x)
    for name in names:
        if states.get(name) != measured[measurement_index(scope.model, name)]:
            raise BadInputError(
                f"sliding mode reads states, and the measurement {name} is not the state of that "
                f"name. The states are {', '.join(scope.states)}"
            )


def _require_control_affine(scope: Scope, x: Array) -> None:
    model = scope.model
    rates = [model.rhs(x, u) / model.state_scale() for u in np.linspace(*scope.limits, 6)[:, None]]
    bends = np.abs(np.diff(rates, 2, axis=0)).max(axis=0)
    if not bends.max() <= _NEGLIGIBLE * np.abs(rates).max():
        raise BadInputError(
            "sliding mode needs a control-affine model, dx/dt = f(x) + g(x) u, and the rate of "
            f"{scope.states[int(np.argmax(bends))]} is not linear in {scope.output}; "
            "make the term that holds it the model's input, or choose another law"
        )


def _require_relative_degree_one(scope: Scope) -> None:
    effect = np.abs(linearize(scope.model, *scope.reference).B[:, 0] / scope.model.state_scale())
    if not effect[scope.row] > _NEGLIGIBLE * effect.max():
        raise BadInputError(
            f"sliding mode needs relative degree 1, and {scope.output} does not act directly on "
            f"the rate of {scope.measurement} at the reference point; "
            "control a state that it does act on, or choose another law"
        )
