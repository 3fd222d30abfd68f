"""One loop in wall-clock time: wake, read, step, write, report. It reconnects for ever."""

import time
from collections.abc import Callable

from controller_service.loop.commands import Command, Settings, WrongModeError
from controller_service.loop.cycle import Loop
from controller_service.loop.record import PlantView, Record
from controller_service.messages import LoopLaunch, Message, Report, SettingsChanged, Timing
from controller_service.runtime.law_timer import LawTimer
from controller_service.runtime.link import REQUEST_TIMEOUT_WALL_S, Link, Snapshot, connect
from controller_service.runtime.nodes import LinkError, WriteRefusedError
from controller_service.runtime.schedule import Look, PlantClock, PlantTime, Schedule
from controller_service.runtime.timer import Timer

_RETRY_WALL_S = 0.2
_SAVE_LEARNED_EVERY_WALL_S = 1.0


class LoopRunner:
    def __init__(self, launch: LoopLaunch, timer: Timer, send: Callable[[Message], None]) -> None:
        self._name = launch.config.name
        self._url = launch.plant_url
        self._login = launch.plant_credentials
        self._patience_wall_s = launch.patience_wall_s
        self._loop = Loop(launch.set_up(), launch.settings, launch.start, launch.active_alarms)
        self._timer = timer
        self._law_timer = LawTimer(launch.patience_wall_s, launch.mark_descriptor)
        self._send = send
        self._clock = PlantClock()
        self._cycles = self._missed = 0
        self._saved: Settings = launch.settings
        self._saved_at = time.monotonic()

    def apply(self, command: Command) -> None:
        refusal = None
        try:
            self._loop.command(command)
        except WrongModeError as error:
            # The plant went away since the station judged. Its revision is spent all the same.
            refusal = str(error)
            self._loop.command(command.model_copy(update={"outputs": {}}))
        self._saved = self._loop.settings()
        self._send(SettingsChanged(self._name, self._saved, refusal))

    async def run(self) -> None:
        while True:
            try:
                async with connect(
                    self._url, self._loop.setup, self._patience_wall_s, self._login
                ) as link:
                    await self._drive(link)
            except LinkError as error:
                record = self._loop.disconnect(str(error))
                self._report(record, time.monotonic(), Timing(None, self._cycles, self._missed))
            await self._timer.stand_by(self._name, _RETRY_WALL_S)

    async def _drive(self, link: Link) -> None:
        schedule = Schedule()
        while True:
            woke = time.monotonic()
            snapshot = await link.read(woke)
            plant_time = self._clock.read(woke, snapshot.time_s, snapshot.speed)
            look = Look(woke, plant_time.seconds, snapshot.run_id, snapshot.speed)
            record = lateness = cycle = None
            if schedule.is_due(look):
                record = await self._sample(link, snapshot, plant_time, woke)
                ended = time.monotonic()
                if (lateness := schedule.lateness_wall_s(look)) is not None:
                    cycle = ended - woke
                sample_time_s = self._loop.setup.designs[record.design].design.sample_time_s
                self._cycles += 1
                self._missed += schedule.sampled(look, sample_time_s, ended)
                self._save_changes(record)
            timing = Timing(schedule.period_wall_s, self._cycles, self._missed, lateness, cycle)
            self._report(record, woke, timing, snapshot.speed)
            await self._timer.sleep_until(self._name, schedule.next_look(time.monotonic()))

    async def _sample(
        self, link: Link, snapshot: Snapshot, plant_time: PlantTime, woke: float
    ) -> Record:
        readings = snapshot.readings
        if plant_time.is_stuck:
            readings = {name: reading.aged() for name, reading in readings.items()}
        view = PlantView(
            plant_time.seconds,
            readings,
            snapshot.applied,
            snapshot.run_id,
            snapshot.trip_reason,
            snapshot.watchdog_tripped,
        )
        with self._law_timer:
            record = self._loop.step(view)
        # A plant with no heartbeat cannot tell that a command is old, so we do not send one.
        if snapshot.speed > 0 and time.monotonic() - woke > REQUEST_TIMEOUT_WALL_S:
            return self._loop.disconnect("the sample took too long, and its outputs were dropped")
        answered_s = plant_time.seconds if snapshot.time_s is None else snapshot.time_s
        try:
            # Without a step there is no heartbeat either: the plant must not think it is served.
            if record.time_s is not None:
                await link.write(record.outputs if record.drives_plant else {}, answered_s)
        except WriteRefusedError as error:
            return self._loop.disconnect(str(error), is_write_refused=True)
        return record

    def _save_changes(self, record: Record) -> None:
        """Hand over a latched fault at once, and what the law has learned now and then."""
        now = time.monotonic()
        has_latched = record.actual_mode == "failsafe" and not self._saved.failsafe_reason
        is_first = self._cycles == 1  # it has carried out the commands of the loop's `Start`
        if has_latched or is_first or now - self._saved_at > _SAVE_LEARNED_EVERY_WALL_S:
            self._saved_at = now
            if (settings := self._loop.settings()) != self._saved:
                self._saved = settings
                self._send(SettingsChanged(self._name, settings))

    def _report(
        self, record: Record | None, woke: float, timing: Timing, speed: float | None = None
    ) -> None:
        self._send(Report(self._name, record, speed, timing, time.time(), woke))
