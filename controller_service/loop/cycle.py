"""The loop: it judges commands, and turns each look at the plant into a record."""

from collections.abc import Mapping
from dataclasses import dataclass

from controller_service.design import Design
from controller_service.law import Sample
from controller_service.loop import commands
from controller_service.loop.active_law import ActiveLaw
from controller_service.loop.alarms import AlarmMonitor, Situation
from controller_service.loop.commands import Command, Settings
from controller_service.loop.estimation import share_observers
from controller_service.loop.modes import FATAL_STEP, Mode, Obstacle, actual_mode
from controller_service.loop.record import PlantView, Record, offline_record
from controller_service.loop.screening import describe_failure, good_values, read_back, screen
from controller_service.loop.setpoints import SetpointPath
from controller_service.loop.setup import LoopSetup
from reactor_core.signals import TIME_TOLERANCE_S, Reading, Values


@dataclass(frozen=True)
class Start:
    """How the first sample differs from the others. Scenarios set this; a service does not."""

    nominal_law: bool = False
    estimates: Values | None = None
    commands: tuple[Command, ...] = ()


_COLD_START = Start()


class Loop:
    """Owns modes, limits and set-points. It reads no clock and does no I/O."""

    def __init__(
        self,
        setup: LoopSetup,
        settings: Settings,
        start: Start = _COLD_START,
        active_alarms: tuple[str, ...] = (),
    ) -> None:
        self.setup = setup
        self._alarms = AlarmMonitor(setup, active_alarms)
        self._start: Start | None = start
        self._settings = settings
        self._options = commands.options_in_effect(setup, settings)
        self._law = self._activate_design()
        self._estimations = share_observers(setup, start.estimates)
        self._suspend_observers(settings.failsafe_reason == FATAL_STEP)
        config = setup.config
        self._paths = {
            name: SetpointPath(settings.setpoints[name], own.rate_per_s, config.reference_filter_s)
            for name, own in config.setpoints.items()
        }
        self._outputs: Values | None = None
        """The last command; None while the loop does not know what the plant applies."""
        self._manual_moves: dict[str, float] = {}
        self._last_view: PlantView | None = None
        self._held_for_s: float | None = None
        self._watchdog_acknowledged = False

    @property
    def design(self) -> Design:
        return self.setup.designs[self._settings.design].design

    def settings(self) -> Settings:
        """All that is to survive a restart, with what the law has learned so far."""
        learned = self._law.learned()
        if learned is None:
            return self._settings
        everything = self._settings.learned | {self._settings.design: learned}
        return self._settings.model_copy(update={"learned": everything})

    def judge(self, command: Command) -> Settings:
        """The settings that a command would give. It changes nothing."""
        return commands.judge(self.setup, self.settings(), command, self._outputs is not None)

    def command(self, command: Command) -> None:
        """Carry out a command from the next sample on, or raise and change nothing."""
        previous, self._settings = self._settings, self.judge(command)
        self._options = commands.options_in_effect(self.setup, self._settings)
        if self._settings.design != previous.design or command.forget_learned:
            self._law = self._activate_design()
        if self._settings.mode == "auto" and (command.mode or command.design):
            self._suspend_observers(self._settings.failsafe_reason == FATAL_STEP)
        if command.mode is not None:
            view = self._last_view
            self._watchdog_acknowledged = view is not None and view.watchdog_tripped
        for name in command.setpoints.keys() & self._paths.keys():
            self._paths[name].retarget(command.setpoints[name], command.ramp_s)
        self._manual_moves.update(command.outputs)

    def disconnect(self, reason: str, is_write_refused: bool = False) -> Record:
        """The plant is out of reach, or refuses our writes. The next step rejoins it."""
        self._outputs = None
        self._manual_moves.clear()
        self._law.disengage()
        alarms = self._alarms.disconnect(is_write_refused, bool(self._settings.failsafe_reason))
        return offline_record(self.setup, self._settings, reason, alarms)

    def step(self, view: PlantView) -> Record:
        """One sample. Whatever the plant and the law do, its outputs are finite and in range."""
        elapsed_s = self._elapsed_s(view)
        # Ramps and the hold limit wait out an outage; observers do not.
        connected_s = 0.0 if elapsed_s is None or self._outputs is None else elapsed_s
        if self._outputs is None or elapsed_s is None or view.watchdog_tripped or view.trip_reason:
            self._outputs = read_back(self.setup.outputs, view.applied)
            self._law.disengage()
        if (outputs := self._outputs) is None:
            return self.disconnect("the inputs that the plant applies cannot be read")
        for command in self._start.commands if self._start else ():
            self.command(command)

        readings = screen(self.setup.measurements, view.readings)
        good = good_values(readings)
        for each in set(self._estimations.values()):
            each.update(good, outputs, elapsed_s)
        is_filtered = self._options.get(commands.REFERENCE_FILTER, False)
        for name, path in self._paths.items():
            path.advance(connected_s, is_filtered, good.get(name))

        self._latch_plant_trips(view)
        mode, reason = self._decide(readings, good, connected_s)
        if mode is Mode.AUTO:
            outputs, mode, reason = self._control(good, outputs)
        if mode is not Mode.AUTO:
            self._law.disengage()
        # A write would clear the watchdog's trip, which must stand until the operator has seen it.
        drives_plant = not (mode is Mode.FAILSAFE and view.watchdog_tripped)
        if mode is Mode.MANUAL:
            outputs = {**outputs, **self._manual_moves}
        elif mode is Mode.FAILSAFE and drives_plant:
            outputs = dict(self.setup.config.safe_outputs)

        self._manual_moves.clear()
        self._outputs, self._last_view, self._start = outputs, view, None
        estimation = self._estimations.get(self._settings.design)
        ramped = {name: path.ramped for name, path in self._paths.items()}
        situation = Situation(view, mode, good, ramped, outputs, self.design.outputs)
        return Record(
            time_s=view.time_s,
            run_id=view.run_id,
            mode=self._settings.mode,
            actual_mode=mode,
            reason=reason,
            design=self._settings.design,
            setpoints={**ramped, **self._law.inner_setpoints},
            measurements=readings,
            estimates=estimation.estimates if estimation else {},
            outputs=outputs,
            drives_plant=drives_plant,
            alarms=self._alarms.update(situation, connected_s),
        )

    def _activate_design(self) -> ActiveLaw:
        name = self._settings.design
        return ActiveLaw(self.setup.designs[name].law, self._settings.learned.get(name))

    def _suspend_observers(self, are_suspended: bool) -> None:
        for each in self._estimations.values():
            each.is_suspended = are_suspended

    def _elapsed_s(self, view: PlantView) -> float | None:
        """Plant time since the last sample; None if this is the first of a run."""
        last = self._last_view
        if last is None or view.run_id != last.run_id or view.time_s < last.time_s:
            return None
        return view.time_s - last.time_s

    def _latch(self, reason: str) -> str:
        """Go to failsafe until a mode is requested again. The first cause is the one shown."""
        if self._settings.failsafe_reason is None:
            self._settings = self._settings.model_copy(update={"failsafe_reason": reason})
        return self._settings.failsafe_reason or reason

    def _latch_plant_trips(self, view: PlantView) -> None:
        if view.trip_reason:
            self._latch(f"the plant tripped: {view.trip_reason}")
        if not view.watchdog_tripped:
            self._watchdog_acknowledged = False
        elif not (self.setup.config.resume_after_watchdog or self._watchdog_acknowledged):
            self._latch("the plant's watchdog tripped, and this rig does not resume by itself")

    def _decide(
        self, readings: Mapping[str, Reading], good: Values, elapsed_s: float
    ) -> tuple[Mode, str | None]:
        needed = self.design.needed_measurements
        unusable = ", ".join(f"{n} is {readings[n].quality}" for n in needed if n not in good)
        if unusable and self._settings.mode == "auto":
            self._held_for_s = 0.0 if self._held_for_s is None else self._held_for_s + elapsed_s
            limit_s = self.setup.config.hold_limit_s
            if self._held_for_s >= limit_s - TIME_TOLERANCE_S:
                self._latch(f"{unusable}, and the hold limit of {limit_s:g} s has passed")
        else:
            self._held_for_s = None
        obstacles = {
            Obstacle.LATCHED_FAULT: self._settings.failsafe_reason,
            Obstacle.BAD_MEASUREMENT: unusable,
        }
        return actual_mode(self._settings.mode, obstacles)

    def _control(self, good: Values, outputs: Values) -> tuple[Values, Mode, str | None]:
        """Let the law move the outputs. If it cannot, they stay, and the mode says why."""
        estimation = self._estimations.get(self._settings.design)
        if estimation and estimation.failure:
            return outputs, Mode.FAILSAFE, self._latch(f"the observer failed: {estimation.failure}")
        if estimation and not estimation.is_warm:
            self._law.disengage()
            return outputs, Mode.AUTO, "the outputs are held while the observer warms up"
        filtered = {name: path.filtered for name, path in self._paths.items()}
        # Copies, so that a law which changes its arguments changes nothing of ours.
        sample = Sample(
            setpoints=self._settings.setpoints | filtered,
            measurements=good,
            estimates=dict(estimation.estimates) if estimation else {},
            outputs=dict(outputs),
            options=dict(self._options),
        )
        start_nominal = self._start is not None and self._start.nominal_law
        try:
            return self._law.step(sample, start_nominal), Mode.AUTO, None
        except Exception as error:  # a user's law may raise anything
            return outputs, Mode.FAILSAFE, self._latch(f"the law failed: {describe_failure(error)}")
