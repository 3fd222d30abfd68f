"""The uncertain plant as linear models: one for each corner of the parameter ranges."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from controller_service.design import DesignHeader
from controller_service.laws.robust_pi.gains import Requirements, require_length
from reactor_core.errors import BadInputError, CheckFailedError, located, require_known
from reactor_core.models.analysis import (
    OperatingPoint,
    StateSpace,
    linearize,
    measurement_index,
    steady_state,
)
from reactor_core.numerics import Array
from reactor_core.plant import Plant
from reactor_core.signals import Values

_MOST_STATES = 30
_CONTINUATION_STEPS = 4


class Vertex(NamedTuple):
    name: str
    plant: Plant
    point: OperatingPoint
    scaled: StateSpace
    """In scaled units, with the integrals of the errors after the states and the outputs."""

    def closed_loop(self, F: Array) -> Array:
        A, B, C = self.scaled
        return A + B @ F @ C


@dataclass(frozen=True)
class Polytope:
    vertices: tuple[Vertex, ...]
    """Low before high, the last parameter fastest."""
    gain_unit: Array
    """A scaled gain F times this, entry by entry, is `[kp | ki]`."""
    upset: Array
    """In scaled units, with empty integrals."""


def build_polytope(design: DesignHeader, requirements: Requirements, model: Plant) -> Polytope:
    _check_sizes(design, requirements, model)
    scales, ranges = requirements.scales, requirements.uncertain
    x_unit = np.array(scales.states + scales.integrals)
    y_unit = np.array(scales.errors + scales.integrals)
    u_unit = np.array(scales.outputs)
    rows = [measurement_index(model, name) for name in design.setpoints]
    with located("uncertain"):
        numbers = [name for name, value in model if isinstance(value, float)]
        require_known("parameter", ranges, numbers)
        corners = [dict(zip(ranges, c, strict=True)) for c in itertools.product(*ranges.values())]
        plants = [model.with_parameters(corner) for corner in corners]

    nominal = OperatingPoint(steady_state(model, model.nominal_input()), model.nominal_input())
    _require_inside(design, nominal.u, model.outputs(nominal.x)[rows])
    vertices = []
    for corner, plant in zip(corners, plants, strict=True):
        name = ", ".join(f"{key} = {value:g}" for key, value in corner.items()) or "nominal"
        with located(f"the vertex {name}"):
            point = _follow_steady_state(model, nominal, corner)
        A, B, C = _with_integrals(linearize(plant, *point), rows)
        scaled = StateSpace(
            A * x_unit / x_unit[:, None], B * u_unit / x_unit[:, None], C * x_unit / y_unit[:, None]
        )
        vertices.append(Vertex(name, plant, point, scaled))
    upset = np.concatenate([requirements.upset, np.zeros(len(rows))]) / x_unit
    return Polytope(tuple(vertices), u_unit[:, None] / y_unit, upset)


def _check_sizes(design: DesignHeader, requirements: Requirements, model: Plant) -> None:
    states, errors, outputs = len(model.nominal_state()), len(design.setpoints), len(design.outputs)
    if states > _MOST_STATES:
        raise BadInputError(f"the model has {states} states, and the limit is {_MOST_STATES}")
    if errors > outputs:
        raise BadInputError(f"integral action on {errors} set-points needs as many outputs")
    if unused := [name for name in design.measurements if name not in design.setpoints]:
        raise BadInputError(f"this law reads only controlled measurements, not {', '.join(unused)}")
    scales = requirements.scales
    require_length("scales.states", scales.states, states, "state")
    require_length("scales.errors", scales.errors, errors, "set-point")
    require_length("scales.integrals", scales.integrals, errors, "set-point")
    require_length("scales.outputs", scales.outputs, outputs, "output")
    require_length("upset", requirements.upset, states, "state")


def _require_inside(design: DesignHeader, inputs: Array, controlled: Array) -> None:
    """Otherwise the certificate would be about a point at which this design never works."""
    for key, ranges, values in (
        ("outputs", design.outputs, inputs),
        ("setpoints", design.setpoints, controlled),
    ):
        for (name, (low, high)), value in zip(ranges.items(), values, strict=True):
            if not low <= value <= high:
                raise CheckFailedError(
                    f"the model is linearized at its nominal steady state, where {name} = "
                    f"{value:.6g}; that is outside the design's `{key}`, {low:g} to {high:g}"
                )


def _follow_steady_state(model: Plant, nominal: OperatingPoint, corner: Values) -> OperatingPoint:
    """Move the parameters to the corner in steps, so as to stay on the nominal branch."""
    x, u = nominal
    # Neighbouring branches meet at a fold, where an eigenvalue, and so det A, changes sign.
    branch = np.linalg.slogdet(linearize(model, x, u).A).sign
    for left in np.linspace(1, 0, _CONTINUATION_STEPS + 1)[1:].tolist():
        values = {name: end + left * (getattr(model, name) - end) for name, end in corner.items()}
        plant = model.with_parameters(values)
        x = steady_state(plant, u, x)
        if np.linalg.slogdet(linearize(plant, x, u).A).sign != branch:
            raise CheckFailedError(
                "the nominal steady state vanishes on the way; narrow the ranges"
            )
    return OperatingPoint(x, u)


def _with_integrals(plant: StateSpace, controlled: list[int]) -> StateSpace:
    C, count = plant.C[controlled], len(controlled)
    return StateSpace(
        np.hstack([np.vstack([plant.A, C]), np.zeros((len(plant.A) + count, count))]),
        np.vstack([plant.B, np.zeros((count, plant.B.shape[1]))]),
        np.asarray(block_diag(C, np.eye(count))),
    )
