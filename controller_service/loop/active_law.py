"""The law of the active design, with its state: entered without a bump, and never trusted."""

import contextlib
from collections.abc import Iterator
from typing import Any

from controller_service.design import digest
from controller_service.law import AnyLaw, LawError, Sample
from controller_service.loop.commands import Learned
from controller_service.loop.screening import describe_failure, finite_values
from reactor_core.files import parse
from reactor_core.signals import Values


class ActiveLaw:
    def __init__(self, designed: AnyLaw, learned: Learned | None) -> None:
        self.inner_setpoints: Values = {}
        self._designed_sha256 = digest(designed.design.gains)
        self._law = designed
        self._outputs = tuple(designed.design.outputs)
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
        self.inner_setpoints = finite_values(inner, inner)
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
        self._law = type(law)(law.design, parse(law.gains_schema, learned.gains), law.model)
        self._learned = learned
