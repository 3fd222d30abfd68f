"""One loop between its link and the station: raw values in, writes and records out.

It does no I/O and reads no clock, so a test can lead it through any behaviour of a PLC.
"""

from collections.abc import Mapping
from dataclasses import replace

from controller_service.loop import alarms as ids
from controller_service.loop.commands import Command, Settings, require_meant_design
from controller_service.loop.loop import Loop
from controller_service.loop.modes import Mode
from controller_service.loop.record import Record, Scan, offline_record
from controller_service.loop.scanner import MappingError, Scanner
from controller_service.runtime.messages import Timing
from controller_service.runtime.pacing import Schedule
from reactor_core.errors import BadInputError
from reactor_core.link import FLAG, Address, Demands, RawValue
from reactor_core.signals import Values

_SAVE_EVERY_WALL_S = 1.0
_TOO_SLOW = "the sample took too long"


class Driver:
    """A cycle is `scan`, the writes that it returns, and `finish`."""

    def __init__(self, loop: Loop, started_at: float, active_alarms: tuple[str, ...] = ()) -> None:
        """Without a plant's clock, the heartbeat counts from `started_at`."""
        self.loop = loop
        setup, tags = loop.setup, loop.setup.tags
        suspect = [name for name in setup.measurements if f"{name}_bad" in active_alarms]
        self._scanner = Scanner(tags, suspect)
        self._outputs = {name: (tag, tags.address(tag)) for name, tag in tags.outputs.items()}
        self._heartbeat_tag = tags.heartbeat
        self.heartbeat = tags.address(tags.heartbeat) if tags.heartbeat else None
        self.reads = self._scanner.addresses
        self.writes: Demands = {
            address: (tag.to_raw(setup.outputs[name].low), tag.to_raw(setup.outputs[name].high))
            for name, (tag, address) in self._outputs.items()
        } | ({self.heartbeat: None} if self.heartbeat else {})
        if tags.trip_reset:
            self.writes = {**self.writes, tags.address(tags.trip_reset): FLAG}
        self.next_scan_at = 0.0
        self.speed: float | None = None
        self._started_at = started_at
        self._schedule = Schedule()
        self._cycles = self._missed = 0
        self._refused: dict[Address, str] = {}
        """What the plant last refused, and why. Only that is tried again."""
        self._shown: Record | None = None
        self._is_outdated = False
        self._saved: Settings = loop.settings()
        self._saved_at = started_at
        # Of the cycle under way.
        self._woke = self._sample_time_s = 0.0
        self._scan: Scan | None = None
        self._record: Record | None = None
        self._sent: Mapping[Address, float] = {}

    def command(self, command: Command, design: str | None = None) -> tuple[Settings, str | None]:
        """The settings afterwards, and why all but its mode fell through, if it did.

        `design` is the one that the station has judged it for.
        """
        refusal, active = None, self.loop.settings().design
        try:
            require_meant_design(command, design or command.design or active, active)
            self.loop.command(command)
        except BadInputError as error:
            # The mode or the design has changed since. Its revision is spent all the same.
            refusal = str(error)
            self.loop.command(Command(mode=command.mode))
        self._saved = self.loop.settings()
        return self._saved, refusal

    def unsaved_settings(self, now: float) -> Settings | None:
        """A fault or the end of an experiment or segment at once; ramps and such now and then."""
        has_latched = self.loop.is_latched and not self._saved.failsafe_reason
        is_first = self._cycles == 1  # it has carried out the commands of the loop's `Start`
        has_returned = self._saved.excursion is not None and not self.loop.has_excursion
        has_fallen_back = self.loop.has_fallen_back and not self._saved.fallback_reason
        program = self._saved.program
        has_moved_on = (
            program and not program.is_over and program.segment != self.loop.program_segment
        )
        is_urgent = has_latched or has_fallen_back or has_returned or has_moved_on or is_first
        if is_urgent or now - self._saved_at > _SAVE_EVERY_WALL_S:
            self._saved_at = now
            if (settings := self.loop.settings()) != self._saved:
                self._saved = settings
                return settings
        return None

    def disconnect(self, reason: str) -> tuple[Record, Timing]:
        self._schedule, self.speed, self.next_scan_at = Schedule(), None, 0.0
        self._shown = self.loop.disconnect(reason)
        return self._shown, Timing(None, self._cycles, self._missed)

    def waiting(self) -> tuple[Record | None, Timing]:
        """For a report while the plant keeps us waiting. Only an offline record stays true."""
        is_offline = self._shown is not None and self._shown.actual_mode is Mode.OFFLINE
        timing = Timing(self._schedule.period_wall_s, self._cycles, self._missed)
        return self._shown if is_offline else None, timing

    def outdate(self) -> None:
        """The last sample is too old to stand for the plant. Only what is shown changes."""
        if (shown := self._shown) and shown.actual_mode is not Mode.OFFLINE:
            alarms, self._is_outdated = (*shown.alarms, ids.CONNECTION_LOST), True
            self._shown = offline_record(self.loop.setup, self._saved, _TOO_SLOW, alarms)

    def scan(self, now: float, raws: Mapping[Address, RawValue]) -> Mapping[Address, float]:
        """Decide on what was read from `now` on, and return what is to be written."""
        self._woke, self._record, self._sent = now, None, {}
        self._sample_time_s = self.loop.design.sample_time_s
        try:
            scan = self._scan = self._scanner.scan(now, raws)
        except MappingError as error:
            self._scan = error.scan
            self.loop.observe(error.scan)
            self._record = self.loop.disconnect(str(error))
            return {}
        self.speed = scan.speed
        is_sample = self._schedule.is_due(now, scan)
        if not is_sample and scan.speed == 0 and not self._is_outdated:
            return {}
        if not scan.is_remote:  # a PLC need not take outputs that it does not use
            self._refused = {a: why for a, why in self._refused.items() if a == self.heartbeat}
        resting = self.loop.observe(scan) if self._refused else None
        if self._refused and not self.loop.is_latched:
            self._record = self._refusal()
            self._sent = self._retries(resting, now) if resting else {}
            return self._sent
        record = self._record = self.loop.step(scan, is_sample)
        self._sample_time_s = self.loop.design.sample_time_s  # the first step may change it
        # Without a step there is no heartbeat either: the plant must not think it is served.
        is_urgent = self._refused or self.loop.has_excursion
        if record.time_s is not None and (is_sample or is_urgent or self._is_news(record)):
            sent = self._values(record.outputs if record.drives_plant else {}, now)
            if self.heartbeat and self._refused.keys() & sent.keys() - {self.heartbeat}:
                del sent[self.heartbeat]
            self._sent = sent
        return self._sent

    def drop(self) -> None:
        """The writes were not sent: a plant with no heartbeat cannot tell that they are old."""
        self._sent = {}
        self._record = self.loop.disconnect(
            f"{_TOO_SLOW} for `timeout_wall_s`, and its outputs were dropped"
        )

    def finish(self, now: float, refused: Mapping[Address, str]) -> tuple[Record | None, Timing]:
        """Take the plant's answer to the writes. The record is None if it would say nothing new."""
        assert self._scan is not None
        scan, record, schedule = self._scan, self._record, self._schedule
        was_refused = bool(self._refused)
        if self._sent:
            counted = self._sent if scan.is_remote else [self.heartbeat]
            self._refused = {a: refused[a] for a in counted if a is not None and a in refused}
        if record is not None and self._refused and record.time_s is not None:
            record = self._despite_refusal(record)
        lateness = cycle = None
        if schedule.is_due(self._woke, scan):
            if (lateness := schedule.lateness_wall_s(self._woke)) is not None:
                cycle = now - self._woke
            self._cycles += 1
            self._missed += schedule.sampled(self._woke, scan, self._sample_time_s, now)
        elif record is not None and not self._is_news(record):
            record = None
        timing = Timing(schedule.period_wall_s, self._cycles, self._missed, lateness, cycle)
        self.next_scan_at = schedule.next_scan(now)
        if was_refused and not self._refused:  # a slow loop must not wait a sample to come back
            self._schedule, self.next_scan_at = Schedule(), now
        if record is not None:
            self._shown, self._is_outdated = record, False
        return record, timing

    def _values(self, outputs: Values, now: float) -> dict[Address, float]:
        values = {}
        for name, value in outputs.items():
            tag, address = self._outputs[name]
            values[address] = tag.to_raw(value)
        if self.heartbeat and self._heartbeat_tag:
            answered_s = self._scanner.clock.published
            beat_s = now - self._started_at if answered_s is None else answered_s
            values[self.heartbeat] = self._heartbeat_tag.to_raw(beat_s)
        return values

    def _retries(self, resting: Values, now: float) -> dict[Address, float]:
        """What was refused; and a tag that the plant has left, and would jump back to."""
        left = [
            address
            for name, (_, address) in self._outputs.items()
            if not self.loop.holds(name, resting[name])
        ]
        values = self._values(resting, now)
        return {a: value for a, value in values.items() if a in self._refused or a in left}

    def _refusal(self) -> Record:
        refusals = ", ".join(f"{address}: {why}" for address, why in self._refused.items())
        return self.loop.disconnect(f"the plant refuses our writes ({refusals})", True)

    def _despite_refusal(self, record: Record) -> Record:
        """Failsafe needs no heartbeat to reach its safe outputs. Any other mode is over."""
        if record.actual_mode is Mode.FAILSAFE and list(self._refused) == [self.heartbeat]:
            return replace(record, alarms=(*record.alarms, ids.WRITE_REFUSED))
        return self._refusal()

    def _is_news(self, record: Record) -> bool:
        return self._shown is None or _gist(record) != _gist(self._shown)


def _gist(record: Record) -> tuple[object, ...]:
    """What must not wait for the next sample."""
    qualities = [reading.quality for reading in record.measurements.values()]
    state = record.actual_mode, record.reason, set(record.alarms), record.experiment
    return *state, qualities, record.outputs
