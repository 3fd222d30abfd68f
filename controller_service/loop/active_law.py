"""A law and its observer with their states: entered without a bump, and never trusted."""

import contextlib
import copy
import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from controller_service.law import AnyLaw, Course, LawError, Observer, PredictedCourses, Sample
from controller_service.loop.commands import Learned
from controller_service.loop.setup import LoopSetup
from reactor_core.files import parse
from reactor_core.signals import Values

_LONGEST_GAP_SAMPLES = 500
"""After a longer gap, starting afresh is quicker than predicting across it, and as good."""


class LawTimeoutError(LawError):
    """Raised inside a law or an observer by whoever keeps the time."""


class LawPutOffError(LawTimeoutError):
    """The same, but it costs only this sample."""


def finite_values(values: Values, names: Iterable[str]) -> dict[str, float]:
    """These entries of a law's or an observer's result as plain floats, or a `LawError`."""
    checked = {}
    for name in names:
        if name not in values:
            raise LawError(f"it gave no value for {name}")
        value = checked[name] = float(values[name])
        if not math.isfinite(value):
            raise LawError(f"it gave {name} = {value}")
    return checked


def _finite_courses(courses: Mapping[str, Course]) -> dict[str, Course]:
    checked = {}
    for name, course in courses.items():
        ahead_s, values = (list(map(float, numbers)) for numbers in course)
        if len(ahead_s) != len(values) or not math.isfinite(sum(ahead_s) + sum(values)):
            raise LawError(f"its prediction of {name} is not a finite value for each time")
        checked[str(name)] = Course(ahead_s, values)
    return checked


def describe_failure(error: Exception) -> str:
    return str(error) if isinstance(error, LawError) else f"{type(error).__name__}: {error}"


class ActiveLaw:
    def __init__(self, designed: AnyLaw, learned: Learned | None) -> None:
        self.inner_setpoints: Values = {}
        self.prediction: PredictedCourses | None = None
        self._designed_sha256 = designed.learning_digest()
        self._law = designed
        self._outputs = tuple(designed.design.outputs)
        self.needed_measurements = designed.needed_measurements
        self._learned: Learned | None = None
        self._state: Any = None
        self.is_engaged = False
        self._learning_failure: str | None = None
        if learned is not None and learned.from_gains_sha256 == self._designed_sha256:
            # Gains that no longer pass the law's own checks are dropped for the designed ones.
            with contextlib.suppress(Exception):
                self._continue_from(learned)

    def step(self, sample: Sample, start_nominal: bool) -> dict[str, float]:
        """A finite demand for each output. If it raises, no state is kept."""
        law = self._law
        if failure := self._learning_failure:
            self._learning_failure, self.is_engaged, self.inner_setpoints = None, False, {}
            raise LawError(f"what it learned cannot be kept: {failure}")
        if self.is_engaged:
            state = self._state
        else:
            state = law.start_nominal(sample) if start_nominal else law.start(sample)
        state, demanded = law.step(state, sample)
        outputs = finite_values(demanded, self._outputs)
        inner = law.inner_setpoints(state)
        self.inner_setpoints = finite_values(inner, inner) if inner else {}
        prediction = law.prediction(state)
        self.prediction = prediction and PredictedCourses(*map(_finite_courses, prediction))
        self._state, self.is_engaged = state, True
        return outputs

    def disengage(self) -> None:
        """The next step starts afresh from the outputs of that moment, with what was learned."""
        if self.is_engaged:
            learned = self.learned()
            self.is_engaged, self.inner_setpoints = False, {}
            if learned is not None:
                with self._guard_learning():
                    self._continue_from(learned)

    def learned(self) -> Learned | None:
        with self._guard_learning():
            gains = self._law.learned_gains(self._state) if self.is_engaged else None
            if gains is not None:
                dumped = gains.model_dump(mode="json")
                parse(self._law.gains_schema, dumped)
                self._learned = Learned(from_gains_sha256=self._designed_sha256, gains=dumped)
        return self._learned

    @contextlib.contextmanager
    def _guard_learning(self) -> Iterator[None]:
        """A failure fails the next step, and not the change of mode or the command that met it."""
        try:
            yield
        except Exception as error:  # a user's law may raise anything
            self._learning_failure = describe_failure(error)

    def _continue_from(self, learned: Learned) -> None:
        law = self._law
        gains = parse(law.gains_schema, law.gains_with(learned.gains))
        self._law = type(law)(law.design, gains, law.model)
        self._learned = learned


