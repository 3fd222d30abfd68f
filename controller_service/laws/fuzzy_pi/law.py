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


class _Memory(NamedTuple):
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

    def error(self, sample: Sample) -> float:
        name = self.loop.measurement
        return sample.setpoints[name] - sample.measurements[name]

    def step(self, last: _Memory, sample: Sample, samples: float) -> tuple[_Memory, float]:
        """The rules are for one sample, so cover several with as many equal moves."""
        loop, error, conclusions = self.loop, self.error(sample), last.conclusions
        scaled_error = error / loop.error_scale
        scaled_change = (error - last.error) / samples / loop.change_scale
        weights = self._inference.weights((scaled_change, scaled_error))
        move = 0.0
        for rule, weight in weights:
            move += weight * conclusions[rule]
        if sample.options.get(LEARNING) and abs(error) > loop.learning_threshold:
            conclusions = self._learn(last, scaled_error)
        return _Memory(error, weights, conclusions), samples * loop.move_scale * move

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

    def __init__(self, design: Design, gains: FuzzyPiGains, model: Plant | None) -> None:
        super().__init__(design, gains, model)
        if tuple(loop.measurement for loop in gains.loops) != design.needed_measurements:
            wanted = ", ".join(design.setpoints)
            raise BadInputError(f"loops: need one for each set-point, in its order: {wanted}")
        require_shape("decoupler", gains.decoupler, len(design.outputs), len(gains.loops))
        self._blocks = [_Block(loop) for loop in gains.loops]
        self._decoupler = dict(zip(design.outputs, gains.decoupler, strict=True))

    def start(self, sample: Sample) -> State:
        return tuple(_Memory(b.error(sample), [], b.loop.rules.flat()) for b in self._blocks)

    def step(self, state: State, sample: Sample) -> tuple[State, Values]:
        memories, moves = [], []
        samples = self.interval_s(sample) / self.design.sample_time_s
        for block, last in zip(self._blocks, state, strict=True):
            memory, move = block.step(last, sample, samples)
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
