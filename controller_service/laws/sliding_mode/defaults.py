"""Settings for a specification that leaves them out."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from controller_service.design import Specification
from controller_service.designs.defaults import Table, bandwidths
from controller_service.laws.sliding_mode.scope import Scope, find_scope
from controller_service.laws.sliding_mode.zero_search import ZeroSearch
from reactor_core.errors import CheckFailedError
from reactor_core.files import Number, Schema, parse
from reactor_core.models.analysis import linearize
from reactor_core.plant import Plant

_DRAWS = 200
_SHIFT = 0.1
"""Of each zero's distance from the origin."""
_FLOOR = 0.1
"""Of the input gain at the reference point."""


class _Choices(Schema):
    """What the other defaults depend on."""

    pivot: str | None = None
    reference_input: Number | None = None


def default_settings(specification: Specification, model: Plant) -> Iterator[Table]:
    given = specification.synthesis
    choices = parse(_Choices, {key: given[key] for key in _Choices.model_fields if key in given})
    scope = find_scope(specification, model, choices.reference_input)
    ((low, high),) = specification.setpoints.values()
    layer, dt = (high - low) / 2, specification.sample_time_s / model.time_unit_s
    is_measured = set(scope.states) <= set(specification.needed_measurements)
    for pivot, search in _searches(scope, choices.pivot).items():
        zeros = np.abs(search.mirrored_zeros())
        input_gain = abs(search.basis[0, -1]) / float(np.prod(zeros))
        for speed in bandwidths(specification, model, scope.reference):
            table: Table = {
                "pivot": pivot,
                "search": {"shift": (_SHIFT * zeros).tolist(), "draws": _DRAWS},
                # Inside the layer, the distance from the surface decays at twice the speed.
                "boundary_layer": layer,
                "initial_gain": speed / 2,
                "gain_bound": 2 / speed,
                "drift_bound": 3 * layer,
                "adaptation_rate": (speed / layer) ** 2 / 10,
            }
            if "published" not in given:
                table["service"] = {
                    "min_input_gain": _FLOOR * input_gain,
                    "bias_rate": speed / 4,
                    "setpoint_filter_s": model.time_unit_s / speed,
                    "reference_model_s": model.time_unit_s / speed,
                    "gain_leak": min(speed / 10, 0.5 / dt),
                    "max_gain": 2 * speed,
                    "dead_zone": layer / 10,
                }
            if "observer" in given or not is_measured:
                table["observer"] = _observer(scope, layer, speed, given.get("observer"))
            yield table


def _searches(scope: Scope, pivot: str | None) -> dict[str, ZeroSearch]:
    """For each pivot with which the zeros can be placed."""
    searches = {name: ZeroSearch(scope, name) for name in ([pivot] if pivot else scope.states)}
    able = {}
    for name, search in searches.items():
        with suppress(CheckFailedError):
            search.weights_for(search.mirrored_zeros())
            able[name] = search
    return able or searches


def _observer(scope: Scope, layer: float, speed: float, given: object) -> Table:
    """The errors of the other states decay half as fast again as they would by themselves."""
    A = linearize(scope.model, *scope.reference).A
    others = np.delete(np.delete(A, scope.row, axis=0), scope.row, axis=1)
    rates = np.maximum(1.5 * np.abs(np.linalg.eigvals(others)), speed / 4)
    # An unstable plant cannot wait with its outputs held.
    can_wait = rates.size and np.linalg.eigvals(A).real.max() < 0
    table: Table = {
        "gain": 4 * speed * layer,
        "boundary_layer": layer,
        "warm_up_s": 3 * scope.model.time_unit_s / float(rates.min()) if can_wait else 0.0,
    }
    has_gains = isinstance(given, dict) and "other_gains" in given
    return table if has_gains else table | {"poles": (-rates).tolist()}
