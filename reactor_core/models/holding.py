"""A plant as one of several loops sees it: its own inputs move, and the others are held."""

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from reactor_core.numerics import Array
from reactor_core.plant import Linearization, Plant, Simulation
from reactor_core.signals import Signal, Values, by_name


def holding_others(plant: Plant, driven: Collection[str]) -> Plant:
    """The plant with only these inputs. The others stay at their nominal values."""
    if set(driven) >= by_name(plant.inputs).keys():
        return plant
    inputs = tuple(signal for signal in plant.inputs if signal.name in driven)
    return _held_class(type(plant), inputs)(**plant.model_dump())


def held_values(plant: Plant | None) -> str:
    """In words; empty if no input is held."""
    if not isinstance(plant, _HeldPlant):
        return ""
    held = (signal for signal in plant.whole_plant.inputs if signal not in plant.inputs)
    return ", ".join(f"{signal.name} = {signal.nominal:g}" for signal in held)


@functools.lru_cache
def _held_class(whole: type[Plant], inputs: tuple[Signal, ...]) -> type[Plant]:
    """A subclass, so that it has the same parameters, and all else that takes no input."""
    made: Any = type(whole.__name__, (_HeldPlant, whole), {"__module__": __name__})
    made.inputs, made.whole_class = inputs, whole
    return made  # type: ignore[no-any-return]


class _HeldPlant(Plant):
    whole_class: ClassVar[type[Plant]]
    bandwidth = None  # `whole_input` takes no points along a last axis

    @functools.cached_property
    def whole_plant(self) -> Plant:
        return self.whole_class(**self.model_dump())

    @functools.cached_property
    def _driven(self) -> list[int]:
        return [self.whole_plant.inputs.index(signal) for signal in self.inputs]

    def whole_input(self, u: Array) -> Array:
        """For one `u`, or for each row."""
        filled = np.empty((*np.shape(u)[:-1], len(self.whole_plant.inputs)))
        filled[...] = self.whole_plant.nominal_input()
        filled[..., self._driven] = u
        return filled

    def nominal_input(self) -> Array:
        return self.whole_plant.nominal_input()[self._driven]

    # These three may look for a state of rest, with all the inputs.

    def nominal_state(self) -> Array:
        return self.whole_plant.nominal_state()

    def named_states(self) -> Mapping[str, Array]:
        return self.whole_plant.named_states()

    def state_from(self, values: Values) -> Array:
        return self.whole_plant.state_from(values)

    def rhs(self, x: Array, u: Array) -> Array:
        return self.whole_plant.rhs(x, self.whole_input(u))

    def rhs_of_rows(self, x: Array, u: Array) -> Array:
        return self.whole_plant.rhs_of_rows(x, self.whole_input(u))

    def outputs(self, x: Array) -> Array:
        return self.whole_plant.outputs(x)

    def step(self, x: Array, u: Array, dt_s: float) -> Array:
        return self.whole_plant.step(x, self.whole_input(u), dt_s)

    def advance(self, x: Array, u: Array, duration_s: float) -> Array:
        return self.whole_plant.advance(x, self.whole_input(u), duration_s)

    def simulation(self, x: Array, u: Array) -> Simulation:
        return _HeldSimulation(self, self.whole_plant.simulation(x, self.whole_input(u)))

    def linearization(self, x: Array, u: Array) -> Linearization:
        return self._only(self._driven, self.whole_plant.linearization(x, self.whole_input(u)))

    def feedforward_linearization(self, measured: Sequence[str]) -> Linearization:
        whole = self.whole_plant
        after_inputs = range(len(whole.inputs), len(whole.inputs) + len(measured))
        return self._only([*self._driven, *after_inputs], whole.feedforward_linearization(measured))

    def has_hidden_state(self) -> bool:
        return self.whole_plant.has_hidden_state()

    @staticmethod
    def _only(sources: list[int], whole: Linearization) -> Linearization:
        kept = np.flatnonzero(np.isin(whole.sources, sources)).tolist()
        return whole._replace(
            B=whole.B[:, kept],
            D=whole.D[:, kept],
            sources=tuple(sources.index(whole.sources[j]) for j in kept),
            delays_s=tuple(whole.delays_s[j] for j in kept),
        )

    def _definition(self) -> object:
        return self.whole_plant._definition(), self.inputs

    def __reduce__(self) -> tuple[Any, ...]:
        return holding_others, (self.whole_plant, list(by_name(self.inputs)))


class _HeldSimulation(Simulation):
    plant: _HeldPlant

    def __init__(self, plant: _HeldPlant, whole: Simulation) -> None:
        super().__init__(plant, whole.x)
        self._whole = whole

    def step(self, u: Array, dt_s: float) -> None:
        self._whole.plant = self.plant.whole_plant
        self._whole.step(self.plant.whole_input(u), dt_s)
        self.x = self._whole.x

    def outputs(self) -> Array:
        self._whole.plant = self.plant.whole_plant
        return self._whole.outputs()

    def save(self) -> dict[str, Any]:
        return self._whole.save()

    def restore(self, saved: Mapping[str, Any]) -> None:
        self._whole.restore(saved)
        self.x = self._whole.x
