"""The real services over OPC UA, free-running against the wall clock."""

import asyncio
from collections.abc import Iterable

from controller_service.loop.record import Record
from reactor_core.errors import ReactorLoopError
from reactor_core.opcua import plant_tags as ids
from reactor_core.signals import TIME_TOLERANCE_S, Values
from reactorloop.bench.controller import BenchDesk, private_controller
from reactorloop.bench.emulator_process import private_emulator
from reactorloop.bench.plan import Plan, is_at_start
from reactorloop.bench.remote import Call, Look, Remote, calls_for, look_at
from reactorloop.bench.timeline import Timeline
from reactorloop.bench.trace import Trace, TraceRecorder

_LONGEST_SLEEP_WALL_S = 0.25


async def run_realtime(plan: Plan, speed: float) -> tuple[Trace, list[str]]:
    """The trace, and whatever kept the run from being what was asked for."""
    period_wall_s = max(map(plan.sample_time_s, plan.loop.designs)) / speed
    on_plant = Timeline(event for event in plan.events if event.parameters or event.fault)
    async with private_emulator(plan.plant.config, plan.scenario.rig) as (url, plant, folder):
        await plant.call(Call(ids.SET_SPEED, (speed,)), *calls_for(on_plant.due(0.0)))
        async with private_controller(plan, url, folder) as desk:
            run = _Run(plan, plant, desk, await look_at(plant, plan.plant.plant))
            await run.take(await desk.new_records())
            await plant.call(Call(ids.RESUME))
            try:
                async with asyncio.TaskGroup() as group:
                    playing = group.create_task(_play(on_plant, plant, speed))
                    while not run.has_ended:
                        await run.take(await desk.new_records(period_wall_s))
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

    def __init__(self, plan: Plan, plant: Remote, desk: BenchDesk, first: Look) -> None:
        self.recorder = TraceRecorder()
        self.has_ended = False
        self._plan, self._plant, self._desk, self._look = plan, plant, desk, first
        self._commands = Timeline(e for e in plan.events if e.command and not is_at_start(e))
        self._last_row_s = -1.0
        self._rows = self._late_looks = 0
        self._longest_lag_wall_s = 0.0
        self._outage: str | None = None

    async def take(self, records: Iterable[Record]) -> None:
        before, look = self._look, await look_at(self._plant, self._plan.plant.plant)
        self._look = look
        self._longest_lag_wall_s = max(self._longest_lag_wall_s, look.lag_wall_s)
        for record in records:
            time_s = look.time_s if record.time_s is None else record.time_s
            if time_s >= self._plan.scenario.file.duration_s - TIME_TOLERANCE_S:
                self.has_ended = True
                return
            if record.time_s is None:
                self._outage = self._outage or f"at {time_s:g} s, {record.reason}"
            next_s = time_s + self._plan.sample_time_s(record.design)
            if time_s > self._last_row_s:
                self.recorder.add(time_s, record, _truth_at(time_s, before, look), look.applied)
                self._last_row_s = time_s
                self._rows += 1
                self._late_looks += look.time_s > next_s
            for event in self._commands.due(next_s):
                await self._desk.carry_out(event)

    def warnings(self, speed: float) -> list[str]:
        troubles = []
        if missed := self._desk.timing.missed:
            troubles.append(f"the loop missed {missed} of {missed + self._rows} samples")
        if self._outage:
            troubles.append(f"the loop went offline ({self._outage})")
        shortest_s = min(map(self._plan.sample_time_s, self._plan.loop.designs))
        if self._longest_lag_wall_s * speed > shortest_s:
            troubles.append(f"the emulator lagged by up to {self._longest_lag_wall_s:.3g} wall s")
        if self._late_looks:
            troubles.append(f"the bench read the plant over a sample late {self._late_looks} times")
        return [f"speed {speed:g} was not kept: {'; '.join(troubles)}"] if troubles else []


def _truth_at(time_s: float, before: Look, after: Look) -> Values:
    """The bench looks just after each sample, so the sample lies between two of its looks."""
    span_s = after.time_s - before.time_s
    share = max(time_s - before.time_s, 0.0) / span_s if span_s else 1.0
    return {name: old + share * (after.true[name] - old) for name, old in before.true.items()}
