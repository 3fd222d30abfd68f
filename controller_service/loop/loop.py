"""The loop: it judges commands, and turns each scan of the plant into a record."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from controller_service.design import Design
from controller_service.law import Sample
from controller_service.loop import alarms as ids
from controller_service.loop import commands
from controller_service.loop.active_law import (
    ActiveLaw,
    LawPutOffError,
    describe_failure,
    share_observers,
)
from controller_service.loop.actuator import Actuator
from controller_service.loop.alarms import AlarmMonitor, Situation
from controller_service.loop.commands import Command, Settings
from controller_service.loop.experiment import Experimenter
from controller_service.loop.modes import (
    AS_REQUESTED,
    FATAL_STEP,
    IN_LOCAL,
    LAW_FAILED,
    OBSERVER_FAILED,
    Mode,
    Obstacle,
    actual_mode,
)
from controller_service.loop.program import Sequencer
from controller_service.loop.record import Record, Scan, offline_record
from controller_service.loop.scanner import good_values, plausible, screen
from controller_service.loop.setpoints import SetpointPath
from controller_service.loop.setup import LoopSetup
from controller_service.loop.tuning import tuned_law
from reactor_core.signals import TIME_TOLERANCE_S, Reading, Values

_WATCHDOG_LATCH = "the plant's watchdog tripped, and this rig does not resume by itself"
_BLIND_LATCH = "the plant's watchdog tripped, and where it has put the outputs cannot be read"
_SHORT_HOLD_SAMPLES = 10
"""A hold is short up to this many samples, or half the hold limit if that is longer."""
_SAME_INTERVAL = 1e-6
_UNDER_THE_LAW = (Mode.AUTO, Mode.HOLD)


@dataclass(frozen=True)
class Start:
    """How the first sample differs from the others. Scenarios set this; a service does not."""

    nominal_law: bool = False
    estimates: Values | None = None
    commands: tuple[Command, ...] = ()


_COLD_START = Start()


def _active_law(setup: LoopSetup, settings: Settings) -> ActiveLaw:
    name = settings.design
    return ActiveLaw(tuned_law(setup, settings.tuned, name), settings.learned.get(name))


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
        self._alarms.follow_fallback(self.has_fallen_back)
        self._options = commands.options_in_effect(setup, settings)
        # Copied before any law has run, since a law can reach its design.
        self._limits = {name: dict(each.design.outputs) for name, each in setup.designs.items()}
        self._law = _active_law(self.setup, self._settings)
        self._estimations = share_observers(setup, start.estimates)
        self._suspend_observers(settings.failsafe_reason == FATAL_STEP)
        self._paths = {name: self._new_path(name) for name in settings.setpoints}
        self._sequencer = Sequencer(settings.program)
        self._tracked = [name for name, own in setup.config.setpoints.items() if own.track]
        self._actuators = {name: self._new_actuator(name, active_alarms) for name in setup.outputs}
        self._experimenter = Experimenter(setup.measurements, self._actuators)
        self._is_joined = False
        """Whether the plant has had our commands since the last scan."""
        self._mode = Mode.OFFLINE
        self._manual_moves: dict[str, float] = {}
        self._last_scan: Scan | None = None
        self._sampled_s: float | None = None
        self._controlled_s = 0.0
        """When the law last stepped."""
        self._bad_s = 0.0
        """Grows with the time spent in hold, and drains with the time in control."""
        self._was_bad = False
        self._was_overridden = False
        self._watchdog_acknowledged = False

    @property
    def design(self) -> Design:
        return self.setup.designs[self._settings.design].law.design

    @property
    def is_latched(self) -> bool:
        return self._settings.failsafe_reason is not None

    @property
    def can_fall_back(self) -> bool:
        return self.setup.fallback not in (None, self._settings.design)

    @property
    def has_fallen_back(self) -> bool:
        return self._settings.fallback_reason is not None

    @property
    def has_excursion(self) -> bool:
        return self._settings.excursion is not None

    @property
    def program_segment(self) -> int | None:
        """None unless a program is running or waiting."""
        return program.segment if (program := self._sequencer.active) else None

    def settings(self) -> Settings:
        """All that is to survive a restart, with what the law has learned so far."""
        settings = self._settings
        ramps = {name: ramp for name, path in self._paths.items() if (ramp := path.in_progress())}
        learned = {settings.design: gains} if (gains := self._law.learned()) else {}
        changes = {
            "setpoints": {name: path.target for name, path in self._paths.items()},
            "ramps": ramps,
            "program": self._sequencer.stored(),
            "learned": settings.learned | learned,
        }
        return settings.model_copy(update=changes)

    def judge(self, command: Command) -> Settings:
        """The settings that a command would give. It changes nothing."""
        is_tracking = self._mode is Mode.TRACKING
        own = commands.judge(self.setup, self.settings(), command, self._is_joined, is_tracking)
        if test := command.experiment:
            assert self._last_scan is not None, "a loop that is connected has had a scan"
            present = {**self._commands(), **self._manual_moves, **command.outputs}[test.output]
            limits = self._limits[own.design][test.output]
            excursion = self._experimenter.plan(
                test, self._last_scan, self._settings, present, limits
            )
            return own.model_copy(update={"excursion": excursion})
        return own

    def command(self, command: Command) -> None:
        """Carry out a command from the next sample on, or raise and change nothing."""
        previous, self._settings = self._settings, self.judge(command)
        self._options = commands.options_in_effect(self.setup, self._settings)
        self._alarms.follow_fallback(self.has_fallen_back)
        self._retarget(command)
        is_other_law = (self._settings.design, self._settings.tuned) != (
            previous.design,
            previous.tuned,
        )
        if is_other_law or command.forget_learned:
            self._law = _active_law(self.setup, self._settings)
        if command != Command():  # all that is left of a refused one
            self._experimenter.abort("an operator gave a command")
        if command.experiment and (excursion := self._settings.excursion):
            self._experimenter.begin(command.experiment, excursion, self._settings.revision)
        if self._settings.mode == "auto" and (command.mode or command.design):
            self._suspend_observers(self._settings.failsafe_reason == FATAL_STEP)
        if command.mode is not None:
            scan = self._last_scan
            self._watchdog_acknowledged = scan is not None and scan.watchdog_tripped
        self._manual_moves.update(command.outputs)

    def reload(self, setup: LoopSetup) -> None:
        """Take other designs, or raise and change nothing. An unchanged law just goes on."""
        settings, before = commands.judge_reload(setup, self.settings()), self.setup.designs
        is_edited = setup.designs[settings.design] is not before[settings.design]
        law = _active_law(setup, settings) if is_edited else self._law
        self.setup, self._settings = setup, settings
        self._limits = {
            name: self._limits[name] if each is before.get(name) else dict(each.design.outputs)
            for name, each in setup.designs.items()
        }
        self._estimations = share_observers(setup, None, self._estimations.values())
        self._options = commands.options_in_effect(setup, self._settings)
        self._retarget(Command())
        if is_edited:
            self._law = law
            self._experimenter.abort("the active design was edited and reloaded")

    def disconnect(self, reason: str, is_write_refused: bool = False) -> Record:
        """The plant is out of reach, or refuses our writes. The next step rejoins it."""
        self._is_joined, self._mode = False, Mode.OFFLINE
        self._manual_moves.clear()
        self._law.disengage()
        alarms = self._alarms.disconnect(is_write_refused, self.is_latched)
        self._experimenter.abort(f"the loop went offline: {reason}")
        record = offline_record(self.setup, self._settings, reason, alarms)
        return replace(record, experiment=self._experimenter.status)

    def observe(self, scan: Scan) -> Values | None:
        """Take note of a scan while offline. Returns the outputs that would move nothing."""
        is_known = self._follow_plant(scan, is_new_run=False)
        self._latch_plant_trips(scan)
        return self._commands() if is_known else None

    def holds(self, output: str, value: float) -> bool:
        """Whether the output's tag had this value at the last scan."""
        return self._actuators[output].holds(value)

    def step(self, scan: Scan, is_sample: bool = True) -> Record:
        """One scan. Whatever the plant and the law do, its outputs are finite and in range.

        Between samples, everything is decided as in one, but no law or observer steps.
        """
        elapsed_s = self._elapsed_s(scan)
        # Ramps and the delays of alarms wait out an outage; observers do not.
        connected_s = elapsed_s if elapsed_s is not None and self._is_joined else 0.0
        if elapsed_s is None:
            self._sampled_s = None
            self._experimenter.abort("the plant restarted")
        if not self._follow_plant(scan, is_new_run=elapsed_s is None):
            self._latch_plant_trips(scan)
            return self.disconnect("the inputs that the plant applies cannot be read")
        self._is_joined = True
        for command in self._start.commands if self._start else ():
            self.command(command)
        self._latch_plant_trips(scan)

        readings = screen(self.setup.measurements, scan.readings)
        good = good_values(readings)
        if is_sample and self._estimations:
            self._estimate(good, scan.time_s)
        for actuator in self._actuators.values() if scan.is_remote else ():
            actuator.judge_following(connected_s)

        mode, reason = self._decide(scan, readings, good, elapsed_s or 0.0, connected_s)
        self._advance_setpoints(mode, good, connected_s)
        settings = self._settings
        if settings.excursion and not self._experimenter.step(settings, scan, mode, is_sample):
            self._settings = settings.model_copy(update={"excursion": None})
        self._hand_over_manual_moves(mode)
        if mode is Mode.AUTO:
            mode, reason = self._control(scan, good, is_sample)
        drives_plant = True
        if mode not in _UNDER_THE_LAW:
            self._law.disengage()
            self._track_setpoints(mode, good)
            drives_plant = self._drive(scan, mode)
        self._manual_moves.clear()
        self._mode, self._last_scan, self._start = mode, scan, None
        return self._record(scan, readings, good, reason, drives_plant, connected_s, is_sample)

    def _record(
        self,
        scan: Scan,
        readings: Mapping[str, Reading],
        good: Values,
        reason: str | None,
        drives_plant: bool,
        connected_s: float,
        is_sample: bool,
    ) -> Record:
        settings, mode, actuators = self._settings, self._mode, self._actuators
        outputs, applied = {}, {}
        for name, actuator in actuators.items():
            outputs[name] = actuator.command
            if actuator.read_back is not None and not scan.is_frozen:
                applied[name] = scan.applied[name]
        is_auto = mode is Mode.AUTO
        if mode is Mode.TRACKING:
            returning = settings.excursion and settings.excursion.output
            for name, actuator in actuators.items():
                if actuator.read_back is not None and name != returning:
                    outputs[name] = actuator.read_back
        ramped = {name: self._paths[name].ramped for name in self.setup.setpoints}
        estimation = self._estimations.get(settings.design)
        limits = self._limits[settings.design]
        if mode is Mode.MANUAL:
            reason = self._why_manual()
        is_planning = is_auto and self._controlled_s == scan.time_s
        idle = self.setup.designs[settings.design].law.idle_setpoints(self._options)
        situation = Situation(scan, mode, good, ramped, outputs, limits, actuators, idle)
        is_filtered = self._options.get(commands.REFERENCE_FILTER, False)
        return Record(
            time_s=scan.time_s,
            run_id=scan.run_id,
            mode=settings.mode,
            actual_mode=mode,
            reason=reason or (settings.fallback_reason if is_auto else None),
            design=settings.design,
            setpoints={**ramped, **self._law.inner_setpoints, **ramped},
            measurements=readings,
            estimates=estimation.shown(good) if estimation else {},
            outputs=outputs,
            drives_plant=drives_plant,
            alarms=self._alarms.update(situation, connected_s),
            applied=applied,
            is_sample=is_sample,
            experiment=self._experimenter.status,
            prediction=self._law.prediction if is_planning else None,
            program=self._sequencer.position(self._paths),
            filtered_setpoints={n: self._paths[n].filtered for n in ramped} if is_filtered else {},
        )

    def _hand_over_manual_moves(self, mode: Mode) -> None:
        """If auto was requested before a scan could carry them out, the law sets out from them."""
        if self._manual_moves and mode in _UNDER_THE_LAW:
            self._law.disengage()
            for name, value in self._manual_moves.items():
                self._actuators[name].move(value)

    def _why_manual(self) -> str | None:
        if output := self._experimenter.moved_output:
            return f"a relay experiment is moving {output}"
        return self._settings.lost_reason

    def _new_path(self, name: str) -> SetpointPath:
        target, ramp = self._settings.setpoints[name], self._settings.ramps.get(name)
        if (own := self.setup.config.setpoints.get(name)) is None:
            return SetpointPath(target, ramp)
        return SetpointPath(target, ramp, own.rate_per_s, self.setup.config.reference_filter_s)

    def _new_actuator(self, name: str, active_alarms: tuple[str, ...]) -> Actuator:
        alarm = self._alarms.definitions[f"{name}_{ids.NOT_FOLLOWING}"]
        signal, is_following = self.setup.outputs[name], alarm.id not in active_alarms
        return Actuator(signal, alarm.limit or 0.0, alarm.deadband, alarm.delay_s, is_following)

    def _retarget(self, command: Command) -> None:
        targets = self._settings.setpoints
        self._paths = {name: self._paths.get(name) or self._new_path(name) for name in targets}
        for name, target in command.setpoints.items():
            if name not in self.setup.setpoints and name in self._law.inner_setpoints:
                self._paths[name].place(self._law.inner_setpoints[name])
            self._paths[name].retarget(target, command.ramp_s)
        for name, target in targets.items():
            if self._paths[name].target != target:  # a program has ended in mid-ramp
                self._paths[name].retarget(target, 0.0)
        self._sequencer.follow(self._settings.program)

    def _advance_setpoints(self, mode: Mode, good: Values, connected_s: float) -> None:
        is_filtered = self._options.get(commands.REFERENCE_FILTER, False)
        program = self._sequencer.active
        led = program.origins if program else ()
        for name, path in self._paths.items():
            path.advance(connected_s, is_filtered, good.get(name), name in led)
        if program is None:
            return
        if mode is Mode.AUTO and commands.is_program_followed(self.setup, self._settings, program):
            for name in program.names:
                if name not in self._paths:  # an inner set-point that has never been given
                    signal = commands.accepted_setpoints(self.setup, self._settings)[name]
                    present = self._law.inner_setpoints.get(name, good.get(name, signal.nominal))
                    self._paths[name] = SetpointPath(signal.clip(present), None)
            self._sequencer.advance(self._paths, connected_s, good)
        else:
            self._sequencer.wait()

    def _track_setpoints(self, mode: Mode, good: Values) -> None:
        if self._tracked and mode is not Mode.FAILSAFE:
            accepted = commands.accepted_setpoints(self.setup, self._settings)
            for name in good.keys() & self._tracked:
                self._paths[name].place(accepted[name].clip(good[name]))

    def _suspend_observers(self, are_suspended: bool) -> None:
        for each in self._estimations.values():
            each.suspend(are_suspended)

    def _estimate(self, good: Values, time_s: float) -> None:
        elapsed_s = None if self._sampled_s is None else time_s - self._sampled_s
        self._sampled_s = time_s
        by_design, outputs = self._estimations, self._commands()
        needed = by_design.get(self._settings.design), by_design.get(self.setup.fallback or "")
        for each in set(by_design.values()):
            if each.may_rest and each not in needed:
                each.rest(good, outputs, elapsed_s)
            else:
                each.update(good, outputs, elapsed_s)

    def _elapsed_s(self, scan: Scan) -> float | None:
        """Plant time since the last scan; None if this is the first of a run."""
        last = self._last_scan
        if last is None or scan.run_id != last.run_id or scan.time_s < last.time_s:
            return None
        return scan.time_s - last.time_s

    def _commands(self) -> dict[str, float]:
        return {name: actuator.command for name, actuator in self._actuators.items()}

    def _follow_plant(self, scan: Scan, is_new_run: bool) -> bool:
        """Where the plant has not used our commands, go on from its own. False if unknown."""
        is_newly_overridden = scan.watchdog_tripped and not self._was_overridden
        rejoins = is_new_run or is_newly_overridden or not self._is_joined
        is_continuous, are_known = not rejoins, True
        for name, actuator in self._actuators.items():
            signal = self.setup.outputs[name]
            actuator.read(
                plausible(signal, scan.applied.get(name)),
                plausible(signal, scan.commanded.get(name)),
            )
            if rejoins:
                actuator.rejoin(is_newly_overridden)
            if not scan.is_remote:
                actuator.track()
            elif not scan.watchdog_tripped:
                actuator.trust()
            elif not rejoins and actuator.yield_to_plant():
                is_continuous = False
            are_known &= actuator.is_known
        if not is_continuous:
            self._law.disengage()
        self._was_overridden = scan.watchdog_tripped
        return are_known

    def _latch(self, reason: str) -> str:
        """Go to failsafe until a mode is requested again. The first cause is the one shown."""
        if self._settings.failsafe_reason is None:
            self._settings = self._settings.model_copy(update={"failsafe_reason": reason})
        return self._settings.failsafe_reason or reason

    def _latch_plant_trips(self, scan: Scan) -> None:
        self._alarms.follow_flags(scan)
        if scan.trip_reason:
            self._latch(f"the plant tripped: {scan.trip_reason}")
        if not scan.watchdog_tripped:
            self._watchdog_acknowledged &= "watchdog_tripped" in scan.unreadable
        elif not self._watchdog_acknowledged:
            if not self.setup.config.resume_after_watchdog:
                self._latch(_WATCHDOG_LATCH)
            if any(each.is_known and each.read_back is None for each in self._actuators.values()):
                self._latch(_BLIND_LATCH)

    def _decide(
        self,
        scan: Scan,
        readings: Mapping[str, Reading],
        good: Values,
        elapsed_s: float,
        connected_s: float,
    ) -> tuple[Mode, str | None]:
        needed, settings = self._law.needed_measurements, self._settings
        is_all_well = len(good) == len(readings) and scan.is_remote and not scan.unreadable
        if is_all_well and not (settings.failsafe_reason or self._was_bad or self._bad_s):
            return AS_REQUESTED[settings.mode], None
        causes = [f"{name} is {readings[name].quality}" for name in needed if name not in good]
        unusable = ", ".join(causes + [f"the tag {key} is bad" for key in scan.unreadable])
        is_wanted = self._settings.mode == "auto" and scan.is_remote
        is_bad, limit_s = is_wanted and bool(unusable), self.setup.config.hold_limit_s
        # What was bad before an outage and is bad after it has been bad all along.
        bad_s = (elapsed_s if is_bad else connected_s) if self._was_bad else -connected_s
        self._bad_s = min(max(self._bad_s + bad_s, 0.0), limit_s) if is_wanted else 0.0
        self._was_bad = is_bad
        if is_bad and self._bad_s >= limit_s - TIME_TOLERANCE_S:
            self._latch(f"{unusable}, and the hold limit of {limit_s:g} s has passed")
        short_s = max(_SHORT_HOLD_SAMPLES * self.design.sample_time_s, limit_s / 2)
        if is_bad and scan.time_s - self._controlled_s > short_s:
            self._law.disengage()
        obstacles = {
            Obstacle.LATCHED_FAULT: self._settings.failsafe_reason,
            Obstacle.LOCAL_CONTROL: None if scan.is_remote else IN_LOCAL,
            Obstacle.BAD_MEASUREMENT: unusable,
        }
        return actual_mode(self._settings.mode, obstacles)

    def _control(self, scan: Scan, good: Values, is_sample: bool) -> tuple[Mode, str | None]:
        """Let the law move the outputs. If it cannot, they stay, and the mode says why."""
        estimation = self._estimations.get(self._settings.design)
        if estimation and estimation.failure:
            return self._recover(f"{OBSERVER_FAILED}: {estimation.failure}", scan, good, is_sample)
        if estimation and not estimation.is_warm:
            self._law.disengage()
            return Mode.AUTO, "the outputs are held while the observer warms up"
        if not is_sample:
            return Mode.AUTO, None
        elapsed_s = self._since_last_step_s(scan.time_s)
        moves = self._largest_moves(elapsed_s)
        # Copies, so that a law which changes its arguments changes nothing of ours.
        sample = Sample(
            setpoints={name: path.filtered for name, path in self._paths.items()},
            measurements=dict(good),
            estimates=dict(estimation.estimates) if estimation else {},
            outputs=self._commands(),
            options=dict(self._options),
            elapsed_s=elapsed_s,
            largest_moves=dict(moves),
        )
        try:
            if estimation:
                sample.handover = estimation.handover()
            demands = self._law.step(sample, self._start is not None and self._start.nominal_law)
        except LawPutOffError as error:
            return Mode.AUTO, f"the outputs are held for a sample, since the law is late: {error}"
        except Exception as error:  # a user's law may raise anything
            return self._recover(f"{LAW_FAILED}: {describe_failure(error)}", scan, good, True)
        self._controlled_s = scan.time_s
        self._move(demands, moves, scan)
        return Mode.AUTO, None

    def _largest_moves(self, elapsed_s: float) -> Values:
        """Time in which the outputs stood still earns no larger move."""
        if not (rates := self.setup.config.output_rate_per_s):
            return rates
        moving_s = min(elapsed_s, self.design.sample_time_s)
        return {name: rate * moving_s for name, rate in rates.items()}

    def _move(self, demands: Values, moves: Values, scan: Scan) -> None:
        for name, (low, high) in self._limits[self._settings.design].items():
            actuator = self._actuators[name]
            demand = demands[name]
            wanted = allowed = low if demand < low else high if demand > high else demand
            if scan.watchdog_tripped or not actuator.is_following:
                allowed = min(max(actuator.near_read_back(wanted), low), high)
            if (move := moves.get(name)) is not None:
                allowed = min(max(allowed, actuator.command - move), actuator.command + move)
            if allowed != wanted:
                self._law.disengage()  # it knows nothing of this limit, and would wind up
            actuator.move(allowed)

    def _recover(
        self, failure: str, scan: Scan, good: Values, is_sample: bool
    ) -> tuple[Mode, str | None]:
        """The fallback design takes over in this same sample. Failsafe is the last resort."""
        if not self.can_fall_back:
            return Mode.FAILSAFE, self._latch(failure)
        self._settings = commands.fall_back(self.setup, self.settings(), failure)
        self._options = commands.options_in_effect(self.setup, self._settings)
        self._alarms.follow_fallback(True)
        self._retarget(Command())
        self._law = _active_law(self.setup, self._settings)
        if any(name not in good for name in self._law.needed_measurements):
            return Mode.HOLD, self._settings.fallback_reason
        return self._control(scan, good, is_sample)

    def _since_last_step_s(self, time_s: float) -> float:
        """One sample time at an entry. The rounding of the plant's clock is taken out."""
        nominal_s, elapsed_s = self.design.sample_time_s, time_s - self._controlled_s
        is_nominal = abs(elapsed_s - nominal_s) < _SAME_INTERVAL * nominal_s
        return elapsed_s if self._law.is_engaged and elapsed_s > 0 and not is_nominal else nominal_s

    def _drive(self, scan: Scan, mode: Mode) -> bool:
        """Set the outputs that are not the law's, and say whether they are to be written."""
        actuators, safe = self._actuators, self.setup.config.safe_outputs
        if mode is Mode.TRACKING:
            # So that the PLC finds its own value in the tag when it hands the output back.
            has_departed = any(actuator.has_departed for actuator in actuators.values())
            return has_departed or self._settings.excursion is not None
        if mode is Mode.FAILSAFE and scan.watchdog_tripped:
            # A write may clear the watchdog's trip, which should stand until an operator sees it.
            leaves_plants_own = self._settings.failsafe_reason == _WATCHDOG_LATCH
            if all(
                actuator.holds(safe[name]) or (leaves_plants_own and actuator.is_plants_own)
                for name, actuator in actuators.items()
            ):
                for name, actuator in actuators.items():
                    if actuator.holds(safe[name]):
                        actuator.move(safe[name])
                return False
        moves = {Mode.MANUAL: self._manual_moves, Mode.FAILSAFE: safe}.get(mode, {})
        for name, value in moves.items():
            actuators[name].move(value)
        return True
