"""PID in incremental form, with the derivative on the measurement."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import Annotated, Any, NamedTuple

import numpy as np
import scipy
from pydantic import Field

from controller_service.design import Design
from controller_service.law import Findings, Law, Sample, Tuning
from controller_service.laws.pid.certificate import Regime, is_moved, resting_points
from controller_service.laws.pid.feedforward import (
    LONGEST_DELAY_SAMPLES,
    Feedforward,
    FeedforwardState,
)
from controller_service.laws.pid.split import SplitPart, SplitRange
from controller_service.toolbox.matrices import require_shape
from controller_service.toolbox.sample_time import require_sample_time
from controller_service.toolbox.sampled import Discrete, check_local_stability, worst_of
from reactor_core.errors import BadInputError, located, require_known
from reactor_core.files import Matrix, NonNegative, Number, Positive, Schema, parse
from reactor_core.models.analysis import OperatingPoint, why_not_analysable
from reactor_core.numerics import Array
from reactor_core.plant import Plant
from reactor_core.signals import Values, by_name

# Left out of a design file unless they are set, so that older designs keep their digests.
_IF_SET = Field(exclude_if=lambda value: not value)
_OptionalTime = Annotated[Positive | None, _IF_SET]

_FIXED = ("measurement", "split")
"""The keys of a loop that say what it is joined to, and so cannot be tuned."""
_SHORTEST_FADE_SAMPLES = 20


class PidLoop(Schema):
    """`kp (b r − y + ∫(r − y) dt / ti − td dy/dt)`, for the set-point `r` and measurement `y`."""

    measurement: str
    kp: Number
    ti_s: _OptionalTime = None
    """Without it there is no integral action."""
    td_s: NonNegative = 0.0
    filter_ratio: Positive = 10.0
    """The derivative is filtered with the time constant `td_s / filter_ratio`."""
    setpoint_weight: Annotated[NonNegative, Field(exclude_if=lambda value: value == 1)] = 1.0
    filter_s: Annotated[NonNegative, _IF_SET] = 0.0
    deadband: Annotated[NonNegative, _IF_SET] = 0.0
    feedforward: Annotated[tuple[Feedforward, ...], _IF_SET] = Field(default=(), max_length=16)
    split: Annotated[tuple[SplitPart, ...], _IF_SET] = ()

    def derivative_filter(self, dt_s: float) -> tuple[float, float]:
        """The pole and the gain in `D[k] = pole D[k-1] − gain (y[k] − y[k-1])`."""
        filter_s = self.td_s / self.filter_ratio
        return filter_s / (filter_s + dt_s), self.kp * self.td_s / (filter_s + dt_s)

    def ignored(self, error: float) -> float:
        """The part of an error that lies within the deadband."""
        return min(max(error, -self.deadband), self.deadband)

    def linearized(self, dt_s: float) -> Discrete:
        """From the measurement to the demand, outside the deadband.

        The states are the integral, the derivative's filter and the measurement's, if it has them.
        """
        pole, gain = self.derivative_filter(dt_s)
        ki = self.kp * dt_s / self.ti_s if self.ti_s else 0.0
        kept = slice(0 if self.ti_s else 1, None)
        A, B = np.diag([1.0, pole])[kept, kept], np.array([[-ki], [gain * (1 - pole)]])[kept]
        C, D = np.ones((1, len(A))), np.array([[-self.kp - ki - gain]])
        if not self.filter_s:
            return Discrete(A, B, C, D)
        old = self.filter_s / (self.filter_s + dt_s)
        A = np.block([[A, B * old], [np.zeros((1, len(A))), old]])
        return Discrete(A, np.vstack([B, [1]]) * (1 - old), np.hstack([C, D * old]), D * (1 - old))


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
    feedforward: tuple[FeedforwardState | None, ...]


class _Terms(NamedTuple):
    passing: float
    """The proportional and derivative terms, which pass when the error does."""
    change: float
    """Of all terms but the integral."""
    integral: float
    """This step's addition to it."""


class _SplitState(NamedTuple):
    demand: float
    excess: float
    offsets: Values
    """Of the outputs from their curves, at entry."""
    age_s: float


