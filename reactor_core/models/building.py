"""Builds the plant that a file names, and names any slip in how it is declared."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import PydanticUserError

from reactor_core.errors import BadInputError, first_paragraph, located, quote, require_known
from reactor_core.files import parse
from reactor_core.models.loading import is_model_file, load_plant_class
from reactor_core.models.model_file import FilePlant, require_distinct
from reactor_core.models.plugins import find_class
from reactor_core.plant import Plant
from reactor_core.signals import Signal


def build_plant(
    model: str, parameters: Mapping[str, Any] | None = None, folder: Path | None = None
) -> Plant:
    """Instantiate the class or the model file that a file of the rig in `folder` names."""
    with located("model"):
        plant_class = _find_plant_class(model, folder)
    with located("parameters"):
        require_known("parameter", parameters or {}, plant_class.model_fields)
    try:
        with located("parameters"):
            plant = parse(plant_class, dict(parameters or {}))
    except (TypeError, PydanticUserError) as error:  # an `__init__`, or an array as a field
        raise BadInputError(
            f"model: {model} cannot be built from its fields: {first_paragraph(error)}"
        ) from error
    if not isinstance(plant, FilePlant):  # a file has been checked as it was read
        with located("model"), located(model):
            _check_signals(plant)
            _try_out(plant)
    return plant


def _find_plant_class(model: str, folder: Path | None) -> type[Plant]:
    if is_model_file(model):
        return load_plant_class((folder or Path()) / model)
    plant_class: type[Plant] = find_class(model, Plant, folder, "reactor_core.plants")
    _check_declarations(plant_class, model)
    return plant_class


def _check_declarations(plant_class: type[Plant], model: str) -> None:
    if annotated := sorted(Plant.__class_vars__ & plant_class.model_fields.keys()):
        raise BadInputError(
            f"{model}: write {', '.join(annotated)} with no type, which would make it a parameter"
        )
    required = ("states", "inputs", "measurements")
    missing = [name for name in required if not getattr(plant_class, name, ())]
    if missing := missing + sorted(plant_class.__abstractmethods__):
        raise BadInputError(f"{model} does not define {', '.join(missing)}")
    with located(model):
        plant_class.parameter_signals()  # each checks its nominal value against its range


def _check_signals(plant: Plant) -> None:
    for name in ("time_unit_s", "max_step_s"):
        value = getattr(plant, name)
        if not (isinstance(value, int | float) and 0 < value < math.inf):
            raise BadInputError(f"{name} must be a number above 0, not {quote(value)}")
    for name in ("states", "inputs", "measurements", "profiles"):
        declared = getattr(plant, name)
        if not (isinstance(declared, tuple | list) and all(map(_is_signal, declared))):
            raise BadInputError(f"{name} must be a tuple of signals, such as `(T,)`")
    # Values go by name, so one signal would be shown for the other. A state may be measured.
    for group in (plant.states, plant.measurements):
        require_distinct(signal.name for signal in (*group, *plant.inputs))


def _is_signal(declared: object) -> bool:
    return isinstance(declared, Signal)


def _try_out(plant: Plant) -> None:
    """Name a slip in a user's equations here, before whatever runs them first trips over it."""
    x, u = plant.nominal_state(), plant.nominal_input()
    trials: dict[str, tuple[Callable[[], object], int]] = {
        "rhs": (lambda: plant.rhs(x, u), len(x)),
        "outputs": (lambda: plant.outputs(x), len(plant.measurements)),
    }
    for name, (evaluate, length) in trials.items():
        try:
            with np.errstate(all="ignore"):
                result = evaluate()
        except Exception as error:  # a user's model may raise anything
            cause = f"{type(error).__name__}: {error}"
            raise BadInputError(f"{name} fails at the nominal point: {cause}") from error
        if not (isinstance(result, np.ndarray) and result.shape == (length,)):
            got = result.shape if isinstance(result, np.ndarray) else f"a {type(result).__name__}"
            raise BadInputError(f"{name} must return a numpy array of shape ({length},), not {got}")
