"""The live cascade: its transfers, and the operator's hold on the inner set-point."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from controller_service.design import Design
from controller_service.law import Findings, Law, Options, Sample, SetpointCeiling
from controller_service.laws.cascade.certificate import recheck
from controller_service.laws.cascade.equations import (
    Equations,
    Memory,
    check_signals,
    linear_block,
    linear_row,
)
from controller_service.laws.cascade.gains import CascadeGains
from controller_service.toolbox.fuzzy import Sugeno
from reactor_core.plant import Plant
from reactor_core.signals import Signal, Values, by_name

CASCADE = "cascade"
_DOUBLINGS = 40
_HALVINGS = 50


class CascadeState(NamedTuple):
    memory: Memory
    inner_setpoint: float
    is_closed: bool


class Cascade(Law[CascadeGains, CascadeState]):
    gains_schema = CascadeGains

    def __init__(self, design: Design, gains: CascadeGains, model: Plant | None) -> None:
        super().__init__(design, gains, model)
        check_signals(design, gains.inner, gains.ceiling.measurement if gains.ceiling else None)
        outer, inner = gains.primary, gains.secondary
        self._equations = Equations(
            design,
            gains,
            Sugeno(outer.fuzzy).infer if outer.fuzzy else linear_block(linear_row(gains)),
            Sugeno(inner.fuzzy).infer if inner.fuzzy else linear_block([inner.gain, inner.bias]),
        )

    def options(self) -> Options:
        return {CASCADE: True}

    def open_setpoints(self, options: Options) -> tuple[Signal, ...]:
        if _is_closed(options):
            return ()
        name, (low, high) = self.gains.inner, self.gains.inner_range
        if self.gains.ceiling:
            high = max(self.gains.ceiling.values)
        unit = by_name(self.model.measurements)[name].unit if self.model else ""
        return (Signal(name, unit, low, high, (low + high) / 2, "Set-point of the inner loop"),)

    def idle_setpoints(self, options: Options) -> tuple[str, ...]:
        return () if _is_closed(options) else (self._equations.controlled,)

    def setpoint_ceilings(self, measurements: Values) -> Mapping[str, SetpointCeiling]:
        ceiling = self.gains.ceiling
        if ceiling is None or ceiling.measurement not in measurements:
            return {}
        highest = float(self._equations.limit_inner(math.inf, measurements))
        return {self.gains.inner: SetpointCeiling(highest, ceiling.measurement)}

    def inner_setpoints(self, state: CascadeState) -> Values:
        return {self.gains.inner: state.inner_setpoint}

    def start(self, sample: Sample) -> CascadeState:
        return self._transfer(sample, self._tracking_setpoint(sample))

    def start_nominal(self, sample: Sample) -> CascadeState:
        """With the integral, the rate and the offset at zero."""
        return self.start(sample)._replace(
            memory=Memory(sample.measurements[self._equations.controlled])
        )

    def step(self, state: CascadeState, sample: Sample) -> tuple[CascadeState, Values]:
        equations, is_closed = self._equations, _is_closed(sample.options)
        dt_s = self.interval_s(sample)
        if is_closed != state.is_closed:
            state = (
                self._transfer(sample, state.inner_setpoint) if is_closed else self.start(sample)
            )
        if is_closed:
            setpoint = sample.setpoints[equations.controlled]
            move = equations.step(state.memory, setpoint, sample.measurements, dt_s)
        else:
            setpoint = sample.setpoints.get(self.gains.inner, state.inner_setpoint)
            move = equations.step_inner(state.memory, setpoint, sample.measurements, dt_s)
        state = CascadeState(move.memory, float(move.inner_setpoint), is_closed)
        return state, {equations.output: float(move.output)}

    def verify(self) -> Findings:
        self.require_claim("simulation_only", "none")
        if self.design.certificate.claim == "none":
            return {}
        return recheck(self.design, self.gains, self.require_model())

    def _tracking_setpoint(self, sample: Sample) -> float:
        """The inner set-point that would ask for the present output."""
        output = sample.outputs[self._equations.output]
        return self.gains.secondary.setpoint_for(output, sample.measurements[self.gains.inner])

    def _transfer(self, sample: Sample, inner_setpoint: float) -> CascadeState:
        """Take over near this inner set-point. The offset covers whatever the blocks cannot."""
        equations, measured = self._equations, sample.measurements
        is_closed, y, integral = _is_closed(sample.options), measured[equations.controlled], 0.0
        if is_closed:
            error = sample.setpoints[equations.controlled] - y
            if equations.integrates:
                target = equations.limit_inner(inner_setpoint, measured)
                integral = _zero_of(lambda i: equations.primary(error, 0.0, i) - target)
            wanted = equations.primary(error, 0.0, integral)
        else:
            wanted = sample.setpoints.get(self.gains.inner, inner_setpoint)
        inner_setpoint = float(equations.limit_inner(wanted, measured))
        offset = sample.outputs[equations.output] - equations.secondary(inner_setpoint, measured)
        return CascadeState(Memory(y, 0.0, integral, offset), inner_setpoint, is_closed)


def _is_closed(options: Options) -> bool:
    return options.get(CASCADE, True)


def _zero_of(rising: Callable[[float], float]) -> float:
    """By bisection, since rules need not be smooth or monotone. 0 if the sign never changes."""
    starts_below = rising(0.0) < 0
    near, far = 0.0, 1.0 if starts_below else -1.0
    for _ in range(_DOUBLINGS):
        if (rising(far) < 0) != starts_below:
            break
        near, far = far, 2 * far
    else:
        return 0.0
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        near, far = (middle, far) if (rising(middle) < 0) == starts_below else (near, middle)
    return near


LAW = Cascade
