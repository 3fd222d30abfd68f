"""A run on the real services over OPC UA: in lockstep, or free against the wall clock."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Iterable
from dataclasses import replace
from pathlib import Path

from controller_service.loop.commands import WrongModeError
from controller_service.loop.record import Record
from controller_service.runtime.messages import LoopLaunch, Message, Report, SettingsChanged
from controller_service.station.proxy import LoopProxy
from controller_service.station.store import SettingsStore
from controller_service.station.supervisor import Supervisor
from reactor_core.errors import CheckFailedError, ReactorLoopError
from reactor_core.opcua import plant_tags as ids
from reactor_core.signals import TIME_TOLERANCE_S, Values
from reactorloop.bench.plan import Plan, is_at_start
from reactorloop.bench.plant_side import Truth, calls_for, read_truth
from reactorloop.bench.scenario import Event, refused
from reactorloop.bench.timeline import SampleClock, Timeline
from reactorloop.bench.trace import Trace, TraceRecorder
from reactorloop.emulator.private import private_emulator
from reactorloop.emulator.remote import ANSWER_TIMEOUT_WALL_S, Call, Remote

_LONGEST_SLEEP_WALL_S = 0.25


class RecordingProxy(LoopProxy):
    """Keeps every record, where an operator's proxy shows the last."""

    def __init__(
        self, plan: Plan, url: str, store: SettingsStore, extra_timeout_wall_s: float
    ) -> None:
        # The rig may map the tags of a real plant; this run is on the emulator.
        setup = replace(plan.loop, config=plan.loop.config.model_copy(update={"tags": None}))
        super().__init__(setup, plan.settings, url, store, plan.start)
        self._extra_timeout_wall_s = extra_timeout_wall_s
        self._unread: list[Record] = []
        self._is_online = False
        self._confirmed = SettingsChanged(self.name, plan.settings)
        self._ended: str | None = None
        self._news = asyncio.Event()

    @property
    def is_connected(self) -> bool:
        """By the last record, however long a busy machine has taken over it."""
        return self._is_online

    def attach(self, forward: Callable[[Message], None]) -> LoopLaunch:
        return replace(super().attach(forward), extra_timeout_wall_s=self._extra_timeout_wall_s)

    def detach(self, reason: str) -> None:
        super().detach(reason)
        self._ended = reason
        self._news.set()

    def receive(self, message: Report | SettingsChanged) -> None:
        super().receive(message)
        if isinstance(message, SettingsChanged):
            self._confirmed = message
        elif message.record is not None:
            # Offline records repeat while the loop connects; only one that ends a run is news.
            if message.record.is_sample and (self._is_online or message.record.time_s is not None):
                self._unread.append(message.record)
            self._is_online = message.record.time_s is not None
        self._news.set()

    async def new_records(self, due_in_wall_s: float = 0.0) -> list[Record]:
        """Wait for one or more."""
        await self._until(lambda: bool(self._unread), due_in_wall_s)
        records, self._unread = self._unread, []
        return records

    async def carry_out(self, event: Event) -> None:
        """The controller's part of an event. The control process has it when this returns."""
        if (command := event.command) is None:
            return
        try:
            await self.submit(command)
        except WrongModeError as error:
            raise refused(event, error) from None
        await self._until(lambda: self._confirmed.settings.revision >= self.settings.revision)
        if self._confirmed.refusal:
            raise refused(event, self._confirmed.refusal)

    async def _until(self, condition: Callable[[], bool], due_in_wall_s: float = 0.0) -> None:
        try:
            async with asyncio.timeout(due_in_wall_s + ANSWER_TIMEOUT_WALL_S):
                while not (self._ended or condition()):
                    self._news.clear()
                    await self._news.wait()
        except TimeoutError:
            self._ended = (
                f"no sample for {ANSWER_TIMEOUT_WALL_S:g} wall seconds: {self.record.reason}"
            )
        if self._ended:
            raise CheckFailedError(self._ended)


@contextlib.asynccontextmanager
async def private_controller(
    plan: Plan, plant_url: str, data_dir: Path, extra_timeout_wall_s: float = 0.0
) -> AsyncIterator[RecordingProxy]:
    with contextlib.closing(SettingsStore(data_dir)) as store:
        proxy = RecordingProxy(plan, plant_url, store, extra_timeout_wall_s)
        supervisor = asyncio.create_task(
            Supervisor({proxy.name: proxy}, extra_timeout_wall_s).run()
        )
        try:
            yield proxy
        finally:
            supervisor.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await supervisor


async def run_lockstep(plan: Plan) -> Trace:
    clock, recorder, timeline = SampleClock(), TraceRecorder(), Timeline(plan.events)
    duration_s = plan.scenario.file.duration_s
    async with private_emulator(plan.plant.config, plan.scenario.rig) as (url, plant, folder):
        await plant.call(*calls_for(timeline.due(0.0)))
        # More patient than we are, so that it is never the controller that gives up.
        async with private_controller(plan, url, folder, 2 * ANSWER_TIMEOUT_WALL_S) as proxy:
            while True:
                time_s = clock.time_s
                record = _the_sample(await proxy.new_records(), time_s)
                truth = await read_truth(plant, plan.plant.plant)
                recorder.add(time_s, record, truth.true, truth.applied)
                next_s = clock.tick(plan.sample_time_s(record.design))
                if next_s >= duration_s - TIME_TOLERANCE_S:
                    return recorder.finish(duration_s)
                events = timeline.due(next_s)
                for event in events:
                    await proxy.carry_out(event)
                # One request, or the controller could take its sample between step and events.
                await plant.call(Call(ids.STEP, (next_s - time_s,)), *calls_for(events))


