"""A run on the real services over OPC UA: in lockstep, or free against the wall clock."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Mapping
from dataclasses import replace

from controller_service.loop.commands import WrongModeError
from controller_service.loop.record import Record
from controller_service.runtime.messages import (
    LoopLaunch,
    Message,
    News,
    Report,
    SettingsChanged,
)
from controller_service.station.proxy import LoopProxy
from controller_service.station.store import SettingsStore
from controller_service.station.supervisor import Supervisor
from reactor_core.errors import CheckFailedError, ReactorLoopError
from reactor_core.opcua import plant_tags as ids
from reactor_core.signals import TIME_TOLERANCE_S, Values
from reactor_core.system.processes import Child
from reactorloop.bench.plan import LoopPlan, Plan
from reactorloop.bench.plant_side import Truth, calls_for, read_truth
from reactorloop.bench.scenario import Event, refused
from reactorloop.bench.timeline import SampleClock, Timeline, next_sample
from reactorloop.bench.trace import Trace, TraceRecorder
from reactorloop.emulator.private import PrivateEmulator, private_emulator
from reactorloop.emulator.remote import ANSWER_TIMEOUT_WALL_S, Call, Remote

_LONGEST_SLEEP_WALL_S = 0.25


class RecordingProxy(LoopProxy):
    """Keeps every record, where an operator's proxy shows the last."""

    def __init__(
        self,
        plan: LoopPlan,
        url: str,
        store: SettingsStore,
        extra_timeout_wall_s: float,
        news: asyncio.Event,
    ) -> None:
        # The rig may map the tags of a real plant; this run is on the emulator.
        setup = replace(plan.setup, config=plan.setup.config.model_copy(update={"tags": None}))
        super().__init__(setup, plan.settings, url, store, plan.start)
        self.unread: list[Record] = []
        self.confirmed = SettingsChanged(self.name, plan.settings)
        self.ended: str | None = None
        self._extra_timeout_wall_s = extra_timeout_wall_s
        self._is_online = False
        self._news = news

    @property
    def is_connected(self) -> bool:
        """By the last record, however long a busy machine has taken over it."""
        return self._is_online

    def attach(self, forward: Callable[[Message], None]) -> LoopLaunch:
        return replace(super().attach(forward), extra_timeout_wall_s=self._extra_timeout_wall_s)

    def detach(self, reason: str) -> None:
        super().detach(reason)
        self.end(reason)

    def end(self, reason: str) -> None:
        self.ended = reason
        self._news.set()

    def receive(self, message: News) -> None:
        super().receive(message)
        if isinstance(message, SettingsChanged):
            self.confirmed = message
        elif isinstance(message, Report) and message.record is not None:
            # Offline records repeat while the loop connects; only one that ends a run is news.
            if message.record.is_sample and (self._is_online or message.record.time_s is not None):
                self.unread.append(message.record)
            self._is_online = message.record.time_s is not None
        self._news.set()


class PrivateController:
    """The loops of one run, as the bench hears and commands them."""

    def __init__(
        self, plan: Plan, url: str, store: SettingsStore, extra_timeout_wall_s: float
    ) -> None:
        self._news = asyncio.Event()
        self.proxies = {
            name: RecordingProxy(loop, url, store, extra_timeout_wall_s, self._news)
            for name, loop in plan.loops.items()
        }

    async def end_with(self, emulator: Child) -> None:
        """A loop that has not yet had a sample would go on trying to connect."""
        status = await emulator.wait()
        for proxy in self.proxies.values():
            proxy.end(f"the emulator ended ({status})")

    async def new_records(
        self, awaited: Collection[str] = (), due_in_wall_s: float = 0.0
    ) -> dict[str, list[Record]]:
        """By loop. It waits until there is one, and one of each loop that is `awaited`."""

        def have_come() -> bool:
            heard = {name for name, proxy in self.proxies.items() if proxy.unread}
            return bool(heard) and heard.issuperset(awaited)

        await self._until(have_come, due_in_wall_s)
        records = {}
        for name, proxy in self.proxies.items():
            if proxy.unread:
                records[name], proxy.unread = proxy.unread, []
        return records

    async def carry_out(self, loop: str, event: Event) -> None:
        """The controller's part of an event. The control process has it when this returns."""
        if (command := event.command) is None:
            return
        proxy = self.proxies[loop]
        try:
            await proxy.submit(command)
        except WrongModeError as error:
            raise refused(event, error) from None
        await self._until(lambda: proxy.confirmed.settings.revision >= proxy.settings.revision)
        if proxy.confirmed.refusal:
            raise refused(event, proxy.confirmed.refusal)

    async def _until(self, condition: Callable[[], bool], due_in_wall_s: float = 0.0) -> None:
        proxies = self.proxies.values()
        try:
            async with asyncio.timeout(due_in_wall_s + ANSWER_TIMEOUT_WALL_S):
                while not (ended := _first(proxy.ended for proxy in proxies)) and not condition():
                    self._news.clear()
                    await self._news.wait()
        except TimeoutError:
            reason = _first(proxy.record.reason for proxy in proxies)
            ended = f"no sample for {ANSWER_TIMEOUT_WALL_S:g} wall seconds: {reason}"
        if ended:
            raise CheckFailedError(ended)


