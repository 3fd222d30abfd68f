"""One fault after another on a live rig, each followed by every check."""

import asyncio
import bisect
import contextlib
import sqlite3
import time
from dataclasses import dataclass, field
from random import Random

from reactor_core.opcua import plant_tags
from tests.chaos.evidence import Evidence
from tests.chaos.faults import KINDS
from tests.chaos.operating import Operator
from tests.chaos.stage import SABOTAGED, GaveUpError, Stage, until

COMEBACK_WALL_S = 2.0
FAULT_WALL_S = (0.2, 3.5)
"""From well under to well over the watchdog's time."""
UPSETS = {"exothermic": ("Trf", 4.0)}
"""A parameter and its rise during half the faults. Left alone, this one starts a runaway."""
_CONTEXT_WALL_S = 3.0
_PEAKS_AFTER_WALL_S = 3.0


@dataclass
class Outcome:
    rig: str
    kind: str
    violations: list[str] = field(default_factory=list)
    mode: str = "unknown"
    """The actual mode that the loop came back in."""
    comeback_wall_s: float = 0.0
    largest_jump: float = 0.0
    peaks: dict[str, float] = field(default_factory=dict)
    commands: int = 0


class Campaign:
    def __init__(self, stage, rig, seed, comeback_wall_s):
        self._stage, self._rig = stage, rig
        self._limit_wall_s = comeback_wall_s
        self._random = Random(f"{seed} {rig}")
        self._operator = Operator(stage, Random(f"{seed} {rig} operator"))
        self._restarts_s = []

    async def inject(self, name, wall_s=None):
        """If a wait gives up, that is the outcome's last violation, and the stage is spoilt."""
        outcome, answered = Outcome(self._rig, name), self._operator.answered
        began_at = time.monotonic()
        try:
            await self._episode(KINDS[name], wall_s, outcome)
        except GaveUpError as error:
            outcome.violations.append(f"{error}; the state is {self._stage.state}")
        evidence = self._evidence(began_at)
        outcome.violations += evidence.violations()
        outcome.largest_jump, outcome.peaks = max(evidence.jumps(), default=0), evidence.peaks()
        outcome.commands = self._operator.answered - answered
        return outcome

    async def _episode(self, kind, wall_s, outcome):
        stage, random, violations = self._stage, self._random, outcome.violations
        mode = await self._prepare(kind)
        stop = asyncio.Event()
        operating = asyncio.create_task(self._operator.keep_busy(stop))
        try:
            await asyncio.sleep(random.uniform(0.2, 0.8))
            began_at = time.monotonic()
            await kind.inject(stage, random, wall_s or random.uniform(*FAULT_WALL_S))
            outcome.mode, outcome.comeback_wall_s = await self._comeback()
        finally:
            stop.set()
            await operating

        evidence = self._evidence(began_at)
        async with stage.plant_nodes() as node:
            is_tripped = await node(plant_tags.TRIP).read_value()
            is_waiting = await node(plant_tags.WATCHDOG_TRIPPED).read_value()
        may_resume = stage.loop_setup.config.resume_after_watchdog
        must_wait = not may_resume and (is_waiting or evidence.saw_a_trip())
        expected = "failsafe" if kind.latches or must_wait or is_tripped else mode
        if (actual := stage.state["actual_mode"]) != expected:
            violations.append(f"wrong mode: {actual} ({stage.state['reason']}), not {expected}")
        if outcome.comeback_wall_s > self._limit_wall_s:
            violations.append(f"late: back after {outcome.comeback_wall_s:.2f} s")
        if kind.is_harmless and (gap := evidence.longest_gap_wall_s()) > evidence.watchdog_wall_s:
            violations.append(f"interrupted: no command for {gap:.2f} s")
        if is_tripped:
            outcome.mode = "process trip"
            await asyncio.sleep(_PEAKS_AFTER_WALL_S)
            await self._renew_plant()
        if stage.state["actual_mode"] != mode:
            await self._request(mode)
        violations += [f"lost: {loss}" async for loss in self._operator.losses()]
        violations += [f"orphan: {process}" for process in stage.orphans()]

    async def _prepare(self, kind):
        """Choose a design, a mode and an upset, and return the mode."""
        stage, random = self._stage, self._random
        design = random.choice(sorted(stage.loop_setup.designs))
        mode = random.choices(["auto", "manual"], [4, 1])[0]
        is_upset = random.random() < 0.5
        if kind.needs_saboteur:
            design, mode = SABOTAGED, "auto"
        if self._is_far_off():  # a quenched reactor is in no danger, and so would prove nothing
            await self._renew_plant()
        await self._operator.put("design", design)
        await self._request(mode)
        if self._rig in UPSETS:
            name, rise = UPSETS[self._rig]
            value = getattr(stage.plant_setup.plant, name) + rise * is_upset
            async with stage.plant_nodes() as node:
                await node(plant_tags.parameter(name)).write_value(value)
        return mode

    async def _request(self, mode):
        stage, before = self._stage, self._stage.state
        await self._operator.put("mode", mode)
        await self._comeback()
        await until(
            lambda: (stage.state["actual_mode"], stage.state["reason"]) == (mode, None),
            f"the mode {mode}",
        )
        if before["actual_mode"] == "failsafe":
            self._restarts_s.append(await stage.first_sample_s(mode, after=before))

    async def _comeback(self):
        """The mode, and the time until REST shows a sample that was taken and answered from now."""
        stage, now, first = self._stage, time.monotonic(), len(self._stage.proxy.writes)

        def is_back():
            answered = [w.heartbeat_s for w in stage.proxy.writes[first:] if w.accepted_at]
            return stage.state["time_s"] in answered

        await until(is_back, "the loop to come back")
        return stage.state["actual_mode"], time.monotonic() - now

    async def _renew_plant(self):
        await asyncio.to_thread(self._stage.live.plant.stop)
        await self._stage.start_plant()
        await self._comeback()

    def _is_far_off(self):
        state, ranges = self._stage.state, self._stage.loop_setup.setpoints
        return any(
            abs(state["measurements"][name]["value"] - state["setpoints"][name]) > signal.span / 3
            for name, signal in ranges.items()
        )

    def _evidence(self, since):
        stage, start = self._stage, since - _CONTEXT_WALL_S

        def recent(items, key):
            return items[bisect.bisect(items, start, key=key) :]

        return Evidence(
            self._rig,
            stage.plant_setup,
            recent(stage.read_steps(), lambda step: step.at),
            recent(stage.proxy.writes, lambda write: write.sent_at),
            recent(stage.proxy.reads_answered_at, float),
            recent(stage.statuses, lambda status: status.answered_at),
            self._restarts_s,
            since,
        )


@contextlib.asynccontextmanager
async def campaign_on(rig, folder, seed, has_watchdog=True, comeback_wall_s=COMEBACK_WALL_S):
    async with Stage(folder, rig, has_watchdog).running() as stage:
        yield Campaign(stage, rig, seed, comeback_wall_s)
    for name in ("history.sqlite", "state.sqlite"):
        with contextlib.closing(sqlite3.connect(stage.live.data_dir / name)) as database:
            assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
