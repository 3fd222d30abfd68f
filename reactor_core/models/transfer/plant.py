"""The plant of a transfer model, and its exact simulation.

The state vector is `z` of the realization, then what is arriving at the end of each dead time.
"""

import heapq
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from reactor_core.errors import BadInputError, located
from reactor_core.files import Count, NonNegative, Number, Schema, Vector, load_toml, parse
from reactor_core.models.analysis import require_no_dead_time
from reactor_core.models.model_file import FilePlant, plant_class, require_distinct
from reactor_core.models.transfer.realization import realize
from reactor_core.models.transfer.schema import MAX_DELAY_S, TransferModel
from reactor_core.numerics import Array
from reactor_core.numerics.exponential import expm1
from reactor_core.plant import Linearization, Simulation
from reactor_core.signals import TIME_TOLERANCE_S, Signal, Values, check_values

_GAIN_RANGE = 100
"""A gain may be changed to this many times the file's, of either sign."""
_STEPS_S = (1.0, 0.1, 0.01)
_STEPS_PER_LAG = 10
_KEPT_STEP_LENGTHS = 64


class _Equations:
    """All of a model that its parameters do not change."""

    def __init__(self, model: TransferModel) -> None:
        self.system = A, B, C, D, reached = realize(model.paths, list(model.measurements))
        self.order = len(A)
        sources = {**model.inputs, **model.disturbances}
        self.sources = np.array([list(sources).index(path.source) for path in model.paths])
        self.nominal_sources = np.array([signal.nominal for signal in sources.values()])
        self.source_spans = np.array([signal.high - signal.low for signal in sources.values()])
        self.nominal_outputs: Array = np.array([s.nominal for s in model.measurements.values()])
        self.readout: Array = np.hstack([C, D])
        # Each path's [[A, B], [0, 0]], padded to one size so that numpy takes them all at once.
        # The padding reads a state that exists, with no effect, and is written to a spare one.
        width = max(map(len, reached))
        self._blocks = np.zeros((len(reached), width + 1, width + 1))
        self._slots = np.full((len(reached), width), self.order)
        for j, states in enumerate(reached):
            self._slots[j, : len(states)] = states
            self._blocks[j, : len(states), : len(states)] = A[np.ix_(states, states)]
            self._blocks[j, : len(states), -1] = B[states, j]
        self._changes: dict[float, Array] = {}

    def hold(self, x: Array, dt_s: float) -> Array:
        """The state after `dt_s` in which nothing new arrives."""
        if dt_s not in self._changes:
            if len(self._changes) == _KEPT_STEP_LENGTHS:
                self._changes.clear()
            self._changes[dt_s] = expm1(self._blocks * dt_s)[:, :-1]
        change, arriving = self._changes[dt_s], x[self.order :]
        z = np.zeros(self.order + 1)
        z[self._slots] = (change[..., :-1] @ x[self._slots, None])[..., 0]
        np.add.at(z, self._slots, change[..., -1] * arriving[:, None])
        return np.concatenate([x[: self.order] + z[:-1], arriving])

    def step_responses(self, paths: NDArray[np.intp], jumps: Array, ages_s: Array) -> Array:
        """What jumps at the ends of these paths' dead times have added to the state since."""
        responses = expm1(self._blocks[paths] * ages_s[:, None, None])[:, :-1, -1]
        z = np.zeros(self.order + 1)
        np.add.at(z, self._slots[paths], responses * jumps[:, None])
        return np.concatenate([z[:-1], np.bincount(paths, jumps, len(self._blocks))])


