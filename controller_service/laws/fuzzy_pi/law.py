"""The self-tuning multivariable fuzzy PI of Sanchez, Castillo, Strefezza, Villegas and Reyes."""

from operator import mul
from typing import NamedTuple

from controller_service.design import Design
from controller_service.law import Findings, Law, Options, Sample
from controller_service.laws.fuzzy_pi.certificate import check_slopes
from controller_service.laws.fuzzy_pi.gains import FuzzyLoop, FuzzyPiGains
from controller_service.toolbox.fuzzy import Sugeno, Weights
from controller_service.toolbox.matrices import require_shape
from reactor_core.errors import BadInputError
from reactor_core.plant import Plant
from reactor_core.signals import Values

LEARNING = "learning"


class _Smoothed(NamedTuple):
    """Brown's double exponential smoothing, which follows a ramp without lag."""

    once: float
    twice: float

    @property
    def value(self) -> float:
        return 2 * self.once - self.twice

    def toward(self, measurement: float, share: float) -> "_Smoothed":
        once = share * measurement + (1 - share) * self.once
        return _Smoothed(once, share * once + (1 - share) * self.twice)


class _Memory(NamedTuple):
    measurement: _Smoothed
    error: float
    weights: Weights
    conclusions: tuple[float, ...]


State = tuple[_Memory, ...]


class _Block:
    """One loop: from its error to its move, before the decoupler."""

    def __init__(self, loop: FuzzyLoop) -> None:
        self.loop = loop
        self._inference = Sugeno(loop.rules.rule_base())
        self._rule_at_rest = loop.rules.zero * (len(loop.rules.centres) + 1)

    def start(self, sample: Sample) -> _Memory:
        y, setpoint = (
            each[self.loop.measurement] for each in (sample.measurements, sample.setpoints)
        )
        return _Memory(_Smoothed(y, y), setpoint - y, [], self.loop.rules.flat())

    def step(
        self, last: _Memory, sample: Sample, samples: float, smoothing: float
    ) -> tuple[_Memory, float]:
        """The rules are for one sample, so cover several with as many equal moves."""
        loop, conclusions = self.loop, last.conclusions
        measurement = last.measurement.toward(sample.measurements[loop.measurement], smoothing)
        error = sample.setpoints[loop.measurement] - measurement.value
        scaled_error = error / loop.error_scale
        scaled_change = (error - last.error) / samples / loop.change_scale
        weights = self._inference.weights((scaled_change, scaled_error))
        move = 0.0
        for rule, weight in weights:
            move += weight * conclusions[rule]
        if sample.options.get(LEARNING) and abs(error) > loop.learning_threshold:
            conclusions = self._learn(last, scaled_error)
        return _Memory(measurement, error, weights, conclusions), samples * loop.move_scale * move

    def _learn(self, last: _Memory, scaled_error: float) -> tuple[float, ...]:
        """Charge the error to the rules that made the last move."""
        correction = self.loop.learning_rate * _within_one(scaled_error)
        conclusions = list(last.conclusions)
        for rule, weight in last.weights:
            # A loop whose rule at rest concluded anything would settle off its set-point.
            if rule != self._rule_at_rest:
                conclusions[rule] = _within_one(conclusions[rule] + correction * weight)
        return tuple(conclusions)


def _within_one(value: float) -> float:
    return min(max(value, -1.0), 1.0)


class FuzzyPi(Law[FuzzyPiGains, State]):
    gains_schema = FuzzyPiGains
    apart_from_learning = ("filter_s",)

    def __init__(self, design: Design, gains: FuzzyPiGains, model: Plant | None) -> None:
        super().__init__(design, gains, model)
        if tuple(loop.measurement for loop in gains.loops) != design.needed_measurements:
            wanted = ", ".join(design.setpoints)
            raise BadInputError(f"loops: need one for each set-point, in its order: {wanted}")
        require_shape("decoupler", gains.decoupler, len(design.outputs), len(gains.loops))
        self._blocks = [_Block(loop) for loop in gains.loops]
        self._decoupler = dict(zip(design.outputs, gains.decoupler, strict=True))

    def start(self, sample: Sample) -> State:
        return tuple(block.start(sample) for block in self._blocks)

    def step(self, state: State, sample: Sample) -> tuple[State, Values]:
        memories, moves = [], []
        dt_s = self.interval_s(sample)
        samples, smoothing = dt_s / self.design.sample_time_s, self.gains.smoothing(dt_s)
        for block, last in zip(self._blocks, state, strict=True):
            memory, move = block.step(last, sample, samples, smoothing)
            memories.append(memory)
            moves.append(move)
        outputs = {
            name: sample.reachable(
                name, self.limit(name, sample.outputs[name] + sum(map(mul, row, moves)))
            )
            for name, row in self._decoupler.items()
        }
        return tuple(memories), outputs

    def options(self) -> Options:
        return {LEARNING: False}

    def learned_gains(self, state: State) -> FuzzyPiGains | None:
        loops = tuple(
            loop.model_copy(update={"rules": loop.rules.with_flat(memory.conclusions)})
            for loop, memory in zip(self.gains.loops, state, strict=True)
        )
        if loops == self.gains.loops:
            return None
        return self.gains.model_copy(update={"loops": loops})

    def verify(self) -> Findings:
        """Tables saved from a live loop claim nothing, and neither do those without a model."""
        self.require_claim("sampled_local_stability", "none")
        if self.design.certificate.claim == "none":
            return {}
        return check_slopes(self.design, self.gains, self.require_model())


LAW = FuzzyPi
