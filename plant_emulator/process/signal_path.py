"""The path of one signal through a sensor or an actuator, and what faults do to it on the way."""

import math
from collections import deque

import numpy as np

from plant_emulator.process.faults import Fault
from reactor_core.signals import TIME_TOLERANCE_S


class Stage:
    """One effect on a signal, begun at `start_s` when the signal read `value`.

    `output` changes nothing, so looking at a signal twice gives the same answer twice.
    `advance` moves the stage on, over an interval in which its input was `value`.
    """

    is_bad = False

    def __init__(self, size: float, start_s: float, value: float, rng: np.random.Generator) -> None:
        self.size = size
        self.start_s = start_s
        self.held = value
        self.rng = rng

    def output(self, value: float, time_s: float) -> float:
        return value

    def advance(self, value: float, time_s: float, dt_s: float) -> None:
        """Most stages have no memory."""

    def settle(self, value: float) -> None:
        """Go on as if the input had always been `value`."""
        self.held = value


class _Bad(Stage):
    is_bad = True


class _NotANumber(Stage):
    def output(self, value: float, time_s: float) -> float:
        return math.nan


class _Bias(Stage):
    def output(self, value: float, time_s: float) -> float:
        return value + self.size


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


class _Stuck(Stage):
    def output(self, value: float, time_s: float) -> float:
        return self.held


class _Lag(_Stuck):
    def advance(self, value: float, time_s: float, dt_s: float) -> None:
        self.held += (value - self.held) * -math.expm1(-dt_s / self.size)


class _RateLimit(_Stuck):
    def advance(self, value: float, time_s: float, dt_s: float) -> None:
        reach = self.size * dt_s
        self.held += min(max(value - self.held, -reach), reach)


class _Stiction(Stage):
    """Stays put until the command is further away than the band, then slips all the way."""

    def output(self, value: float, time_s: float) -> float:
        return value if abs(value - self.held) > self.size else self.held

    def advance(self, value: float, time_s: float, dt_s: float) -> None:
        self.held = self.output(value, time_s)


class _Delay(_Stuck):
    """Shows its first value until the delay has filled."""

    def __init__(self, size: float, start_s: float, value: float, rng: np.random.Generator) -> None:
        super().__init__(size, start_s, value, rng)
        self._on_the_way: deque[tuple[float, float]] = deque()

    def advance(self, value: float, time_s: float, dt_s: float) -> None:
        self._on_the_way.append((time_s + self.size, value))
        while self._on_the_way and self._on_the_way[0][0] <= time_s + dt_s + TIME_TOLERANCE_S:
            _, self.held = self._on_the_way.popleft()

    def settle(self, value: float) -> None:
        super().settle(value)
        self._on_the_way.clear()


_STAGES: dict[str, type[Stage]] = {
    "noise": _Noise,
    "bias": _Bias,
    "drift": _Drift,
    "stuck": _Stuck,
    "delay": _Delay,
    "bad": _Bad,
    "nan": _NotANumber,
    "lag": _Lag,
    "rate_limit": _RateLimit,
    "stiction": _Stiction,
}


class SignalPath:
    """The stages of one signal: its own delay and noise, then each fault in order of arrival."""

    def __init__(self, value: float, delay_s: float, noise: float, seed: list[int]) -> None:
        self._seeds = np.random.SeedSequence(seed)
        self._delay = _Delay(delay_s, 0.0, value, self._new_rng())
        self._noise = _Noise(noise, 0.0, value, self._new_rng())
        self._faults: dict[str, tuple[Stage, float]] = {}
        self._rebuild()

    @property
    def is_bad(self) -> bool:
        return any(stage.is_bad for stage, _ in self._faults.values())

    @property
    def feigns_nan(self) -> bool:
        """Whether a NaN at the output is a fault's doing, to be passed off as good."""
        return "nan" in self._faults

    @property
    def has_memory(self) -> bool:
        """Whether `advance` has anything to do."""
        return bool(self._faults) or self._delay.size > 0

    def output(self, value: float, time_s: float) -> float:
        for stage in self._stages:
            value = stage.output(value, time_s)
        return value

    def advance(self, value: float, time_s: float, dt_s: float) -> None:
        for stage in self._stages:
            passed_on = stage.output(value, time_s)
            stage.advance(value, time_s, dt_s)
            value = passed_on
        now = time_s + dt_s + TIME_TOLERANCE_S
        if any(end_s <= now for _, end_s in self._faults.values()):
            self._faults = {kind: entry for kind, entry in self._faults.items() if entry[1] > now}
            self._rebuild()

    def inject(self, fault: Fault, value: float, time_s: float) -> None:
        """Add a fault, in place of any earlier one of its kind."""
        shown = self.output(value, time_s)
        start = shown if math.isfinite(shown) else value
        stage = _STAGES[fault.kind](fault.size, time_s, start, self._new_rng())
        self._faults.pop(fault.kind, None)
        self._faults[fault.kind] = (stage, time_s + (fault.for_s or math.inf))
        self._rebuild()

    def settle(self, value: float) -> None:
        for stage in self._stages:
            stage.settle(value)

    def clear_faults(self) -> None:
        self._faults.clear()
        self._rebuild()

    def _new_rng(self) -> np.random.Generator:
        # A stream of its own for each stage, so that one fault does not change another's draws.
        return np.random.default_rng(self._seeds.spawn(1)[0])

    def _rebuild(self) -> None:
        built_in: list[Stage] = [stage for stage in (self._delay, self._noise) if stage.size > 0]
        self._stages = built_in + [stage for stage, _ in self._faults.values()]
