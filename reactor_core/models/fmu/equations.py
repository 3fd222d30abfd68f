"""`dx/dt = f(x, u)` and `y = g(x)` of an FMU that is no more than that."""

import re
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from reactor_core.models.fmu.archive import Archive, Variable
from reactor_core.models.fmu.instance import FmuError, Instance
from reactor_core.models.model_file import signals_of
from reactor_core.numerics import Array
from reactor_core.signals import Signal

MAX_NAMED_STATES = 200
_LATER = (0.0137, 977.1, 1.2345e7)
"""Times at which a model that reads the clock is unlikely to look as it does at 0."""
_REACH = 4
"""A state without bounds of its own ranges to this many times its size."""


class FmuEquations:
    """It evaluates them on an instance of its own, which no run uses."""

    def __init__(self, archive: Archive) -> None:
        self._archive, self._lock = archive, threading.Lock()
        model = archive.model
        self._signals = signals_of({**model.inputs, **model.disturbances})
        self._nominal = [signal.nominal for signal in self._signals]
        self._instance: Instance | None = Instance(archive, self._nominal)
        self._sources = self._nominal
        self._start, self._sizes = self._instance.states(), self._instance.state_sizes()
        self._has_events = self._instance.next_event < np.inf or self._instance.event_sides()

    def __reduce__(self) -> tuple[Any, ...]:
        return FmuEquations, (self._archive,)

    def evaluate(self, x: Array, sources: list[float]) -> tuple[Array, Array]:
        """The derivatives and the measurements."""
        with self._lock:
            if self._instance is None:
                self._instance, self._sources = (
                    Instance(self._archive, self._nominal),
                    self._nominal,
                )
            try:
                self._instance.move_to(0.0, x)
                if sources != self._sources:
                    self._instance.handle_event(sources)
                    self._sources = sources
                return _read(self._instance)
            except FmuError:
                self._instance = None
                raise

    def what_else_it_is(self) -> str | None:
        """Why `f` and `g` do not describe this FMU, if they do not."""
        x, nominal = self._start, self._nominal
        if self._has_events:
            return "the FMU has events, which a linearization would miss"
        if not 0 < len(x) <= MAX_NAMED_STATES:
            return f"the FMU has {len(x)} states, and analysis takes 1 to {MAX_NAMED_STATES}"
        here = self.evaluate(x, nominal)
        for k, signal in enumerate(self._signals[: len(self._archive.model.inputs)]):
            moved = signal.nominal + ((signal.low + signal.high) / 2 - signal.nominal) / 50
            sources = [*nominal[:k], moved + signal.span / 1000, *nominal[k + 1 :]]
            if not _same(self.evaluate(x, sources)[1], here[1]):
                return f"the input {signal.name} acts on a measurement of the FMU at once"
        return None if self._is_timeless() else "the FMU depends on time, or on its own past"

    def _is_timeless(self) -> bool:
        """Away from the start, where a dead time would still deliver the start."""
        now, probe = (
            self.evaluate(self._nearby(), self._nominal),
            Instance(self._archive, self._nominal),
        )
        with suppress(FmuError):
            for time in _LATER:
                probe.complete_step()
                probe.move_to(time, self._nearby())
                if not all(map(_same, _read(probe), now)):
                    return False
            return True
        return False

    def _nearby(self) -> Array:
        sizes = np.maximum(np.abs(self._start), self._sizes)
        return np.asarray(self._start + 1e-5 * sizes * np.linspace(1, 2, len(sizes)))

    def state_signals(self) -> tuple[Signal, ...]:
        """Named as in the FMU, as far as a signal can be. One that is measured has that range."""
        archive, signals = self._archive, []
        measurements = signals_of(archive.model.measurements)
        taken = {signal.name for signal in (*self._signals, *measurements)}
        variables = [unknown.variable.derivative for unknown in archive.description.derivatives]
        if len(variables) != len(self._start):  # FMI 3 has arrays
            variables = [None] * len(self._start)
        for k, (variable, start) in enumerate(zip(variables, self._start.tolist(), strict=True)):
            if (own := self._measurement_of(k, measurements)) and own.contains(start):
                signals.append(
                    Signal(own.name, own.unit, own.low, own.high, start, own.description)
                )
                continue
            name = re.sub(r"\W+", "_", variable.name if variable else "").strip("_")
            name = name if name.isidentifier() else f"x{k + 1}"
            while name in taken:
                name += "_"
            taken.add(name)
            low, high = _range(variable, start, float(self._sizes[k]))
            signals.append(Signal(name, getattr(variable, "unit", None) or "", low, high, start))
        return tuple(signals)

    def _measurement_of(self, k: int, measurements: Sequence[Signal]) -> Signal | None:
        """By its value, since tools give a state and its output different variables."""
        moved = self._nearby()
        y = self.evaluate(moved, self._nominal)[1]
        return next(
            (s for s, value in zip(measurements, y, strict=True) if value == moved[k]), None
        )


def _read(instance: Instance) -> tuple[Array, Array]:
    y = instance.measurements()  # first: OpenModelica leaves them stale after the derivatives
    return instance.derivatives(), y


def _same(one: Array, other: Array) -> bool:
    return bool(np.allclose(one, other, rtol=1e-10, atol=1e-14))


def _range(variable: Variable, start: float, size: float) -> tuple[float, float]:
    reach = _REACH * max(abs(start), abs(size) or 1.0)
    low = max(0.0 if start > 0 else -reach, float(getattr(variable, "min", None) or -np.inf))
    high = min(reach, float(getattr(variable, "max", None) or np.inf))
    return min(low, start), max(high, start)
