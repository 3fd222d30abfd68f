"""The path of one signal through a sensor or an actuator, and what faults do to it on the way."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from plant_emulator.process.faults import ActiveFault, Fault
from plant_emulator.process.memory import PathMemory, StageMemory
from reactor_core.signals import TIME_TOLERANCE_S, Signal, Values


class Stage:
    """One effect on a signal, begun at `start_s` when the signal read `value`.

    `output` changes nothing, so looking at a signal twice gives the same answer twice.
    `advance` moves the stage on, over an interval in which its input was `value`.
    """

    is_bad = has_memory = False

    def __init__(
        self,
        size: float,
        start_s: float,
        value: float,
        rng: np.random.Generator,
        limits: tuple[float, float],
    ) -> None:
        self.size = size
        self.start_s = start_s
        self.held = value
        self.rng = rng
        self.limits = limits

    def output(self, value: float, time_s: float) -> float:
        return value

    def advance(self, value: float, time_s: float, dt_s: float) -> None:
        """Most stages have no memory."""

    def settle(self, value: float) -> None:
        """Go on as if the input had always been `value`."""
        self.held = value

    def numbers(self) -> list[float]:
        """All that it remembers. A stage that remembers more extends this and `set_numbers`."""
        return [self.start_s, self.held]

    def set_numbers(self, numbers: Sequence[float]) -> None:
        self.start_s, self.held = numbers

    def save(self) -> StageMemory:
        stream = self.rng.bit_generator.state["state"]
        return StageMemory(
            numbers=tuple(self.numbers()), stream=(f"{stream['state']:x}", f"{stream['inc']:x}")
        )

    def restore(self, memory: StageMemory) -> None:
        self.set_numbers(memory.numbers)
        state, increment = (int(digits, 16) for digits in memory.stream)
        generator = self.rng.bit_generator
        generator.state = {**generator.state, "state": {"state": state, "inc": increment}}


class _Bad(Stage):
    is_bad = True


class _NotANumber(Stage):
    def output(self, value: float, time_s: float) -> float:
        return math.nan


class _Bias(Stage):
    def output(self, value: float, time_s: float) -> float:
        low, high = self.limits
        return min(max(value + self.size, low), high)


class _Quantization(Stage):
    def output(self, value: float, time_s: float) -> float:
        return value - math.remainder(value, self.size) if math.isfinite(value) else value


class _Drift(Stage):
    def output(self, value: float, time_s: float) -> float:
        return value + self.size * (time_s - self.start_s)


class _Noise(Stage):
    """White and Gaussian: one draw for each instant at which the signal is looked at."""

    _drawn_at_s = math.nan
    _draw = 0.0

    def output(self, value: float, time_s: float) -> float:
        if time_s != self._drawn_at_s:
            self._drawn_at_s, self._draw = time_s, self.rng.standard_normal()
        return value + self.size * self._draw

    def numbers(self) -> list[float]:
        return [*super().numbers(), self._drawn_at_s, self._draw]

    def set_numbers(self, numbers: Sequence[float]) -> None:
        self.start_s, self.held, self._drawn_at_s, self._draw = numbers


class _Stuck(Stage):
    has_memory = True

    def output(self, value: float, time_s: float) -> float:
        return self.held


class _Lag(_Stuck):
    def advance(self, value: float, time_s: float, dt_s: float) -> None:
        self.held += (value - self.held) * -math.expm1(-dt_s / self.size)


class _SensorLag(Stage):
    """A command is held over a step, but a measurement moves: this is exact if it moves evenly."""

    has_memory = True
    _input: float | None = None
    """At `start_s`, where the last step began and the output was `held`."""

    def output(self, value: float, time_s: float) -> float:
        if not math.isfinite(self.held):  # an earlier fault has left nothing to go on from
            return value
        if self._input is None or not (lags := (time_s - self.start_s) / self.size):
            return self.held
        share = -math.expm1(-lags)
        ramp = (value - self._input) * (1 - share / lags)
        return self.held + (self._input - self.held) * share + ramp

    def advance(self, value: float, time_s: float, dt_s: float) -> None:
        self.held, self._input, self.start_s = self.output(value, time_s), value, time_s

    def numbers(self) -> list[float]:
        return super().numbers() + ([] if self._input is None else [self._input])

    def set_numbers(self, numbers: Sequence[float]) -> None:
        super().set_numbers(numbers[:2])
        self._input = numbers[2] if len(numbers) > 2 else None


class _RateLimit(_Stuck):
    def advance(self, value: float, time_s: float, dt_s: float) -> None:
        reach = self.size * dt_s
        self.held += min(max(value - self.held, -reach), reach)


class _Stiction(_Stuck):
    """Stays put until the command is further away than the band, then slips all the way."""

    def output(self, value: float, time_s: float) -> float:
        return value if abs(value - self.held) > self.size else self.held

    def advance(self, value: float, time_s: float, dt_s: float) -> None:
        self.held = self.output(value, time_s)


class _Backlash(_Stiction):
    """Trails the command by half the band, so a reversal moves nothing for a whole band."""

    def output(self, value: float, time_s: float) -> float:
        return min(max(self.held, value - self.size / 2), value + self.size / 2)


class _Delay(_Stuck):
    """Shows its first value until the delay has filled."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._on_the_way: deque[tuple[float, float]] = deque()

    def advance(self, value: float, time_s: float, dt_s: float) -> None:
        self._on_the_way.append((time_s + self.size, value))
        while self._on_the_way and self._on_the_way[0][0] <= time_s + dt_s + TIME_TOLERANCE_S:
            _, self.held = self._on_the_way.popleft()

    def settle(self, value: float) -> None:
        super().settle(value)
        self._on_the_way.clear()

    def numbers(self) -> list[float]:
        return [*super().numbers(), *(number for pair in self._on_the_way for number in pair)]

    def set_numbers(self, numbers: Sequence[float]) -> None:
        super().set_numbers(numbers[:2])
        self._on_the_way = deque(zip(numbers[2::2], numbers[3::2], strict=True))


