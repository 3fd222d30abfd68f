"""What a control law and an observer are.

Both hold gains and nothing else. Their state is passed in and returned, so a step that fails is
simply not kept. They read no clock, and know nothing of modes or of bad measurements.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, TypeVar

from controller_service.design import Design, digest
from reactor_core.errors import (
    BadInputError,
    CheckFailedError,
    ReactorLoopError,
)
from reactor_core.files import Schema
from reactor_core.plant import Plant
from reactor_core.signals import Signal, Values

GainsT = TypeVar("GainsT", bound=Schema)
StateT = TypeVar("StateT")

Options = Mapping[str, bool]
_LONGEST_STEP_SAMPLES = 10
Findings = dict[str, float]
"""Figures that the check of a certificate computed, by name."""
COVERED_DELAY = "covered_delay_s"
"""The finding by which a check shows that it has allowed for the design's `extra_delay_s`."""
Tuning = dict[str, dict[str, Any]]
"""Gains by name, for each controlled measurement."""


class LawError(ReactorLoopError):
    """A law has no answer for this sample. The fallback design takes over, or else failsafe."""


@dataclass(slots=True)
class Sample:
    """What a law sees, as its own copy. Every value is finite, and every measurement good."""

    setpoints: Values
    measurements: Values
    estimates: Values
    outputs: Values
    """The last command, after limiting. Continuing from it is the anti-windup."""
    options: Options
    elapsed_s: float | None = None
    """Since the last step: more than the sample time after a missed sample or a short hold.

    The loop always gives it. In a sample made by hand, None stands for the sample time.
    """
    largest_moves: Values = field(default_factory=dict)
    """How far each output with a rate limit may move. A law that asks more is started afresh."""
    handover: object = field(default=None, compare=False)
    """A copy of what the law's own observer hands over. No one else sees it."""

    def reachable(self, output: str, value: float) -> float:
        """The nearest to `value` that the output's rate limit allows in this step."""
        if (move := self.largest_moves.get(output)) is None:
            return value
        return min(max(value, self.outputs[output] - move), self.outputs[output] + move)


class Course(NamedTuple):
    """The future of one signal."""

    ahead_s: Sequence[float]
    values: Sequence[float]


class PredictedCourses(NamedTuple):
    """What a law expects. Each value of an output is held until the next."""

    measurements: Mapping[str, Course]
    outputs: Mapping[str, Course]


class SetpointCeiling(NamedTuple):
    """The highest value of a set-point that a law follows just now."""

    value: float
    depends_on: str
    """The measurement with which it moves."""


class Observer(ABC, Generic[StateT]):
    """Runs in every mode. Designs whose observers compare equal share one."""

    lookback_samples: int = 0
    """If set, it rests while its design is neither active nor the fallback. Once that is chosen,
    it runs through up to this many past samples at once."""

    @abstractmethod
    def start(self, measurements: Values, outputs: Values, guess: Values | None) -> StateT:
        """Begin. A `guess`, even an empty one, overrides those estimates and skips any warm-up."""

    @abstractmethod
    def step(
        self, state: StateT, measurements: Values | None, outputs: Values, elapsed_s: float
    ) -> StateT:
        """Cover `elapsed_s`, during which `outputs` were held. Without measurements, predict."""

    @abstractmethod
    def estimates(self, state: StateT) -> Values: ...

    def handover(self, state: StateT) -> object:
        """For a law that needs more than named numbers: any part of the state, or all of it."""
        return None

    def is_warm(self, state: StateT) -> bool:
        """Whether a law may act on the estimates. Until then the loop holds its outputs."""
        return True