class Estimation:
    def __init__(
        self,
        observer: Observer[Any],
        needs: tuple[str, ...],
        sample_time_s: float,
        first_guess: Values | None,
    ) -> None:
        self.estimates: Values = {}
        """Empty while they rest on no good measurement."""
        self.is_warm = False
        self.failure: str | None = None
        self.is_suspended = False
        """After a hang, since trying again at every sample would hold up every loop."""
        self._observer = observer
        self._needs = needs
        self._longest_gap_s = _LONGEST_GAP_SAMPLES * sample_time_s
        self._guess = None if first_guess is None else dict(first_guess)
        self._state: Any = None
        self._is_running = False
        self.may_rest = observer.lookback_samples > 0
        self._backlog: deque[tuple[Values, Values, float | None]] = deque(
            maxlen=observer.lookback_samples
        )

    def is_of(self, observer: Observer[Any], needs: tuple[str, ...]) -> bool:
        return (self._observer, self._needs) == (observer, needs)

    def suspend(self, is_suspended: bool) -> None:
        """Lifting it forgets the failure too, which a scan could meet before the next sample."""
        if self.is_suspended and not is_suspended:
            self.failure = None
        self.is_suspended = is_suspended

    def rest(self, good: Values, outputs: Values, elapsed_s: float | None) -> None:
        """Keep a sample for the next update. Once one is lost, that starts from the oldest."""
        if len(self._backlog) == self._backlog.maxlen:
            self._is_running, self._guess = False, None
        self._backlog.append((dict(good), dict(outputs), elapsed_s))
        self.estimates, self.is_warm, self.failure = {}, False, None

    def update(self, good: Values, outputs: Values, elapsed_s: float | None) -> None:
        """Cover the time since the last sample, or with None restart. A failure is only noted."""
        while self._backlog:
            self._cover(*self._backlog.popleft())
        self._cover(good, outputs, elapsed_s)

    def _cover(self, good: Values, outputs: Values, elapsed_s: float | None) -> None:
        if self.is_suspended:
            return
        # Copies, so that an observer which changes its arguments changes nothing of ours.
        measurements = dict(good) if self._is_fed(good) else None
        outputs = dict(outputs)
        self.estimates, self.is_warm, self.failure = {}, False, None
        try:
            if self._is_running and elapsed_s is not None and elapsed_s <= self._longest_gap_s:
                self._state = self._observer.step(self._state, measurements, outputs, elapsed_s)
            elif measurements is not None:
                self._state = self._observer.start(measurements, outputs, self._guess)
                self._is_running, self._guess = True, None
            else:
                self._is_running = False
            if measurements is not None:
                estimates = self._observer.estimates(self._state)
                self.estimates = finite_values(estimates, estimates)
                self.is_warm = self._observer.is_warm(self._state)
        except LawPutOffError:
            self._is_running = False
        except Exception as error:  # a user's observer may raise anything
            self._is_running = False
            self.failure = describe_failure(error)
            self.is_suspended = isinstance(error, LawTimeoutError)

    def handover(self) -> object:
        """A copy, so that the law cannot change the observer's state."""
        handed = self._observer.handover(self._state)
        return None if handed is None else copy.deepcopy(handed)

    def shown(self, good: Values) -> Values:
        """A sensor can fail between two updates."""
        return self.estimates if self._is_fed(good) else {}

    def _is_fed(self, good: Values) -> bool:
        return all(name in good for name in self._needs)


def share_observers(
    setup: LoopSetup, guess: Values | None, running: Iterable[Estimation] = ()
) -> dict[str, Estimation]:
    """An estimation for each design that has an observer; equal observers share theirs."""
    shared = list(running)
    by_design = {}
    for name, loaded in setup.designs.items():
        if (observer := loaded.law.observer) is not None:
            needs = loaded.law.needed_measurements
            estimation = next((each for each in shared if each.is_of(observer, needs)), None)
            if estimation is None:
                estimation = Estimation(observer, needs, loaded.design.sample_time_s, guess)
                shared.append(estimation)
            by_design[name] = estimation
    return by_design
