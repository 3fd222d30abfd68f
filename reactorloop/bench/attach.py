"""A run on somebody's emulator, under a foreign controller, seen from the plant's side alone."""

import asyncio
import contextlib
import math
from collections.abc import Iterable, Mapping

from reactor_core.errors import BadInputError, CheckFailedError, ReactorLoopError
from reactor_core.numerics.ramp import Ramp
from reactor_core.opcua import plant_tags as ids
from reactor_core.signals import TIME_TOLERANCE_S, Signal, by_name
from reactorloop.bench.attach_plan import AttachPlan
from reactorloop.bench.plant_side import Truth, calls_for, read_truth
from reactorloop.bench.timeline import Timeline
from reactorloop.bench.trace import Trace, TraceRecorder
from reactorloop.emulator.remote import Call, Remote, connect

_READ_EVERY_WALL_S = (0.01, 0.25)
"""Within these bounds, the bench reads once for each integration step of the model."""
_LONGEST_GAP_READS = 10
_FAREWELL_WALL_S = 2.0
_OUR_CONTROLLER = "(reactorloop controller)"
"""How its session shows among the emulator's writers."""


async def check_emulator(plan: AttachPlan, url: str) -> None:
    """Refuse another plant, or a controller out of reach. It changes nothing there."""
    plant = plan.plant
    folders = {
        "Measurements": plant.measurements,
        "Inputs": plant.inputs,
        "Sim.States": plant.states,
    }
    async with connect(url) as remote:
        for folder, signals in folders.items():
            theirs, ours = _listed((await remote.signals(folder)).values()), _listed(signals)
            if theirs != ours:
                raise BadInputError(
                    f"the emulator at {url} is not the plant of {plan.scenario.name}: "
                    f"under {folder} it has {theirs}, not {ours}"
                )
        _check_controller(plan, *await remote.values(ids.OWNER))


def _check_controller(plan: AttachPlan, writer: str | None) -> str | None:
    """Ours never reads `Sim.Setpoints`. Returns a warning if the run may go on all the same."""
    if not (writer or "").endswith(_OUR_CONTROLLER):
        return None
    cause = "reactorloop's own controller holds the inputs, and takes no set-points from the plant"
    if plan.moves_setpoints:
        raise BadInputError(
            f"{plan.scenario.path}: {cause}, so this scenario's would never reach it; leave out "
            "--plant-url, and the scenario starts an emulator and a controller of its own"
        )
    assumed = ", ".join(f"{name} = {value:g}" for name, value in plan.setpoints.items())
    return f"{cause}: it keeps its operator's, and errors are measured from {assumed}"


def _listed(signals: Iterable[Signal]) -> str:
    return ", ".join(sorted(f"{signal.name} ({signal.unit})" for signal in signals))


async def run_attached(plan: AttachPlan, url: str, speed: float | None) -> tuple[Trace, list[str]]:
    """The trace, and what the user should know of the run. None keeps the emulator's speed."""
    async with connect(url) as remote:
        run = _Run(plan, remote)
        try:
            await run.begin(speed)
            while await run.go_on():
                pass
        except BaseException:
            # The emulator outlives the bench, so even Ctrl-C must not leave it with our faults.
            with contextlib.suppress(ReactorLoopError, TimeoutError):
                await asyncio.wait_for(remote.call(Call(ids.CLEAR_FAULTS)), _FAREWELL_WALL_S)
            raise
        await remote.call(Call(ids.CLEAR_FAULTS))
    if not run.was_driven:
        raise CheckFailedError(
            f"no controller wrote the inputs of the emulator at {url}, so there is nothing to judge"
        )
    return run.recorder.finish(plan.scenario.file.duration_s), list(run.warnings.values())


