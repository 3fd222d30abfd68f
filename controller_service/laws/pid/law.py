"""PID in incremental form, with the derivative on the measurement."""

from operator import mul
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field
from scipy.linalg import block_diag

from controller_service.design import Design
from controller_service.law import Findings, Law, Sample
from controller_service.toolbox.matrices import require_shape
from controller_service.toolbox.sample_time import require_sample_time
from controller_service.toolbox.sampled import Discrete, check_local_stability
from reactor_core.errors import BadInputError
from reactor_core.files import Matrix, NonNegative, Number, Positive, Schema
from reactor_core.plant import Plant
from reactor_core.signals import Values

# Left out of a design file unless it is set.
_OptionalTime = Annotated[Positive | None, Field(exclude_if=lambda value: value is None)]


class PidLoop(Schema):
    """`kp (e + ∫e dt / ti − td dy/dt)`, with `e` the set-point minus the measurement `y`."""

    measurement: str
    kp: Number
    ti_s: Positive
    td_s: NonNegative = 0.0
    filter_ratio: Positive = 10.0
    """The derivative is filtered with the time constant `td_s / filter_ratio`."""

    def derivative_filter(self, dt_s: float) -> tuple[float, float]:
        """The pole and the gain in `D[k] = pole D[k-1] − gain (y[k] − y[k-1])`."""
        filter_s = self.td_s / self.filter_ratio
        return filter_s / (filter_s + dt_s), self.kp * self.td_s / (filter_s + dt_s)


class PidGains(Schema):
    loops: tuple[PidLoop, ...] = Field(min_length=1)
    decoupler: Matrix | None = None
    """A row for each output and a column for each loop. Without it, loop i moves output i."""
    tracking_s: _OptionalTime = None
    """Anti-windup by back-calculation: a demand beyond a limit decays with this time constant.

    By default the integral stops at a limit, and what the other terms ask beyond it is remembered.
    """
    max_sample_time_s: _OptionalTime = None


class _Memory(NamedTuple):
    error: float
    measurement: float
    derivative: float


class PidState(NamedTuple):
    loops: tuple[_Memory, ...]
    excess: Values
    """By how much the last demand on each output was beyond its limit."""


class Pid(Law[PidGains, PidState]):
    gains_schema = PidGains

    def __init__(self, design: Design, gains: PidGains, model: Plant | None) -> None:
        super().__init__(design, gains, model)
        if tuple(loop.measurement for loop in gains.loops) != design.needed_measurements:
            wanted = ", ".join(design.setpoints)
            raise BadInputError(f"loops: need one for each set-point, in its order: {wanted}")
        loops, outputs = len(gains.loops), len(design.outputs)
        self._decoupler = gains.decoupler or np.eye(loops).tolist()
        require_shape("decoupler", self._decoupler, outputs, loops)
        dt_s = design.sample_time_s
        require_sample_time(design, gains.max_sample_time_s)
        if (tracking_s := gains.tracking_s or dt_s) < dt_s:
            raise BadInputError(
                f"tracking_s: must be at least the sample time, {dt_s:g} s, not {tracking_s:g} s"
            )

    def start(self, sample: Sample) -> PidState:
        measured = {name: sample.measurements[name] for name in self.design.setpoints}
        loops = tuple(_Memory(sample.setpoints[name] - y, y, 0.0) for name, y in measured.items())
        return PidState(loops, dict.fromkeys(self.design.outputs, 0.0))

    def step(self, state: PidState, sample: Sample) -> tuple[PidState, Values]:
        dt_s = self.design.sample_time_s
        elapsed_s, interval_s = sample.elapsed_s or dt_s, self.interval_s(sample)
        memories, terms = [], []
        for loop, last in zip(self.gains.loops, state.loops, strict=True):
            y = sample.measurements[loop.measurement]
            error = sample.setpoints[loop.measurement] - y
            pole, gain = loop.derivative_filter(elapsed_s)
            derivative = pole * last.derivative - gain * (y - last.measurement)
            # Over more than its own time in one step, the integral would make a fast loop swing.
            integral = loop.kp * min(interval_s, max(loop.ti_s, dt_s)) / loop.ti_s * error
            passing = loop.kp * error + derivative
            terms.append((passing, passing - loop.kp * last.error - last.derivative, integral))
            memories.append(_Memory(error, y, derivative))
        outputs, excess = {}, {}
        for name, row in zip(self.design.outputs, self._decoupler, strict=True):
            passing, change, integral = (
                sum(map(mul, row, term)) for term in zip(*terms, strict=True)
            )
            start = sample.outputs[name] + change
            if (tracking_s := self.gains.tracking_s) is None:
                outputs[name], excess[name] = self._stop_integral(
                    name, start + state.excess[name], integral, passing
                )
            else:
                demand = start + integral + max(1 - interval_s / tracking_s, 0) * state.excess[name]
                outputs[name] = self.limit(name, demand)
                excess[name] = demand - outputs[name]
        return PidState(tuple(memories), excess), outputs

    def _stop_integral(
        self, output: str, demand: float, integral: float, passing: float
    ) -> tuple[float, float]:
        """Conditional integration: the output and its excess, for a demand without the integral.

        `passing` is the sum of the proportional and derivative terms. They will take back what
        they have asked for beyond a limit, so to drop it would shift the output for good.
        """
        low, high = self.design.outputs[output]
        demand = min(max(demand + integral, min(low, demand)), max(high, demand))
        limited = self.limit(output, demand)
        return limited, min(max(demand - limited, min(passing, 0)), max(passing, 0))

    def verify(self) -> Findings:
        if self.model is None:
            return super().verify()
        self.require_claim("sampled_local_stability")
        controller = self.linearized()
        return check_local_stability(self.design, self.model, lambda _: controller)

    def linearized(self) -> Discrete:
        """From measurements to outputs. Each loop has two states: its integral and its filter."""
        dt_s = self.design.sample_time_s
        blocks = []
        for loop in self.gains.loops:
            pole, gain = loop.derivative_filter(dt_s)
            ki = loop.kp * dt_s / loop.ti_s
            A, B = [[1, 0], [0, pole]], [[-ki], [gain * (1 - pole)]]
            blocks.append((A, B, [[1, 1]], [[-loop.kp - ki - gain]]))
        a, b, c, d = (np.asarray(block_diag(*part)) for part in zip(*blocks, strict=True))
        decoupler = np.array(self._decoupler)
        return Discrete(a, b, decoupler @ c, decoupler @ d)


LAW = Pid