class Law(ABC, Generic[GainsT, StateT]):
    """A controller with the gains of one design, stepped once every `design.sample_time_s`."""

    gains_schema: type[GainsT]
    observer: Observer[Any] | None = None
    apart_from_learning: tuple[str, ...] = ()
    """Keys of the gains that a design may change without losing what was learned."""

    def __init__(self, design: Design, gains: GainsT, model: Plant | None) -> None:
        self.design = design
        self.gains = gains
        self.model = model

    @abstractmethod
    def start(self, sample: Sample) -> StateT:
        """The state from which `step`, on this same sample, continues without a bump."""

    @abstractmethod
    def step(self, state: StateT, sample: Sample) -> tuple[StateT, Values]:
        """The next state, and a value for each output. The loop limits the outputs once more."""

    def start_nominal(self, sample: Sample) -> StateT:
        """The start that the method's authors use, where it differs from the bumpless one."""
        return self.start(sample)

    def verify(self) -> Findings:
        """Recheck the certificate from the gains and the model, or raise `CheckFailedError`."""
        self.require_claim("none")
        return {}

    @property
    def compensated_delay_s(self) -> float:
        """The delay of its commands that the law allows for, besides its model's dead times."""
        return 0.0

    @property
    def optional_measurements(self) -> tuple[str, ...]:
        """Those that the law can do without. While one is not good, a sample leaves it out."""
        return ()

    @property
    def needed_measurements(self) -> tuple[str, ...]:
        """The loop holds while one of these is not good."""
        optional = self.optional_measurements
        return tuple(name for name in self.design.needed_measurements if name not in optional)

    def tuning(self) -> Tuning:
        """The gains that an engineer may change while the law runs."""
        return {}

    def retuned_gains(self, changes: Tuning) -> GainsT:
        """The gains with any of those of `tuning` replaced."""
        raise BadInputError(f"the law {self.design.law!r} has no gains to tune")

    def options(self) -> Options:
        """What an operator may switch, with the defaults."""
        return {}

    def open_setpoints(self, options: Options) -> tuple[Signal, ...]:
        """Inner set-points that these options hand to the operator.

        One is in `Sample.setpoints` only after the operator has given it a value.
        """
        return ()

    def idle_setpoints(self, options: Options) -> tuple[str, ...]:
        """Those that the law does not follow under these options."""
        return ()

    def setpoint_ceilings(self, measurements: Values) -> Mapping[str, SetpointCeiling]:
        """For display. A measurement that is not good is left out of `measurements`."""
        return {}

    def inner_setpoints(self, state: StateT) -> Values:
        """The inner set-points in effect, for display."""
        return {}

    def prediction(self, state: StateT) -> PredictedCourses | None:
        """The plan behind the step that gave this state, for display."""
        return None

    def learned_gains(self, state: StateT) -> GainsT | None:
        """The gains as learning has left them, if it has changed any. The loop stores them."""
        return None

    def learning_digest(self) -> str:
        """Of the designed gains that learning starts from."""
        return digest(self._learnable(self.design.gains))

    def gains_with(self, learned: Mapping[str, Any]) -> dict[str, Any]:
        """Stored gains, with the design's own for the keys that are apart from learning."""
        designed = self.design.gains
        apart = {key: designed[key] for key in self.apart_from_learning if key in designed}
        return self._learnable(learned) | apart

    def _learnable(self, gains: Mapping[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in gains.items() if key not in self.apart_from_learning}

    def require_claim(self, *claims: str) -> None:
        claim = self.design.certificate.claim
        if claim not in claims:
            raise CheckFailedError(
                f"this design can support the claim {' or '.join(claims)}, but not {claim}"
            )

    def require_model(self) -> Plant:
        if self.model is None:
            raise BadInputError(f"model: the law {self.design.law!r} needs one")
        return self.model

    def interval_s(self, sample: Sample) -> float:
        """The time to integrate over: what has passed, up to ten sample times.

        The error across a longer gap is unknown, and making up for all of it would be a kick.
        """
        dt_s = self.design.sample_time_s
        elapsed_s, longest_s = sample.elapsed_s or dt_s, _LONGEST_STEP_SAMPLES * dt_s
        return elapsed_s if elapsed_s < longest_s else longest_s

    def limit(self, output: str, value: float) -> float:
        """Clip an output to its limits in automatic. NaN stays NaN, for the loop to catch."""
        low, high = self.design.outputs[output]
        return low if value < low else high if value > high else value


AnyLaw = Law[Any, Any]


@dataclass(frozen=True)
class LoadedDesign:
    law: AnyLaw
    findings: Findings

    @property
    def design(self) -> Design:
        return self.law.design