def _the_sample(records: list[Record], time_s: float) -> Record:
    """Anything but one sample at this time means that the run has left the offline one."""
    for record in records:
        if record.time_s is None:
            raise CheckFailedError(f"lockstep was lost at {time_s:g} s: {record.reason}")
    times = [record.time_s or 0.0 for record in records]
    if len(times) > 1 or abs(times[0] - time_s) > TIME_TOLERANCE_S:
        raise CheckFailedError(f"lockstep was lost at {time_s:g} s: the loop sampled at {times}")
    return records[0]


async def run_realtime(plan: Plan, speed: float) -> tuple[Trace, list[str]]:
    """The trace, and whatever kept the run from being what was asked for."""
    period_wall_s = max(map(plan.sample_time_s, plan.loop.designs)) / speed
    on_plant = Timeline(event for event in plan.events if event.parameters or event.fault)
    async with private_emulator(plan.plant.config, plan.scenario.rig) as (url, plant, folder):
        await plant.call(Call(ids.SET_SPEED, (speed,)), *calls_for(on_plant.due(0.0)))
        async with private_controller(plan, url, folder) as proxy:
            run = _Run(plan, plant, proxy, await read_truth(plant, plan.plant.plant))
            await run.take(await proxy.new_records())
            await plant.call(Call(ids.RESUME))
            try:
                async with asyncio.TaskGroup() as group:
                    playing = group.create_task(_play(on_plant, plant, speed))
                    while not run.has_ended:
                        await run.take(await proxy.new_records(period_wall_s))
                    playing.cancel()
            except* ReactorLoopError as errors:
                raise errors.exceptions[0] from None
            return run.recorder.finish(plan.scenario.file.duration_s), run.warnings(speed)


async def _play(timeline: Timeline, plant: Remote, speed: float) -> None:
    """Events on the plant wait for their time, not for a sample."""
    while True:
        (time_s,) = await plant.values(ids.TIME)
        await plant.call(*calls_for(timeline.due(time_s)))
        await asyncio.sleep(min((timeline.next_s - time_s) / speed, _LONGEST_SLEEP_WALL_S))


class _Run:
    """Joins each record with the plant's side of it, and passes on commands as they come due."""

    def __init__(self, plan: Plan, plant: Remote, proxy: RecordingProxy, first: Truth) -> None:
        self.recorder = TraceRecorder()
        self.has_ended = False
        self._plan, self._plant, self._proxy, self._truth = plan, plant, proxy, first
        self._commands = Timeline(e for e in plan.events if e.command and not is_at_start(e))
        self._last_row_s = -1.0
        self._rows = self._late_reads = 0
        self._longest_lag_wall_s = 0.0
        self._outage: str | None = None

    async def take(self, records: Iterable[Record]) -> None:
        before, truth = self._truth, await read_truth(self._plant, self._plan.plant.plant)
        self._truth = truth
        self._longest_lag_wall_s = max(self._longest_lag_wall_s, truth.lag_wall_s)
        for record in records:
            time_s = truth.time_s if record.time_s is None else record.time_s
            if time_s >= self._plan.scenario.file.duration_s - TIME_TOLERANCE_S:
                self.has_ended = True
                return
            if record.time_s is None:
                self._outage = self._outage or f"at {time_s:g} s, {record.reason}"
            next_s = time_s + self._plan.sample_time_s(record.design)
            if time_s > self._last_row_s:
                self.recorder.add(time_s, record, _truth_at(time_s, before, truth), truth.applied)
                self._last_row_s = time_s
                self._rows += 1
                self._late_reads += truth.time_s > next_s
            for event in self._commands.due(next_s):
                await self._proxy.carry_out(event)

    def warnings(self, speed: float) -> list[str]:
        troubles = []
        if missed := self._proxy.timing.missed:
            troubles.append(f"the loop missed {missed} of {missed + self._rows} samples")
        if self._outage:
            troubles.append(f"the loop went offline ({self._outage})")
        shortest_s = min(map(self._plan.sample_time_s, self._plan.loop.designs))
        if self._longest_lag_wall_s * speed > shortest_s:
            troubles.append(f"the emulator lagged by up to {self._longest_lag_wall_s:.3g} wall s")
        if self._late_reads:
            troubles.append(f"the bench read the plant over a sample late {self._late_reads} times")
        return [f"speed {speed:g} was not kept: {'; '.join(troubles)}"] if troubles else []


def _truth_at(time_s: float, before: Truth, after: Truth) -> Values:
    """The bench reads just after each sample, so the sample lies between two of its reads."""
    span_s = after.time_s - before.time_s
    share = max(time_s - before.time_s, 0.0) / span_s if span_s else 1.0
    return {name: old + share * (after.true[name] - old) for name, old in before.true.items()}
