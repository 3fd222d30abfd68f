"""One sample of the cascade. The live law runs it on floats, and synthesis on arrays of runs."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from controller_service.design import DesignHeader
from controller_service.laws.cascade.gains import TERMS, CascadeGains
from reactor_core.errors import BadInputError

Value = Any
"""A float, or an array with one for each run."""
Block = Callable[[Sequence[Value]], Value]

_MOST_WINDUP = 0.2
"""Of `inner_range`: how far the integral alone may take the inner set-point past a limit."""


class Memory(NamedTuple):
    measurement: Value
    rate: Value = 0.0
    integral: Value = 0.0
    offset: Value = 0.0
    """Added to the secondary block's output, to make a transfer bumpless; also its integral."""
    blocked_s: Value = 0.0
    """For how long the integral has been pushing the output against a limit."""
    trim: Value = 0.0
    """By how much the ceiling is lowered."""
    past_peak_s: Value = 0.0
    """For how long the inner measurement has been past its peak, less the time short of it."""


class Move(NamedTuple):
    memory: Memory
    inner_setpoint: Value
    output: Value


def linear_block(row: Sequence[Value]) -> Block:
    """From a coefficient for each input, and then the constant."""
    *slopes, constant = row
    return lambda inputs: sum((k * x for k, x in zip(slopes, inputs, strict=True)), constant)


def linear_row(gains: CascadeGains) -> list[float]:
    """The coefficients of a linear primary block; none for a fuzzy one."""
    linear = gains.primary.linear
    return [*(linear.slopes[term] for term in gains.primary.terms), linear.bias] if linear else []


def check_signals(header: DesignHeader, inner: str, scheduling: str | None) -> None:
    if len(header.setpoints) != 1 or len(header.outputs) != 1:
        raise BadInputError("a cascade has one set-point and one output")
    for key, name in (("inner", inner), ("ceiling.measurement", scheduling)):
        if name is not None and (name in header.setpoints or name not in header.measurements):
            raise BadInputError(
                f"{key}: {name!r} must be in the design's `measurements`, and not be controlled"
            )


class Equations:
    def __init__(
        self, header: DesignHeader, gains: CascadeGains, primary: Block, secondary: Block
    ) -> None:
        (self.controlled,), (self.output,) = header.setpoints, header.outputs
        self._dt_s, self._output_range = header.sample_time_s, header.outputs[self.output]
        self._gains, self._primary, self._secondary = gains, primary, secondary
        self._terms = [TERMS.index(term) for term in gains.primary.terms]
        self.integrates = "integral" in gains.primary.terms

    def primary(self, error: Value, rate: Value, integral: Value) -> Value:
        terms = (error, rate, integral)
        return self._primary([terms[index] for index in self._terms])

    def secondary(self, inner_setpoint: Value, measured: Mapping[str, Value]) -> Value:
        return self._secondary([inner_setpoint - measured[self._gains.inner]])

    def limit_inner(
        self, setpoint: Value, measured: Mapping[str, Value], trim: Value = 0.0
    ) -> Value:
        low, high = self._gains.inner_range
        if ceiling := self._gains.ceiling:
            high = np.interp(measured[ceiling.measurement], ceiling.at, ceiling.values) - trim
        return _clip(setpoint, low, high)

    def step(
        self,
        last: Memory,
        setpoint: Value,
        measured: Mapping[str, Value],
        dt_s: float | None = None,
    ) -> Move:
        """With both loops closed; by default over one sample time."""
        gains, y, dt_s = self._gains, measured[self.controlled], dt_s or self._dt_s
        error, filter_s = setpoint - y, gains.rate_filter_s
        rate = (filter_s * last.rate - (y - last.measurement)) / (filter_s + dt_s)
        wanted = self.primary(error, rate, last.integral)
        inner_setpoint = self.limit_inner(wanted, measured, last.trim)
        demand = self.secondary(inner_setpoint, measured) + last.offset
        output = _clip(demand, *self._output_range)

        integral, blocked_s = last.integral, last.blocked_s
        if self.integrates:
            drift = error + (inner_setpoint - wanted) / max(gains.tracking_s, dt_s)
            # Within the inner limits, the output's may be what blocks the way. A brief touch of
            # them is part of any fast move, and stopping for it only slows the recovery.
            pushes = drift * (demand - output) * gains.secondary.gain > 0
            blocked_s = (blocked_s + dt_s) * (pushes & (inner_setpoint == wanted))
            moves = blocked_s <= gains.tracking_s
            if np.any(outward := drift * (wanted - inner_setpoint) > 0):
                moves = moves & ~(outward & self._is_far_out(integral, drift, measured))
            integral = integral + dt_s * drift * moves
        offset = self._offset(last, inner_setpoint - measured[gains.inner], demand - output, dt_s)
        memory = Memory(y, rate, integral, offset, blocked_s, *self._trim(last, measured, dt_s))
        return Move(memory, inner_setpoint, output)

    def step_inner(
        self, last: Memory, setpoint: Value, measured: Mapping[str, Value], dt_s: float
    ) -> Move:
        """With the cascade open: `setpoint` is the inner one."""
        inner_setpoint = self.limit_inner(setpoint, measured)
        demand = self.secondary(inner_setpoint, measured) + last.offset
        output = _clip(demand, *self._output_range)
        error = inner_setpoint - measured[self._gains.inner]
        offset = self._offset(last, error, demand - output, dt_s)
        return Move(last._replace(offset=offset), inner_setpoint, output)

    def _trim(
        self, last: Memory, measured: Mapping[str, Value], dt_s: float
    ) -> tuple[Value, Value]:
        """A fast move may take the plant past its peak, so the trim waits before it grows."""
        ceiling = self._gains.ceiling
        if ceiling is None or ceiling.trim is None:
            return 0.0, 0.0
        at, time_s = measured[ceiling.measurement], ceiling.trim.time_s
        excess = measured[self._gains.inner] - np.interp(at, ceiling.at, ceiling.trim.peaks)
        past_peak_s = _clip(last.past_peak_s + dt_s * np.sign(excess), 0.0, time_s)
        moves = (past_peak_s == time_s) | (last.trim > 0)
        trim = last.trim + moves * excess * dt_s / max(time_s, dt_s)
        room = np.interp(at, ceiling.at, ceiling.values) - self._gains.inner_range[0]
        return _clip(trim, 0.0, room), past_peak_s

    def _is_far_out(self, integral: Value, drift: Value, measured: Mapping[str, Value]) -> Value:
        """With a small `ki`, as a slow tank has, back-calculation alone draws back too weakly."""
        at_rest, (low, high) = self.primary(0 * drift, 0 * drift, integral), self._gains.inner_range
        beyond = (at_rest - self.limit_inner(at_rest, measured)) * np.sign(drift)
        return beyond > _MOST_WINDUP * (high - low)

    def _offset(self, last: Memory, inner_error: Value, excess: Value, dt_s: float) -> Value:
        """It fades, unless it is the secondary block's integral. That stops at an output limit."""
        secondary = self._gains.secondary
        if secondary.ti_s is None:
            return last.offset * math.exp(-dt_s / self._gains.transfer_s)
        increment = secondary.gain * min(dt_s / secondary.ti_s, 1.0) * inner_error
        return last.offset + increment * (increment * excess <= 0)


def _clip(value: Value, low: Value, high: Value) -> Value:
    """NaN stays NaN."""
    return np.minimum(np.maximum(value, low), high)
