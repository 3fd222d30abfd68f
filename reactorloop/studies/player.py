"""A `Loop` that is told what a recorded one was told, and sees what it saw."""

import copy
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from controller_service.config import load_controller_config
from controller_service.designs.loading import load_design
from controller_service.law import AnyLaw, Sample
from controller_service.loop.commands import Command, accepted_setpoints, initial_settings, judge
from controller_service.loop.loop import Loop, Start
from controller_service.loop.modes import Mode
from controller_service.loop.record import Record, Scan
from controller_service.loop.setup import LoopSetup
from controller_service.rig import set_up_loop
from reactor_core.errors import located, require_known
from reactor_core.signals import TIME_TOLERANCE_S, Quality, Values
from reactorloop.bench.plan import LoopPlan
from reactorloop.design_choice import design_file
from reactorloop.studies.recording import Row

_FITTING_ROUNDS = 40
_AGREEMENT_SPANS = 1e-4
_LONGEST_GAP_SAMPLES = 50
"""After a longer gap in a recording, its controller is taken to have been restarted."""


@dataclass(frozen=True)
class Script:
    """What a recording's rows do not say."""

    setup: LoopSetup
    follows_designs: bool = False
    """Whether to run the design that each row names."""
    options: Mapping[str, bool] = field(default_factory=dict)
    plan: LoopPlan | None = None
    start_inputs: Values | None = None


def loop_of_rig(rig: Path, loop: str | None, designs: list[str]) -> LoopSetup:
    """Starting with the first of these designs; without any, with the loop's default."""
    loops = {config.name: config for config in load_controller_config(rig).loops}
    name = loop or next(iter(loops))
    require_known("loop", [name], loops)
    designs = designs or [loops[name].design]
    loaded = {design: load_design(design_file(design, rig)) for design in designs}
    with located(f"{rig / 'controller.toml'}: loop {name!r}"):
        return set_up_loop(loops[name].model_copy(update={"design": designs[0]}), rig, loaded)


def _is_up_to_the_design(row: Row) -> bool:
    """Else the outputs were the operator's, or the safe ones."""
    return row.mode in (Mode.AUTO, Mode.HOLD)


