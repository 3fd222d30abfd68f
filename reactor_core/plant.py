"""What a reactor model is: parameters, signals and a right-hand side."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field

from reactor_core.errors import BadInputError, require_known
from reactor_core.files import Schema, Vector, parse
from reactor_core.numerics import Array, count_steps, jacobian, rk4_step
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


class Linearization(NamedTuple):
    """`dx/dt = A x + B v`, `y = C x + D v`, in deviations and per `time_unit_s`.

    Entry j of `v` is the input number `sources[j]`, as it was `delays_s[j]` earlier.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    sources: tuple[int, ...]
    delays_s: tuple[float, ...]
    time_unit_s: float = 1.0


class Plant(Schema):
    """A model `dx/dt = rhs(x, u)`, `y = outputs(x)`. Its fields are its parameters.

    The vectors `x`, `u` and `y` are ordered as `states`, `inputs` and `measurements`.
    Signals, time unit and step are read from the instance: class attributes are the short way
    to give them, and a property serves where they depend on a field.

    A plant never changes. One whose `x` is not its whole state, because it has a delay line or
    runs in a foreign solver, keeps the rest in its own kind of `Simulation`.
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
    bandwidth: ClassVar[int | None] = None
    """Declares that entry i of `rhs` depends only on the states within this many places of i, and
    that `rhs` takes many points at once, along a last axis. A long model is then predicted fast."""
    is_linear: ClassVar[bool] = False
    """Whether one linearization holds everywhere, which spares analysis its grids."""
    has_steady_state: ClassVar[bool] = True
    """False for a batch. Its nominal point is then only where a run starts."""

    @abstractmethod
    def rhs(self, x: Array, u: Array) -> Array:
        """The time derivative of the state, per time unit."""

    @abstractmethod
    def outputs(self, x: Array) -> Array:
        """The true values of the measurements."""

    def rhs_of_rows(self, x: Array, u: Array) -> Array:
        """`rhs` at each row of `x` and `u`. Predictive control spends much of its time here."""
        if self.bandwidth is None:
            return np.array(list(map(self.rhs, x, u)))
        return self.rhs(x.T, u.T).T

    def step(self, x: Array, u: Array, dt_s: float) -> Array:
        """Integrate over at most `max_step_s`. A stiff plant overrides this."""
        return rk4_step(self.rhs, x, u, dt_s / self.time_unit_s)

    def advance(self, x: Array, u: Array, duration_s: float) -> Array:
        """Integrate over any duration with the input held."""
        steps = count_steps(duration_s, self.max_step_s)
        for _ in range(steps):
            x = self.step(x, u, duration_s / steps)
        return x

    def simulation(self, x: Array, u: Array) -> "Simulation":
        """A fresh run from the state `x`, with `u` as its first input. Runs share nothing."""
        return Simulation(self, x)

    def has_hidden_state(self) -> bool:
        """If so, its future does not follow from `x` and `rhs` alone."""
        return type(self).simulation is not Plant.simulation

    def linearization(self, x: Array, u: Array) -> Linearization:
        """With its dead times. A plant that has none to give raises `NoLinearizationError`."""
        scale, spans = self.state_scale(), np.array([signal.span for signal in self.inputs])
        return Linearization(
            A=jacobian(lambda x: self.rhs(x, u), x, scale),
            B=jacobian(lambda u: self.rhs(x, u), u, spans),
            C=jacobian(self.outputs, x, scale),
            D=np.zeros((len(self.measurements), len(u))),
            sources=tuple(range(len(u))),
            delays_s=(0.0,) * len(u),
            time_unit_s=self.time_unit_s,
        )

    def measured_disturbances(self) -> tuple[str, ...]:
        """The measurements that read a parameter: here, those that are named like one."""
        parameters = {signal.name for signal in self.parameter_signals()}
        return tuple(signal.name for signal in self.measurements if signal.name in parameters)

    def feedforward_linearization(self, measured: Sequence[str]) -> Linearization:
        """At the nominal point, with these measured disturbances as sources after the inputs."""
        if measured:
            raise BadInputError(f"this model cannot say how {measured[0]} acts on the plant")
        return self.linearization(self.nominal_state(), self.nominal_input())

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
        return dict(zip([signal.name for signal in self.states], x.tolist(), strict=True))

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

    def __eq__(self, other: object) -> bool:
        """The same equations and parameters. pydantic would compare cached arrays too."""
        if not isinstance(other, Plant):
            return NotImplemented
        return self._definition() == other._definition() and self.model_dump() == other.model_dump()

    def _definition(self) -> object:
        """Equal for plants that differ only in their parameters."""
        return type(self)


class Simulation:
    """One run of a plant. A plant with hidden state keeps it in a subclass."""

    def __init__(self, plant: Plant, x: Array) -> None:
        self.plant = plant
        """Replace it by a copy `with_parameters` to change those from now on."""
        self.x = x
        """Replaced at each step, never changed in place."""

    def step(self, u: Array, dt_s: float) -> None:
        """Move on by at most `max_step_s`, with the input held."""
        self.x = self.plant.step(self.x, u, dt_s)

    def advance(self, u: Array, duration_s: float) -> None:
        """Move on by any duration, with the input held."""
        if type(self).step is Simulation.step:
            self.x = self.plant.advance(self.x, u, duration_s)
            return
        steps = count_steps(duration_s, self.plant.max_step_s)
        for _ in range(steps):
            self.step(u, duration_s / steps)

    def outputs(self) -> Array:
        """The true values of the measurements now."""
        return self.plant.outputs(self.x)

    def save(self) -> dict[str, Any]:
        """A copy of the whole state, without the parameters, as JSON can hold it."""
        return {"x": self.x.tolist()}

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Go on, bit for bit, from what a run of the same plant saved; or change nothing."""
        x = np.array(parse(_SavedState, {"x": saved.get("x")}).x, dtype=np.float64)
        if x.shape != self.x.shape:
            raise BadInputError(f"x: this plant has {len(self.x)} states, not {len(x)}")
        self.x = x


class _SavedState(Schema):
    x: Vector
