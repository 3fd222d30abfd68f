"""What a reactor model is: parameters, signals and a right-hand side."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field

from reactor_core.errors import require_known
from reactor_core.files import Schema, parse
from reactor_core.numerics import Array, count_steps, rk4_step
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
