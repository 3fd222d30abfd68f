"""When a loop may run a relay experiment, and how its output comes back to rest."""

from collections.abc import Mapping

from controller_service.loop.actuator import Actuator
from controller_service.loop.commands import Settings, WrongModeError
from controller_service.loop.modes import IN_LOCAL, Mode
from controller_service.loop.record import Scan
from controller_service.loop.relay import Excursion, Relay, RelayStatus, RelayTest
from controller_service.loop.scanner import screen
from reactor_core.signals import Quality, Signal

_COARSEST_TAG_SWINGS = 0.1
"""A register of whole percents holds neither the relay's levels nor its rest exactly."""


class Experimenter:
    def __init__(
        self, measurements: Mapping[str, Signal], actuators: Mapping[str, Actuator]
    ) -> None:
        self._measurements, self._actuators = measurements, actuators
        self._relay: Relay | None = None
        self._others_command: float | None = None
        """Where something else has put the output since the experiment began."""

    @property
    def status(self) -> RelayStatus | None:
        """Of the latest experiment, which may be over."""
        return self._relay.status if self._relay else None

    @property
    def moved_output(self) -> str | None:
        return self._relay.test.output if self._relay and self._relay.status.is_running else None

    def plan(
        self,
        test: RelayTest,
        scan: Scan,
        settings: Settings,
        present: float,
        limits: tuple[float, float],
    ) -> Excursion:
        """Where an experiment would take its output from `present`, or why it cannot begin."""
        if hindrance := self._hindrance(test, scan, settings):
            raise WrongModeError(f"an experiment cannot run while {hindrance}")
        name, last, (low, high) = test.output, settings.excursion, limits
        if last and last.output != name:
            raise WrongModeError(f"an experiment cannot run until {last.output} is back at rest")
        if not low <= (rest := last.rest if last else present) <= high:
            raise WrongModeError(
                f"an experiment cannot run while {name} is at {rest:g}, outside the design's "
                f"limits of {low:g} to {high:g}"
            )
        low, high = max(rest - test.amplitude, low), min(rest + test.amplitude, high)
        return Excursion(output=name, rest=rest, low=low, high=high)

    def begin(self, test: RelayTest, excursion: Excursion, revision: int) -> None:
        self._relay, self._others_command = Relay(test, excursion, revision), None

    def abort(self, reason: str) -> None:
        if self._relay:
            self._relay.abort(reason)

    def step(self, settings: Settings, scan: Scan, mode: Mode, is_sample: bool) -> bool:
        """Let the relay move its output, and then return that. False once its tag is at rest."""
        assert settings.excursion is not None
        excursion, relay = settings.excursion, self._relay
        actuator = self._actuators[excursion.output]
        if relay and relay.status.is_running:
            if hindrance := self._hindrance(relay.test, scan, settings):
                relay.abort(hindrance)
            elif is_sample and (value := scan.readings[relay.test.measurement].value) is not None:
                relay.step(scan.time_s, value)
            if relay.status.is_running:
                actuator.move(relay.level)
                return True
        rest, low, high = excursion.rest, excursion.low, excursion.high
        slack = _COARSEST_TAG_SWINGS * (high - low)
        # What failsafe, the PLC or its watchdog has made of the output is not ours to undo.
        is_ours = any(actuator.is_between(value, value) for value in (rest, low, high)) or (
            actuator.is_between(low - slack, high + slack) and not scan.watchdog_tripped
        )
        is_ours &= actuator.command != self._others_command
        if returns := is_ours and mode is not Mode.FAILSAFE and not actuator.has_departed:
            actuator.move(rest)
        else:
            self._others_command = actuator.command
        # Until another value has reached the tag, the PLC may still go back to the relay's level.
        is_pending = returns or (
            any(actuator.holds(level) for level in (low, high))
            and not actuator.holds(actuator.command)
        )
        return is_pending and mode is not Mode.AUTO and not actuator.holds(rest, slack)

    def _hindrance(self, test: RelayTest, scan: Scan, settings: Settings) -> str | None:
        reading = screen(self._measurements, scan.readings)[test.measurement]
        hindrances = {
            settings.failsafe_reason: settings.failsafe_reason is not None,
            IN_LOCAL: not scan.is_remote,
            f"{test.measurement} is {reading.quality}": reading.quality is not Quality.GOOD,
            f"the tag {', '.join(scan.unreadable)} is bad": bool(scan.unreadable),
            "the plant's watchdog has tripped": scan.watchdog_tripped,
            f"{test.output} does not follow": not self._actuators[test.output].is_following,
        }
        return next((words for words, is_present in hindrances.items() if is_present), None)