class TransferPlant(FilePlant):
    """Its parameters are the disturbances, and each path's gain and dead time."""

    is_linear = True
    model_file: ClassVar[TransferModel]
    _equations: ClassVar[_Equations]

    @cached_property
    def _gains(self) -> Array:
        return np.array([getattr(self, f"{n}_gain") for n in self.model_file.path_names()])

    @cached_property
    def _delays_s(self) -> Array:
        return np.array([getattr(self, f"{n}_delay_s") for n in self.model_file.path_names()])

    def _entering(self, u: Array) -> Array:
        """What enters each path's dead time: the gain times its source's deviation."""
        sources = np.append(u, [getattr(self, name) for name in self.model_file.disturbances])
        deviations: Array = sources - self._equations.nominal_sources
        return self._gains * deviations.take(self._equations.sources)

    def rhs(self, x: Array, u: Array) -> Array:
        """Without the dead times, which no steady state depends on."""
        (A, B, *_), entering = self._equations.system, self._entering(u)
        z, arriving = x[: len(A)], x[len(A) :]
        return np.concatenate([A @ z + B @ entering, (entering - arriving) / self.max_step_s])

    def outputs(self, x: Array) -> Array:
        return self._equations.nominal_outputs + self._equations.readout @ x

    def step(self, x: Array, u: Array, dt_s: float) -> Array:
        require_no_dead_time(self._delays_s.max())
        return self._equations.hold(np.append(x[: self._equations.order], self._entering(u)), dt_s)

    def simulation(self, x: Array, u: Array) -> Simulation:
        return _TransferSimulation(self, x)

    def linearization(self, x: Array, u: Array) -> Linearization:
        """Of the paths from the inputs, in states of its own."""
        return self.feedforward_linearization(())

    def measured_disturbances(self) -> tuple[str, ...]:
        """Those with a single path: a plain gain on a disturbance."""
        return tuple(self._sensors())

    def feedforward_linearization(self, measured: Sequence[str]) -> Linearization:
        model = self.model_file
        known = {name: (number, 1.0) for number, name in enumerate(model.inputs)}
        for number, name in enumerate(measured, len(model.inputs)):
            source, gain = self._sensors()[name]
            known.setdefault(source, (number, gain))
        kept = [j for j, path in enumerate(model.paths) if path.source in known]
        paths = [model.paths[j] for j in kept]
        A, B, C, D, _ = realize(paths, list(model.measurements))
        gains = self._gains[kept] / [known[path.source][1] for path in paths]
        sources, delays_s = (known[path.source][0] for path in paths), self._delays_s[kept].tolist()
        return Linearization(A, B * gains, C, D * gains, tuple(sources), tuple(delays_s))

    def _sensors(self) -> dict[str, tuple[str, float]]:
        """For each measured disturbance, the disturbance and the gain on it."""
        model, D = self.model_file, self._equations.system.D
        ends = [path.to for path in model.paths]
        return {
            path.to: (path.source, float(gain))
            for path, gain in zip(model.paths, self._gains * D.sum(axis=0), strict=True)
            if path.source in model.disturbances and ends.count(path.to) == 1
            if gain and not (path.poles() or path.delay_s)
        }

    def nominal_state(self) -> Array:
        return np.zeros(self._equations.readout.shape[1])

    def state_scale(self) -> Array:
        spans = np.array([signal.span for signal in self.measurements])
        system, scale = self._equations.system, np.ones(self._equations.order)
        names = list(self.model_file.measurements)
        for path, states in zip(self.model_file.paths, system.reached, strict=True):
            scale[states] = spans[names.index(path.to)]
        sizes = np.abs(self._gains) * self._equations.source_spans[self._equations.sources]
        return np.append(scale, np.where(sizes > 0, sizes, 1.0))

    def state_values(self, x: Array) -> dict[str, float]:
        return dict(zip(self.model_file.measurements, self.outputs(x).tolist(), strict=True))

    def state_from(self, values: Values) -> Array:
        """At rest, if some inputs can hold these measurements; else as near to rest as can be."""
        check_values("state", values, self.states)
        equations, scale = self._equations, self.state_scale()
        wanted = np.array([values.get(s.name, s.nominal) - s.nominal for s in self.states])
        A, B, C, D, _ = equations.system
        inputs = len(self.inputs)
        entering = self._gains[:, None] * (equations.sources[:, None] == np.arange(inputs))
        entering = entering * equations.source_spans[:inputs]
        at_rest = np.block([[A, B @ entering], [C, D @ entering]])
        sizes = np.abs(at_rest).max(axis=1, initial=0.0)
        sizes[sizes == 0] = 1.0
        target = np.append(np.zeros(len(A)), wanted)
        z, u = np.split(np.linalg.lstsq(at_rest / sizes[:, None], target / sizes)[0], [len(A)])
        x = np.append(z, entering @ u)
        missing = wanted - equations.readout @ x
        x += scale * np.linalg.lstsq(equations.readout * scale, missing)[0]
        for signal, value in zip(self.states, self.outputs(x), strict=True):
            if abs(value - values.get(signal.name, signal.nominal)) > 1e-9 * signal.span:
                raise BadInputError(f"no path leads to {signal.name}, so it stays nominal")
        return x