_ACTUATOR_STAGES: dict[str, type[Stage]] = {
    "stuck": _Stuck,
    "delay": _Delay,
    "lag": _Lag,
    "rate_limit": _RateLimit,
    "stiction": _Stiction,
    "backlash": _Backlash,
    "bias": _Bias,
}
_SENSOR_STAGES: dict[str, type[Stage]] = {
    "noise": _Noise,
    "bias": _Bias,
    "drift": _Drift,
    "stuck": _Stuck,
    "delay": _Delay,
    "lag": _SensorLag,
    "quantization": _Quantization,
    "bad": _Bad,
    "nan": _NotANumber,
}


class _Injected(NamedTuple):
    stage: Stage
    active: ActiveFault


class SignalPath:
    """The stages of one signal: its standing ones, then each fault in order of arrival.

    During a trip an actuator's methods are given its `safe` value, which passes only through the
    faults that outlast a trip.
    """

    def __init__(
        self, value: float, standing: Values, seed: list[int], travel: Signal | None = None
    ) -> None:
        """`standing` has the size of each kind, in order. Only an actuator has a `travel`."""
        self._kinds = _SENSOR_STAGES if travel is None else _ACTUATOR_STAGES
        self._limits = (-math.inf, math.inf) if travel is None else (travel.low, travel.high)
        # The noise has the second stream. That is what a stored scenario's seed means.
        self._seeds = np.random.SeedSequence(seed, n_children_spawned=1)
        rng = self._new_rng()
        self._standing: list[Stage] = []
        for kind, size in standing.items():
            if size:
                stage = self._kinds[kind](size, 0.0, value, rng, self._limits)
                self._standing.append(stage)
                value = value if kind == "noise" else stage.output(value, 0.0)
        self._faults: dict[str, _Injected] = {}
        self._rebuild()

    @property
    def feigns_nan(self) -> bool:
        """Whether a NaN at the output is a fault's doing, to be passed off as good."""
        return "nan" in self._faults

    @property
    def faults(self) -> list[ActiveFault]:
        return [each.active for each in self._faults.values()]

    def output(self, value: float, time_s: float, safe: float | None = None) -> float:
        stages, value = (self.stages, value) if safe is None else (self._outlasting, safe)
        for stage in stages:
            value = stage.output(value, time_s)
        return value

    def advance(self, value: float, time_s: float, dt_s: float, safe: float | None = None) -> None:
        if safe is None:
            _advance(self.stages, value, time_s, dt_s)
        else:
            _advance((s for s in self.stages if s not in self._outlasting), value, time_s, dt_s)
            _advance(self._outlasting, safe, time_s, dt_s)
        now = time_s + dt_s + TIME_TOLERANCE_S
        for active in self.faults:
            if active.until_s <= now:
                self.clear_fault(active.fault.kind)

    def inject(self, fault: Fault, value: float, time_s: float, safe: float | None = None) -> None:
        """Add a fault, in place of any earlier one of its kind."""
        shown = self.output(value, time_s, safe if fault.outlasts_trip else None)
        start = shown if math.isfinite(shown) else value
        stage = self._kinds[fault.kind](fault.size, time_s, start, self._new_rng(), self._limits)
        self._faults.pop(fault.kind, None)
        self._faults[fault.kind] = _Injected(stage, ActiveFault(fault=fault, since_s=time_s))
        self._rebuild()

    def settle(self, value: float, time_s: float) -> None:
        """Go on from where a trip has put the actuator."""
        for stage in self.stages:
            if stage not in self._outlasting:
                stage.settle(value)
            value = stage.output(value, time_s)

    def clear_fault(self, kind: str) -> None:
        del self._faults[kind]
        self._rebuild()

    def save(self) -> PathMemory:
        return PathMemory(
            streams_begun=self._seeds.n_children_spawned,
            faults=tuple(self.faults),
            stages=tuple(stage.save() for stage in self.stages),
        )

    def restore(self, memory: PathMemory) -> None:
        """Of a path that has no faults yet."""
        for each in memory.faults:
            self.inject(each.fault, 0.0, each.since_s)
        # Only now, since an injection looks at the signal, and that may draw noise.
        for stage, saved in zip(self.stages, memory.stages, strict=True):
            stage.restore(saved)
        self._seeds = np.random.SeedSequence(
            self._seeds.entropy, n_children_spawned=memory.streams_begun
        )

    def _new_rng(self) -> np.random.Generator:
        # A stream of its own for each fault, so that one does not change another's draws.
        return np.random.default_rng(self._seeds.spawn(1)[0])

    def _rebuild(self) -> None:
        faults = self._faults.values()
        self.stages = self._standing + [fault.stage for fault in faults]
        self._outlasting = [stage for stage, active in faults if active.fault.outlasts_trip]
        self.is_bad = any(fault.stage.is_bad for fault in faults)
        self.has_memory = bool(faults) or any(stage.has_memory for stage in self._standing)
        """Whether `advance` has anything to do."""


def _advance(stages: Iterable[Stage], value: float, time_s: float, dt_s: float) -> None:
    for stage in stages:
        passed_on = stage.output(value, time_s)
        stage.advance(value, time_s, dt_s)
        value = passed_on
