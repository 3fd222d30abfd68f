"""Keeps an observer running in every mode, so that a transfer finds it warm."""

from typing import Any

from controller_service.law import Observer
from controller_service.loop.screening import LawTimeoutError, describe_failure, finite_values
from controller_service.loop.setup import LoopSetup
from reactor_core.signals import Values

_LONGEST_GAP_SAMPLES = 500
"""After a longer gap, starting afresh is quicker than predicting across it, and as good."""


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

    def update(self, good: Values, outputs: Values, elapsed_s: float | None) -> None:
        """Cover the time since the last sample, or with None restart. A failure is only noted."""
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
        except Exception as error:  # a user's observer may raise anything
            self._is_running = False
            self.failure = describe_failure(error)
            self.is_suspended = isinstance(error, LawTimeoutError)

    def shown(self, good: Values) -> Values:
        """A sensor can fail between two updates."""
        return self.estimates if self._is_fed(good) else {}

    def _is_fed(self, good: Values) -> bool:
        return all(name in good for name in self._needs)


def share_observers(setup: LoopSetup, guess: Values | None) -> dict[str, Estimation]:
    """An estimation for each design that has an observer; equal observers share theirs."""
    shared: list[tuple[object, Estimation]] = []
    by_design = {}
    for name, loaded in setup.designs.items():
        if (observer := loaded.law.observer) is not None:
            needs = loaded.design.needed_measurements
            estimation = next((e for key, e in shared if key == (observer, needs)), None)
            if estimation is None:
                estimation = Estimation(observer, needs, loaded.design.sample_time_s, guess)
                shared.append(((observer, needs), estimation))
            by_design[name] = estimation
    return by_design