class Player:
    def __init__(self, script: Script, first: Row, warms_up: bool) -> None:
        self._script = script
        setup = _without_ramps(script.setup)
        self._setup = setup = _evenly_timed(setup) if first.is_evenly_timed else setup
        self._last: Row | None = None
        self._has_agreed = False
        """Whether the last answer was the recorded one. The plant followed no other."""
        plan = script.plan
        self._events = deque(plan.events if plan else ())
        self._is_scripted = plan is not None and not any(each.program for each in plan.events)
        # The reference filter sets out from here, as it did in the recorded loop.
        setpoints = {name: first.setpoints[name] for name in setup.setpoints}
        if plan:
            limited = {
                n: v for n, v in setpoints.items() if plan.setup.config.setpoints[n].rate_per_s
            }
            opening = Command(
                options=plan.settings.options, setpoints=plan.settings.setpoints | limited
            )
            start = plan.start
        else:
            opening = Command(options=dict(script.options), setpoints=setpoints)
            start = Start(estimates=None if warms_up else first.estimates)
        settings = judge(setup, initial_settings(setup), opening, is_connected=True)
        self._settings = settings
        """As the commands so far have left them."""
        commands = self._commands(first, can_move_outputs=True)
        self._loop = Loop(setup, settings, replace(start, commands=tuple(commands)))

    @property
    def sample_time_s(self) -> float:
        return self._loop.design.sample_time_s

    def play(self, row: Row) -> tuple[Record, bool]:
        """The loop's answer to a row, and whether that answer is the design's own."""
        last, self._last = self._last, row
        joins = last is None or self._is_break(last, row)
        if last is not None:
            if joins:
                self._loop.disconnect("the recording has a gap")
            for command in self._commands(row, can_move_outputs=not joins):
                self._loop.command(command)
        start_inputs, is_own = self._script.start_inputs, _is_up_to_the_design(row)
        applied: Values = row.outputs
        if not joins:
            applied = row.applied if self._has_agreed else {}
        elif last is None and start_inputs:
            applied = start_inputs
        elif is_own:
            applied, is_own = self._inputs_before(row), False
        record = self._loop.step(_scan(row, applied), row.is_sample)
        self._has_agreed = all(
            abs(record.outputs[name] - row.outputs[name]) <= _AGREEMENT_SPANS * signal.span
            for name, signal in self._setup.outputs.items()
        )
        return record, is_own

    def _is_break(self, last: Row, row: Row) -> bool:
        is_late = row.time_s - last.time_s > _LONGEST_GAP_SAMPLES * self.sample_time_s
        return is_late or row.follows_outage or row.run_id != last.run_id

    def _commands(self, row: Row, can_move_outputs: bool) -> list[Command]:
        commands: list[Command] = []

        def add(command: Command) -> None:
            self._settings = judge(self._setup, self._settings, command, is_connected=True)
            commands.append(command)

        while self._events and self._events[0].at_s <= row.time_s + TIME_TOLERANCE_S:
            if command := self._events.popleft().command:
                inner = {
                    n: v for n, v in command.setpoints.items() if n not in self._setup.setpoints
                }
                recorded: dict[str, object] = {"mode": None, "outputs": {}, "program": None}
                add(command.model_copy(update={**recorded, "setpoints": inner}))
        if self._script.follows_designs and row.design not in ("", self._settings.design):
            add(Command(design=row.design))
        if self._settings.mode != (mode := "auto" if _is_up_to_the_design(row) else "manual"):
            add(Command.model_validate({"mode": mode}))
        if moved := self._moved_setpoints(row):
            add(Command(setpoints=moved))
        if mode == "manual" and can_move_outputs:
            # With the mode, which releases a failsafe that the recorded loop did not have.
            commands.append(Command(mode="manual", outputs=row.outputs))
        return commands

    def _moved_setpoints(self, row: Row) -> dict[str, float]:
        """An inner set-point that is the operator's comes from a scenario without programs."""
        setup, settings = self._setup, self._settings
        names = setup.setpoints if self._is_scripted else accepted_setpoints(setup, settings)
        given = {name: value for name, value in row.setpoints.items() if name in names}
        return {
            name: value for name, value in given.items() if settings.setpoints.get(name) != value
        }

    def _inputs_before(self, row: Row) -> Values:
        """No row shows what the plant applied before it: find what leads to this row's outputs."""
        inputs = row.outputs
        for _ in range(_FITTING_ROUNDS):
            answer = self._trial_loop().step(_scan(row, inputs), row.is_sample).outputs
            if answer == row.outputs:
                break
            inputs = {
                name: signal.clip(inputs[name] + (row.outputs[name] - answer[name]))
                for name, signal in self._setup.outputs.items()
            }
        return inputs

    def _trial_loop(self) -> Loop:
        laws = [loaded.law for loaded in self._setup.designs.values()]
        constant = [self._setup, *laws, *(law.observer for law in laws)]
        return copy.deepcopy(self._loop, {id(part): part for part in constant})


def _scan(row: Row, applied: Values) -> Scan:
    """A hold in which every measurement is good was for a status tag, which no row shows."""
    is_good = all(reading.quality is Quality.GOOD for reading in row.readings.values())
    unreadable = ("status",) if row.mode is Mode.HOLD and is_good else ()
    return Scan(row.time_s, row.readings, applied, applied, row.run_id, unreadable=unreadable)


def _without_ramps(setup: LoopSetup) -> LoopSetup:
    """Recorded set-points have been through their checks, rate limits and tracking already."""
    setpoints = {
        name: config.model_copy(update={"rate_per_s": None, "track": False})
        for name, config in setup.config.setpoints.items()
    }
    config = setup.config.model_copy(update={"setpoints": setpoints})
    return replace(setup, config=config, check_setpoints=False)


def _evenly_timed(setup: LoopSetup) -> LoopSetup:
    def blind_to_time(law: AnyLaw) -> AnyLaw:
        class EvenlyTimed(type(law)):  # type: ignore[misc]
            def step(self, state: object, sample: Sample) -> object:
                return super().step(state, replace(sample, elapsed_s=None))

        return EvenlyTimed(law.design, law.gains, law.model)

    designs = {n: replace(each, law=blind_to_time(each.law)) for n, each in setup.designs.items()}
    return replace(setup, designs=designs)