class _Run:
    def __init__(self, plan: AttachPlan, remote: Remote) -> None:
        self.recorder = TraceRecorder()
        self.was_driven = False
        self.warnings: dict[str, str] = {}
        """The first of each kind."""
        self._plan, self._remote = plan, remote
        self._timeline = Timeline(plan.events)
        self._ramps = {name: Ramp(0.0, 0.0, v, v) for name, v in plan.setpoints.items()}
        self._published: dict[str, float] = {}
        self._measured = {name: ids.measurement(name) for name in by_name(plan.plant.measurements)}
        self._commands = {name: ids.command(name) for name in by_name(plan.plant.inputs)}
        self._last: Truth

    async def begin(self, speed: float | None) -> None:
        await self._remote.call(Call(ids.PAUSE))
        try:
            # Set-points first, so that the controller finds them with the new run.
            await self._publish(0.0)
            await self._remote.call(Call(ids.START, (self._plan.start.model_dump_json(),)))
            if speed is not None:
                await self._remote.call(Call(ids.SET_SPEED, (speed,)))
            self._last = await self._read()
            await self._take(self._last)
        finally:
            await self._remote.call(Call(ids.RESUME))

    async def go_on(self) -> bool:
        """Wait for the next read and take it. False once the run has ended."""
        last, speed = self._last, self._last.others[ids.SPEED]
        duration_s = self._plan.scenario.file.duration_s
        shortest, longest = _READ_EVERY_WALL_S
        period_wall_s = wait_wall_s = shortest
        if speed:
            period_wall_s = min(max(self._plan.plant.max_step_s / speed, shortest), longest)
            to_go_s = min(self._timeline.next_s, duration_s) - last.time_s
            wait_wall_s = min(period_wall_s, to_go_s / speed)
        await asyncio.sleep(wait_wall_s)
        truth = self._last = await self._read()
        self._note_troubles(last, truth, speed * period_wall_s * _LONGEST_GAP_READS or math.inf)
        if truth.time_s >= duration_s - TIME_TOLERANCE_S:
            return False
        if truth.time_s > last.time_s:
            await self._take(truth)
        return True

    async def _read(self) -> Truth:
        status = (ids.RUN_ID, ids.SPEED, ids.TRIP_REASON, ids.WATCHDOG_TRIPPED)
        writers = (ids.OWNER, ids.LAST_WRITER)
        others = [*status, *writers, *self._measured.values(), *self._commands.values()]
        return await read_truth(self._remote, self._plan.plant, others)

    async def _take(self, truth: Truth) -> None:
        events = self._timeline.due(truth.time_s)
        for event in events:
            for name, target in event.setpoints.items():
                origin = self._ramps[name].at(truth.time_s)
                self._ramps[name] = Ramp(truth.time_s, event.ramp_s, origin, target)
        await self._remote.call(*calls_for(events))
        await self._publish(truth.time_s)
        self.recorder.add_row(
            truth.time_s,
            "unknown",
            sp=self._published,
            pv=_numbers(truth, self._measured),
            true=truth.true,
            out=_numbers(truth, self._commands),
            applied=truth.applied,
        )

    async def _publish(self, time_s: float) -> None:
        setpoints = {name: ramp.at(time_s) for name, ramp in self._ramps.items()}
        if setpoints != self._published:
            await self._remote.write({ids.setpoint(n): value for n, value in setpoints.items()})
            self._published = setpoints

    def _note_troubles(self, last: Truth, truth: Truth, longest_gap_s: float) -> None:
        if truth.others[ids.RUN_ID] != last.others[ids.RUN_ID]:
            raise CheckFailedError(f"the emulator was reset during the run, at {last.time_s:g} s")
        writer = (
            truth.others[ids.OWNER] or truth.others[ids.LAST_WRITER]
        )  # it may send no heartbeat
        if warning := _check_controller(self._plan, writer):
            self.warnings.setdefault("controller", warning)
        by = f"by {truth.time_s:g} s"
        if reason := truth.others[ids.TRIP_REASON]:
            self.warnings.setdefault("trip", f"the plant tripped {by}: {reason}")
        if truth.others[ids.WATCHDOG_TRIPPED]:
            self.warnings.setdefault("watchdog", f"the watchdog tripped {by}")
        self.was_driven = bool(truth.others[ids.LAST_WRITER])
        if truth.lag_wall_s > _READ_EVERY_WALL_S[1]:
            self.warnings.setdefault("lag", f"the speed was not kept: the emulator lagged {by}")
        if (gap_s := truth.time_s - last.time_s) > longest_gap_s:
            self.warnings.setdefault("gap", f"the bench saw nothing of the {gap_s:.3g} s {by}")


def _numbers(truth: Truth, tags: Mapping[str, str]) -> dict[str, float]:
    values = {name: truth.others[tag] for name, tag in tags.items()}
    return {name: math.nan if value is None else value for name, value in values.items()}