def _first(reasons: Iterable[str | None]) -> str | None:
    return next(filter(None, reasons), None)


@contextlib.asynccontextmanager
async def private_controller(
    plan: Plan, emulator: PrivateEmulator, extra_timeout_wall_s: float = 0.0
) -> AsyncIterator[PrivateController]:
    with contextlib.closing(SettingsStore(emulator.folder)) as store:
        controller = PrivateController(plan, emulator.url, store, extra_timeout_wall_s)
        supervisor = asyncio.create_task(Supervisor(controller.proxies, extra_timeout_wall_s).run())
        watch = asyncio.create_task(controller.end_with(emulator.process))
        try:
            yield controller
        finally:
            watch.cancel()
            supervisor.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await supervisor


async def run_lockstep(plan: Plan) -> dict[str, Trace]:
    """Each loop's trace, by its name."""
    on_plant, duration_s = Timeline(plan.plant_events), plan.scenario.file.duration_s
    commands = {name: Timeline(loop.later_events) for name, loop in plan.loops.items()}
    clocks = {name: SampleClock() for name in plan.loops}
    recorders = {name: TraceRecorder() for name in plan.loops}
    async with private_emulator(plan.plant.config, plan.scenario.rig) as emulator:
        plant = emulator.remote
        await plant.call(*calls_for(on_plant.due(0.0)))
        # More patient than we are, so that it is never the controller that gives up.
        async with private_controller(plan, emulator, 2 * ANSWER_TIMEOUT_WALL_S) as controller:
            time_s, due = next_sample(clocks)
            while True:
                heard = await controller.new_records(due)
                truth = await read_truth(plant, plan.plant.plant)
                for name, records in heard.items():
                    record = _the_sample(records, clocks[name].time_s)
                    recorders[name].add(time_s, record, truth.true, truth.applied)
                    clocks[name].tick(plan.loops[name].sample_times_s[record.design])
                last_s, (time_s, due) = time_s, next_sample(clocks)
                if time_s >= duration_s - TIME_TOLERANCE_S:
                    return {name: each.finish(duration_s) for name, each in recorders.items()}
                for name in due:
                    for event in commands[name].due(time_s):
                        await controller.carry_out(name, event)
                # One request, or the controller could take its sample between step and events.
                step = Call(ids.STEP, (time_s - last_s,))
                await plant.call(step, *calls_for(on_plant.due(time_s)))


def _the_sample(records: list[Record], time_s: float) -> Record:
    """Anything but one sample at this time means that the run has left the offline one."""
    for record in records:
        if record.time_s is None:
            raise CheckFailedError(f"lockstep was lost at {time_s:g} s: {record.reason}")
    times = [record.time_s or 0.0 for record in records]
    if len(times) > 1 or abs(times[0] - time_s) > TIME_TOLERANCE_S:
        raise CheckFailedError(f"lockstep was lost at {time_s:g} s: the loop sampled at {times}")
    return records[0]