class PidState(NamedTuple):
    loops: tuple[_Memory, ...]
    excess: Values
    """By how much the last demand on each output was beyond its limit."""
    splits: Mapping[int, _SplitState] = {}


class Pid(Law[PidGains, PidState]):
    gains_schema = PidGains

    def __init__(self, design: Design, gains: PidGains, model: Plant | None) -> None:
        super().__init__(design, gains, model)
        dt_s = design.sample_time_s
        terms = [term for loop in gains.loops for term in loop.feedforward]
        self._fed_forward = tuple(dict.fromkeys(term.measurement for term in terms))
        if tuple(loop.measurement for loop in gains.loops) != tuple(design.setpoints):
            wanted = ", ".join(design.setpoints)
            raise BadInputError(f"loops: need one for each set-point, in its order: {wanted}")
        if any(term.delay_s > LONGEST_DELAY_SAMPLES * dt_s for term in terms):
            raise BadInputError(
                f"feedforward: delay_s may be at most {LONGEST_DELAY_SAMPLES} samples, "
                f"{LONGEST_DELAY_SAMPLES * dt_s:g} s"
            )
        with located("split"):
            self._splits = {
                index: SplitRange(loop.split, design.outputs)
                for index, loop in enumerate(gains.loops)
                if loop.split
            }
        self._rows = self._pair_outputs()
        """For each output that is in no split range, its share of each loop's demand."""
        self._driving = {
            name: [loop for loop, share in zip(gains.loops, row, strict=True) if share]
            for name, row in self._rows.items()
        }
        require_sample_time(design, gains.max_sample_time_s)
        if (tracking_s := gains.tracking_s or dt_s) < dt_s:
            raise BadInputError(
                f"tracking_s: must be at least the sample time, {dt_s:g} s, not {tracking_s:g} s"
            )

    def _pair_outputs(self) -> dict[str, Sequence[float]]:
        loops, outputs = self.gains.loops, list(self.design.outputs)
        if not self._splits:
            decoupler = self.gains.decoupler or np.eye(len(loops)).tolist()
            require_shape("decoupler", decoupler, len(outputs), len(loops))
            return dict(zip(outputs, decoupler, strict=True))
        if self.gains.decoupler:
            raise BadInputError("split: it cannot be combined with a decoupler")
        taken = [part.output for loop in loops for part in loop.split]
        free = [name for name in outputs if name not in taken]
        rows = np.delete(np.eye(len(loops)), list(self._splits), axis=0).tolist()
        if len(set(taken)) < len(taken) or len(free) != len(rows):
            raise BadInputError(
                f"split: each of {', '.join(outputs)} must be driven once: by one part of a "
                "split, or by a loop that has none"
            )
        return dict(zip(free, rows, strict=True))

    @property
    def optional_measurements(self) -> tuple[str, ...]:
        read = dict.fromkeys([*self.design.measurements, *self._fed_forward])
        return tuple(name for name in read if name not in self.design.setpoints)

    def tuning(self) -> Tuning:
        keys = [key for key in PidLoop.model_fields if key not in _FIXED]
        return {
            loop.measurement: {key: getattr(loop, key) for key in keys}
            | {"feedforward": [term.model_dump() for term in loop.feedforward]}
            for loop in self.gains.loops
        }

    def retuned_gains(self, changes: Tuning) -> PidGains:
        present, loops = self.tuning(), []
        require_known("measurement", changes, present)
        for loop in self.gains.loops:
            own: Mapping[str, Any] = changes.get(loop.measurement, {})
            with located(loop.measurement):
                require_known("gain", own, present[loop.measurement])
                loops.append(parse(PidLoop, {**dict(loop), **own}))
        return self.gains.model_copy(update={"loops": tuple(loops)})

    def share(self, measurement: str, output: str) -> float:
        """By how much an output moves for one unit of the demand of this measurement's loop."""
        index = list(self.design.setpoints).index(measurement)
        if output in self._rows:
            return self._rows[output][index]
        return sum(part.slope for part in self.gains.loops[index].split if part.output == output)

    def start(self, sample: Sample) -> PidState:
        loops = []
        for loop in self.gains.loops:
            r, y = sample.setpoints[loop.measurement], sample.measurements[loop.measurement]
            fed = tuple(
                term.step(None, sample.measurements.get(term.measurement), 0.0)[0]
                for term in loop.feedforward
            )
            loops.append(_Memory(r - y - loop.ignored(r - y), y, 0.0, fed))
        splits = {}
        for index, split in self._splits.items():
            demand = split.demand_for(sample.outputs)
            offsets = {n: sample.outputs[n] - value for n, value in split.outputs(demand).items()}
            splits[index] = _SplitState(demand, 0.0, offsets, 0.0)
        return PidState(tuple(loops), dict.fromkeys(self._rows, 0.0), splits)

    def step(self, state: PidState, sample: Sample) -> tuple[PidState, Values]:
        memories, terms = [], []
        for index, loop in enumerate(self.gains.loops):
            memory, own = self._step_loop(loop, state.loops[index], sample)
            memories.append(memory)
            terms.append(own)
        outputs, excess, splits = {}, {}, {}
        for name, row in self._rows.items():
            passing = change = integral = 0.0
            for index, share in enumerate(row):
                passing += share * terms[index].passing
                change += share * terms[index].change
                integral += share * terms[index].integral
            low, high = self.design.outputs[name]
            if sample.largest_moves:
                low, high = sample.reachable(name, low), sample.reachable(name, high)
            outputs[name], excess[name] = self._limit_demand(
                sample.outputs[name],
                state.excess[name],
                (passing, change, integral),
                (low, high),
                self._driving[name],
                sample,
            )
        for index, last in state.splits.items():
            splits[index], values = self._step_split(index, last, terms[index], sample)
            outputs |= values
        return PidState(tuple(memories), excess, splits), outputs

    def _step_loop(self, loop: PidLoop, last: _Memory, sample: Sample) -> tuple[_Memory, _Terms]:
        dt_s = self.design.sample_time_s
        elapsed_s = sample.elapsed_s or dt_s
        r, y = sample.setpoints[loop.measurement], sample.measurements[loop.measurement]
        y += (last.measurement - y) * loop.filter_s / (loop.filter_s + elapsed_s)
        # The error's change has two causes. Neither counts while it is within the deadband.
        ignored_now = ignored = 0.0
        if loop.deadband:
            ignored_now, ignored = loop.ignored(r - y), loop.ignored(r - last.measurement)
        error = r - y - ignored_now
        by_measurement = y - last.measurement + (ignored_now - ignored)
        by_setpoint = r - last.measurement - ignored - last.error
        pole, gain = loop.derivative_filter(elapsed_s)
        derivative = pole * last.derivative - gain * by_measurement
        passing = loop.kp * error + derivative
        change = passing - loop.kp * last.error - last.derivative
        change -= loop.kp * (1 - loop.setpoint_weight) * by_setpoint
        fed = []
        for index, term in enumerate(loop.feedforward):
            measured = sample.measurements.get(term.measurement)
            after, move = term.step(last.feedforward[index], measured, elapsed_s)
            fed.append(after)
            change += move
        integral = 0.0
        if ti_s := loop.ti_s:
            # Over more than its own time in one step, the integral would make a fast loop swing.
            integral = loop.kp * min(self.interval_s(sample), max(ti_s, dt_s)) / ti_s * error
        return _Memory(error, y, derivative, tuple(fed)), _Terms(passing, change, integral)

    def _step_split(
        self, index: int, last: _SplitState, terms: _Terms, sample: Sample
    ) -> tuple[_SplitState, dict[str, float]]:
        """Outputs that were off their curves at entry come onto them within the integral time."""
        loop, split = self.gains.loops[index], self._splits[index]
        bounds = split.bounds(last.demand, sample.largest_moves)
        demand, excess = self._limit_demand(last.demand, last.excess, terms, bounds, [loop], sample)
        fade_s = max(loop.ti_s or 0.0, _SHORTEST_FADE_SAMPLES * self.design.sample_time_s)
        left = max(1 - last.age_s / fade_s, 0.0)
        outputs = {
            name: sample.reachable(name, self.limit(name, value + left * last.offsets[name]))
            for name, value in split.outputs(demand).items()
        }
        age_s = last.age_s + self.interval_s(sample)
        return _SplitState(demand, excess, last.offsets, age_s), outputs

    def _limit_demand(
        self,
        last: float,
        excess: float,
        terms: tuple[float, float, float],
        bounds: tuple[float, float],
        loops: Sequence[PidLoop],
        sample: Sample,
    ) -> tuple[float, float]:
        """Anti-windup: the next command within its bounds, and the demand's excess over it."""
        (low, high), (passing, change, integral) = bounds, terms
        demand = last + change + integral
        if not excess and low <= last <= high and low <= demand <= high:
            return demand, 0.0
        integrates = all(loop.ti_s for loop in loops)
        if integrates and (tracking_s := self.gains.tracking_s):
            kept = max(1 - self.interval_s(sample) / tracking_s, 0)
            demand = last + change + integral + kept * excess
            limited = min(max(demand, low), high)
            return limited, demand - limited
        # The other terms will take back what they have asked for beyond a limit, so to drop it
        # would shift the output for good.
        is_plain = integrates and not (sample.largest_moves or any(e.feedforward for e in loops))
        demand = (last if is_plain else min(max(last, low), high)) + change + excess
        demand = min(max(demand + integral, min(low, demand)), max(high, demand))
        limited = min(max(demand, low), high)
        if is_plain:  # nothing but the passing terms can then be owed
            return limited, min(max(demand - limited, min(passing, 0)), max(passing, 0))
        return limited, demand - limited

    def verify(self) -> Findings:
        if self.model is None or why_not_analysable(self.model):
            return super().verify()
        self.require_claim("sampled_local_stability")
        model, regimes = self.model, self._regimes()
        modelled = [name for name in self._fed_forward if name in by_name(model.measurements)]
        design = self.design.model_copy(update={"measurements": tuple(modelled)})
        points = resting_points(design, model, regimes) if self._splits else ()

        def controller_at(mixing: Array, point: OperatingPoint) -> Discrete:
            fed_back = [name for name in modelled if is_moved(design, model, point, name)]
            return self._linearized(design.needed_measurements, fed_back, mixing)

        # A load can take the demand anywhere, so every stretch is tried at every set-point.
        found = [
            check_local_stability(design, model, partial(controller_at, regime.mixing), points)
            for regime in regimes
        ]
        return worst_of(found)

    def _regimes(self) -> list[Regime]:
        """One, or one for each combination of the split ranges' stretches."""
        units, regimes = np.eye(len(self.gains.loops)), []
        for stretches in product(*(split.stretches() for split in self._splits.values())):
            rows = {name: np.array(row) for name, row in self._rows.items()}
            for index, stretch in zip(self._splits, stretches, strict=True):
                rows |= {name: slope * units[index] for name, slope in stretch.slopes.items()}
            regimes.append(
                Regime(np.array([rows[name] for name in self.design.outputs]), stretches)
            )
        return regimes

    def linearized(self) -> Discrete:
        """From `design.needed_measurements` to the outputs; of a split, in its first stretch."""
        measured = self.design.needed_measurements
        return self._linearized(measured, measured, self._regimes()[0].mixing)

    def _linearized(self, measured: Sequence[str], fed: Sequence[str], mixing: Array) -> Discrete:
        dt_s = self.design.sample_time_s
        paths = [
            (index, measured.index(loop.measurement), loop.linearized(dt_s))
            for index, loop in enumerate(self.gains.loops)
        ] + [
            (index, measured.index(term.measurement), term.linearized(dt_s))
            for index, loop in enumerate(self.gains.loops)
            for term in loop.feedforward
            if term.measurement in fed
        ]
        loops, sources, blocks = zip(*paths, strict=True)
        a, b, c, d = (
            np.asarray(scipy.linalg.block_diag(*part)) for part in zip(*blocks, strict=True)
        )
        spread, gather = np.eye(len(measured))[list(sources)], mixing[:, list(loops)]
        return Discrete(a, b @ spread, gather @ c, gather @ d @ spread)


LAW = Pid