class _SavedTransferState(Schema):
    x: Vector
    time_s: NonNegative
    entered: Vector
    on_the_way: tuple[tuple[Number, Count, Number], ...]


class _TransferSimulation(Simulation):
    """Exact for inputs that are held over each step, wherever in a step their changes arrive.

    At the start, each dead time is full of what `x` has arriving. A change takes the gain and the
    dead time that held when it was made, but never overtakes an earlier one.
    """

    plant: TransferPlant

    def __init__(self, plant: TransferPlant, x: Array) -> None:
        super().__init__(plant, x)
        self._time_s = 0.0
        self._entered = x[plant._equations.order :]
        self._on_the_way: list[tuple[float, int, float]] = []
        """A heap of (time of arrival, path, jump)."""
        self._last_arrival_s = np.zeros(len(self._entered))

    def step(self, u: Array, dt_s: float) -> None:
        self._send(self.plant._entering(u))
        self._time_s += dt_s
        equations, arrived = self.plant._equations, []
        # What arrives just now is left for the next step: a sample is taken before it acts.
        while self._on_the_way and self._on_the_way[0][0] < self._time_s - TIME_TOLERANCE_S:
            arrived.append(heapq.heappop(self._on_the_way))
        self.x = equations.hold(self.x, dt_s)
        if arrived:
            times_s, paths, jumps = map(np.array, zip(*arrived, strict=True))
            self.x += equations.step_responses(paths, jumps, self._time_s - times_s)

    def _send(self, entering: Array) -> None:
        jumps, self._entered = entering - self._entered, entering
        if len(paths := np.flatnonzero(jumps)):
            times_s = np.maximum(self._time_s + self.plant._delays_s, self._last_arrival_s)[paths]
            self._last_arrival_s[paths] = times_s
            for entry in zip(times_s.tolist(), paths.tolist(), jumps[paths].tolist(), strict=True):
                heapq.heappush(self._on_the_way, entry)

    def save(self) -> dict[str, Any]:
        return super().save() | {
            "time_s": self._time_s,
            "entered": self._entered.tolist(),
            "on_the_way": [list(entry) for entry in sorted(self._on_the_way)],
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        run, paths = parse(_SavedTransferState, dict(saved)), len(self._entered)
        if len(run.entered) != paths or any(path >= paths for _, path, _ in run.on_the_way):
            raise BadInputError(f"its dead times are not those of this plant's {paths} paths")
        super().restore(saved)
        self._time_s, self._entered = run.time_s, np.array(run.entered)
        self._on_the_way = sorted(run.on_the_way)
        self._last_arrival_s = np.zeros(paths)
        for time_s, path, _ in self._on_the_way:
            self._last_arrival_s[path] = time_s


def load(path: Path) -> type[TransferPlant]:
    model = load_toml(TransferModel, path)
    with located(path):
        return transfer_class(model)


def transfer_class(model: TransferModel) -> type[TransferPlant]:
    parameters = _path_parameters(model)
    signals = [*model.inputs, *model.disturbances, *model.measurements]
    require_distinct([*signals, *(signal.name for signal in parameters)])
    return plant_class(
        TransferPlant, model, parameters, max_step_s=_step_s(model), _equations=_Equations(model)
    )


def _path_parameters(model: TransferModel) -> list[Signal]:
    signals = []
    for name, path in zip(model.path_names(), model.paths, strict=True):
        route = f"from {path.source} to {path.to}"
        gain = 1.0 if path.gain is None else path.gain
        words = f"Factor on the path {route}" if path.gain is None else f"Gain {route}"
        reach = _GAIN_RANGE * (abs(gain) or 1.0)
        signals += [
            Signal(f"{name}_gain", "", -reach, reach, gain, words),
            Signal(f"{name}_delay_s", "s", 0, MAX_DELAY_S, path.delay_s, f"Dead time {route}"),
        ]
    return signals


def _step_s(model: TransferModel) -> float:
    """Any step is exact. It sets only how finely trips, ramps and instruments are followed."""
    rates = (min((abs(p) for p in path.poles() if p), default=0.0) for path in model.paths)
    fastest = max(rates)
    return next((s for s in _STEPS_S if s * fastest * _STEPS_PER_LAG <= 1), _STEPS_S[-1])