async def run_realtime(plan: Plan, speed: float) -> tuple[dict[str, Trace], list[str]]:
    """Each loop's trace, and whatever kept the run from being what was asked for."""
    longest_s = max(max(loop.sample_times_s.values()) for loop in plan.loops.values())
    on_plant = Timeline(plan.plant_events)
    async with private_emulator(plan.plant.config, plan.scenario.rig) as emulator:
        plant = emulator.remote
        await plant.call(Call(ids.SET_SPEED, (speed,)), *calls_for(on_plant.due(0.0)))
        async with private_controller(plan, emulator) as controller:
            run = _Run(plan, plant, controller, await read_truth(plant, plan.plant.plant))
            await run.take(await controller.new_records(plan.loops))
            await plant.call(Call(ids.RESUME))
            try:
                async with asyncio.TaskGroup() as group:
                    playing = group.create_task(_play(on_plant, plant, speed))
                    while not run.has_ended:
                        await run.take(await controller.new_records((), longest_s / speed))
                    playing.cancel()
            except* ReactorLoopError as errors:
                raise errors.exceptions[0] from None
            return run.traces(), run.warnings(speed)


async def _play(timeline: Timeline, plant: Remote, speed: float) -> None:
    """Events on the plant wait for their time, not for a sample."""
    while True:
        (time_s,) = await plant.values(ids.TIME)
        await plant.call(*calls_for(timeline.due(time_s)))
        await asyncio.sleep(min((timeline.next_s - time_s) / speed, _LONGEST_SLEEP_WALL_S))


class _Run:
    """Joins each record with the plant's side of it, and passes on commands as they come due."""

    def __init__(
        self, plan: Plan, plant: Remote, controller: PrivateController, first: Truth
    ) -> None:
        self.has_ended = False
        self._plan, self._plant, self._controller, self._truth = plan, plant, controller, first
        self._recorders = {name: TraceRecorder() for name in plan.loops}
        self._commands = {name: Timeline(loop.later_events) for name, loop in plan.loops.items()}
        self._last_row_s = dict.fromkeys(plan.loops, -1.0)
        self._rows = self._late_reads = 0
        self._longest_lag_wall_s = 0.0
        self._outage: str | None = None

    async def take(self, heard: Mapping[str, Iterable[Record]]) -> None:
        before, truth = self._truth, await read_truth(self._plant, self._plan.plant.plant)
        self._truth = truth
        self._longest_lag_wall_s = max(self._longest_lag_wall_s, truth.lag_wall_s)
        for loop, records in heard.items():
            for record in records:
                await self._take_one(loop, record, before, truth)

    async def _take_one(self, loop: str, record: Record, before: Truth, truth: Truth) -> None:
        time_s = truth.time_s if record.time_s is None else record.time_s
        if time_s >= self._plan.scenario.file.duration_s - TIME_TOLERANCE_S:
            self.has_ended = True
            return
        if record.time_s is None:
            self._outage = self._outage or f"at {time_s:g} s, {record.reason}"
        next_s = time_s + self._plan.loops[loop].sample_times_s[record.design]
        if time_s > self._last_row_s[loop]:
            true = _truth_at(time_s, before, truth)
            self._recorders[loop].add(time_s, record, true, truth.applied)
            self._last_row_s[loop] = time_s
            self._rows += 1
            self._late_reads += truth.time_s > next_s
        for event in self._commands[loop].due(next_s):
            await self._controller.carry_out(loop, event)

    def traces(self) -> dict[str, Trace]:
        duration_s = self._plan.scenario.file.duration_s
        return {name: recorder.finish(duration_s) for name, recorder in self._recorders.items()}

    def warnings(self, speed: float) -> list[str]:
        troubles, loops = [], self._plan.loops.values()
        subject = "the loop" if len(loops) == 1 else "the loops"
        if missed := sum(proxy.timing.missed for proxy in self._controller.proxies.values()):
            troubles.append(f"{subject} missed {missed} of {missed + self._rows} samples")
        if self._outage:
            troubles.append(f"{subject} went offline ({self._outage})")
        shortest_s = min(min(loop.sample_times_s.values()) for loop in loops)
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
