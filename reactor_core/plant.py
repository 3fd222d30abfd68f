"""What a reactor model is: parameters, signals and a right-hand side."""

import math
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, PydanticUserError

from reactor_core.errors import BadInputError, first_paragraph, located, quote, require_known
from reactor_core.files import Schema, parse
from reactor_core.numerics import Array, count_steps, rk4_step
from reactor_core.plugins import find_class
from reactor_core.signals import Signal, Values, check_values, nominal_values


def parameter(nominal: float, unit: str, low: float, high: float, description: str = "") -> Any:
    """Declare a parameter that may change while the plant runs. Plain fields are fixed at start."""
    return Field(
        nominal,
        strict=True,
        ge=low,
        le=high,
        description=description,
        json_schema_extra={"unit": unit, "low": low, "high": high},
    )


class Plant(Schema):
    """A model `dx/dt = rhs(x, u)`, `y = outputs(x)`. Its fields are its parameters.

    The vectors `x`, `u` and `y` are ordered as `states`, `inputs` and `measurements`.
    """

    time_unit_s: ClassVar[float] = 1.0
    """Seconds in the time unit of `rhs`: 60 if rates are per minute."""
    max_step_s: ClassVar[float] = 0.1
    """The longest interval that one call of `step` covers accurately."""
    states: ClassVar[tuple[Signal, ...]]
    inputs: ClassVar[tuple[Signal, ...]]
    measurements: ClassVar[tuple[Signal, ...]]
    profiles: ClassVar[tuple[Signal, ...]] = ()
    """Quantities that vary along a distributed plant."""

    @abstractmethod
    def rhs(self, x: Array, u: Array) -> Array:
        """The time derivative of the state, per time unit."""

    @abstractmethod
    def outputs(self, x: Array) -> Array:
        """The true values of the measurements."""

    def step(self, x: Array, u: Array, dt_s: float) -> Array:
        """Integrate over at most `max_step_s`. A stiff plant overrides this."""
        return rk4_step(self.rhs, x, u, dt_s / self.time_unit_s)

    def advance(self, x: Array, u: Array, duration_s: float) -> Array:
        """Integrate over any duration with the input held."""
        steps = count_steps(duration_s, self.max_step_s)
        for _ in range(steps):
            x = self.step(x, u, duration_s / steps)
        return x

    def nominal_state(self) -> Array:
        return np.array([signal.nominal for signal in self.states], dtype=np.float64)

    def nominal_input(self) -> Array:
        return np.array([signal.nominal for signal in self.inputs], dtype=np.float64)

    def named_states(self) -> Mapping[str, Array]:
        """States that a rig or scenario can start from by name."""
        return {"nominal": self.nominal_state()}

    # A distributed plant has a longer vector than `states`, and overrides these four.

    def state_scale(self) -> Array:
        """The size of a large change in each entry of the state vector."""
        return np.array([signal.span for signal in self.states], dtype=np.float64)

    def state_values(self, x: Array) -> dict[str, float]:
        """The value of each signal in `states`."""
        return dict(zip((signal.name for signal in self.states), x.tolist(), strict=True))

    def profile_values(self, x: Array) -> dict[str, Array]:
        """The array of each signal in `profiles`, from inlet to outlet."""
        return {}

    def state_from(self, values: Values) -> Array:
        """The state vector with these values, and the nominal ones for the rest."""
        check_values("state", values, self.states)
        return np.array(list({**nominal_values(self.states), **values}.values()), dtype=np.float64)

    @classmethod
    def parameter_signals(cls) -> tuple[Signal, ...]:
        """The fields declared with `parameter`."""
        signals = []
        for name, field in cls.model_fields.items():
            declared: Any = field.json_schema_extra
            if isinstance(declared, dict) and "unit" in declared:
                description = field.description or ""
                signals.append(
                    Signal(name, nominal=field.default, description=description, **declared)
                )
        return tuple(signals)

    def with_parameters(self, changes: Mapping[str, Any]) -> Self:
        """A validated copy. Unlike `model_copy`, it keeps no cached property of the original."""
        require_known("parameter", changes, type(self).model_fields)
        return parse(type(self), {**self.model_dump(), **changes})


def build_plant(
    model: str, parameters: Mapping[str, Any] | None = None, folder: Path | None = None
) -> Plant:
    """Instantiate the plant that a file of the rig in `folder` names."""
    with located("model"):
        plant_class: type[Plant] = find_class(model, Plant, folder, "reactor_core.plants")
        _check_declarations(plant_class, model)
    with located("parameters"):
        require_known("parameter", parameters or {}, plant_class.model_fields)
    try:
        with located("parameters"):
            plant = parse(plant_class, dict(parameters or {}))
    except (TypeError, PydanticUserError) as error:  # an `__init__`, or an array as a field
        raise BadInputError(
            f"model: {model} cannot be built from its fields: {first_paragraph(error)}"
        ) from error
    with located("model"), located(model):
        _try_out(plant)
    return plant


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
        for name in ("time_unit_s", "max_step_s"):
            value = getattr(plant_class, name)
            if not (isinstance(value, int | float) and 0 < value < math.inf):
                raise BadInputError(f"{name} must be a number above 0, not {quote(value)}")
        for name in (*required, "profiles"):
            declared = getattr(plant_class, name)
            if not (isinstance(declared, tuple | list) and all(map(_is_signal, declared))):
                raise BadInputError(f"{name} must be a tuple of signals, such as `(T,)`")
        # Values go by name, so one signal would be shown for the other. A state may be measured.
        for group in (plant_class.states, plant_class.measurements):
            names = Counter(signal.name for signal in (*group, *plant_class.inputs))
            if repeated := [name for name, count in names.items() if count > 1]:
                raise BadInputError(f"two signals have the name {', '.join(repeated)}")
        plant_class.parameter_signals()  # each checks its nominal value against its range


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
