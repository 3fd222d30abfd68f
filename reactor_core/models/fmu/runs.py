"""A run of an FMU: on its own solver in co-simulation, and on ours in model exchange."""

from abc import ABC, abstractmethod
from base64 import b64decode, b64encode
from collections.abc import Mapping
from typing import Any

import numpy as np

from reactor_core.errors import BadInputError
from reactor_core.files import NonNegative, Schema, Vector, parse
from reactor_core.models.fmu.archive import Archive
from reactor_core.models.fmu.instance import FmuError, Instance
from reactor_core.numerics import Array
from reactor_core.numerics.stiff import stiff_step
from reactor_core.plant import Plant, Simulation
from reactor_core.signals import TIME_TOLERANCE_S

_MOST_EVENTS = 1000
"""In one step."""
_EVENT_HALVINGS = 24


class _SavedFmuState(Schema):
    x: Vector
    u: Vector
    time: NonNegative
    reached: NonNegative
    fmu: str


class _FmuRun(Simulation, ABC):
    """Unless the plant has the FMU's equations, `x` is only the measurements."""

    def __init__(self, plant: Plant, archive: Archive, u: Array) -> None:
        self.plant, self._archive, self._u = plant, archive, u
        self._instance = Instance(archive, self._sources())
        self._time = 0.0
        """In the FMU's unit."""
        self._reached = 0.0
        """By the FMU itself, which is behind if its steps have a fixed length."""
        self._tolerance = TIME_TOLERANCE_S / plant.time_unit_s
        self.x = self._instance.measurements()

    def _sources(self) -> list[float]:
        disturbances = self._archive.model.disturbances
        return [*self._u.tolist(), *(getattr(self.plant, name) for name in disturbances)]

    def step(self, u: Array, dt_s: float) -> None:
        self._u, self._time = u, self._time + dt_s / self.plant.time_unit_s
        self._catch_up()
        self.x = self._shown()

    @abstractmethod
    def _catch_up(self) -> None: ...

    def _shown(self) -> Array:
        return self._instance.measurements()

    def outputs(self) -> Array:
        return self.x

    def save(self) -> dict[str, Any]:
        hidden = b64encode(self._hidden()).decode()
        times = {"time": self._time, "reached": self._reached}
        return {"x": self.x.tolist(), "u": self._u.tolist(), **times, "fmu": hidden}

    def _hidden(self) -> bytes:
        return self._instance.serialize()

    def restore(self, saved: Mapping[str, Any]) -> None:
        run = parse(_SavedFmuState, dict(saved))
        if (len(run.x), len(run.u)) != (len(self.x), len(self._u)):
            raise BadInputError("its signals are not those of this FMU")
        instance = Instance(self._archive, self._sources())
        try:
            if run.fmu:
                instance.deserialize(b64decode(run.fmu, validate=True))
        except (FmuError, ValueError) as error:
            raise BadInputError(f"fmu: it is not a state of this FMU: {error}") from error
        self._instance, self.x, self._u = instance, np.array(run.x), np.array(run.u)
        self._time, self._reached = run.time, run.reached


class CoSimulationRun(_FmuRun):
    def _catch_up(self) -> None:
        fixed = fixed_step(self._archive)
        dt = fixed or self._time - self._reached
        while dt > self._tolerance and self._reached + dt <= self._time + self._tolerance:
            self._instance.do_step(self._sources(), self._reached, dt)
            self._reached += dt


def fixed_step(archive: Archive) -> float | None:
    """The one length of step that a co-simulation FMU takes, if it takes no other."""
    if archive.capabilities.canHandleVariableCommunicationStepSize:
        return None
    model, experiment = archive.model, archive.description.defaultExperiment
    stated = archive.capabilities.fixedInternalStepSize or (experiment and experiment.stepSize)
    if model.max_step_s:
        return model.max_step_s / model.time_unit_s
    return float(stated or Plant.max_step_s / model.time_unit_s)


class ModelExchangeRun(_FmuRun):
    """Steps end at events. One whose indicator changes sign twice within a step is missed."""

    def __init__(self, plant: Plant, archive: Archive, u: Array) -> None:
        super().__init__(plant, archive, u)
        self._applied = self._sources()
        sizes = np.maximum(np.abs(self._instance.states()), self._instance.state_sizes())
        self._scale = np.append(np.where(sizes > 0, sizes, 1.0), 1.0)

    def _apply_sources(self) -> None:
        if (sources := self._sources()) != self._applied:
            self._instance.handle_event(sources)
            self._applied = sources

    def _catch_up(self) -> None:
        instance = self._instance
        self._apply_sources()
        for _ in range(_MOST_EVENTS):
            dt = min(self._time, instance.next_event) - self._reached
            crossed = dt > self._tolerance and self._integrate(dt)
            is_due = instance.next_event <= self._reached + self._tolerance
            if is_due:  # an FMU compares the times exactly
                self._reached = max(self._reached, instance.next_event)
                instance.move_to(self._reached, instance.states())
            if instance.complete_step() or crossed or is_due:
                instance.handle_event(self._sources())
            if self._time - self._reached <= self._tolerance:
                return
        raise FmuError(f"the FMU has more than {_MOST_EVENTS} events in one step; it may chatter")

    def _integrate(self, dt: float) -> bool:
        """Over `dt`, or to just past the first state event, and whether there was one."""
        instance = self._instance
        start, sides = np.append(instance.states(), self._reached), instance.event_sides()

        def slope(point: Array, _: Array) -> Array:
            instance.move_to(point[-1], point[:-1])
            return np.append(instance.derivatives(), 1.0)

        def crosses(length: float) -> bool:
            end = stiff_step(slope, start, self._u, length, self._scale)
            instance.move_to(self._reached + length, end[:-1])
            return instance.event_sides() != sides

        if crossed := crosses(dt):
            before = 0.0
            for _ in range(_EVENT_HALVINGS):
                middle = (before + dt) / 2
                before, dt = (before, middle) if crosses(middle) else (middle, dt)
            crosses(dt)
        self._reached += dt
        return crossed

    def restore(self, saved: Mapping[str, Any]) -> None:
        super().restore(saved)
        self._instance.move_to(self._reached, self._restored_states())
        self._instance.handle_event(self._sources())  # it also tells the next time event
        self._applied = self._sources()

    def _restored_states(self) -> Array:
        return self._instance.states()


class EquationsRun(ModelExchangeRun):
    """`x` is the FMU's whole state, so a run can start anywhere and always be saved."""

    def __init__(self, plant: Plant, archive: Archive, x: Array, u: Array) -> None:
        super().__init__(plant, archive, u)
        self._instance.move_to(0.0, x)
        self.x = x

    def _shown(self) -> Array:
        return self._instance.states()

    def outputs(self) -> Array:
        self._apply_sources()  # a disturbance may act on a measurement at once
        return self._instance.measurements()

    def _hidden(self) -> bytes:
        return b""

    def _restored_states(self) -> Array:
        return self.x
