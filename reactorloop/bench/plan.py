"""A scenario joined with its rig and checked from end to end, so that no run fails on a typo."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from controller_service.config import LoopConfig, load_controller_config
from controller_service.design import Design
from controller_service.designs.loading import build_law, load_design
from controller_service.law import AnyLaw, LoadedDesign
from controller_service.loop.alarms import alarm_definitions
from controller_service.loop.commands import (
    Command,
    Settings,
    initial_settings,
    judge,
    options_in_effect,
)
from controller_service.loop.loop import Start
from controller_service.loop.setup import LoopSetup
from controller_service.rig import design_files, set_up_loop
from plant_emulator.config import InstrumentChanges, PlantSetup, RunStart, load_plant, start_anew
from reactor_core.errors import BadInputError, located, require_known
from reactor_core.plant import Plant
from reactor_core.signals import TIME_TOLERANCE_S, Signal, by_name, check_values
from reactorloop.bench.metrics import metrics_for
from reactorloop.bench.routing import loop_for, require_own_outputs, route, shares
from reactorloop.bench.scenario import (
    MAX_SAMPLES,
    Event,
    Expectation,
    Scenario,
    ScenarioFile,
    ScenarioStart,
)
from reactorloop.design_choice import design_file, staleness

MAX_INTEGRATION_STEPS = 50_000_000

DesignChoice = str | Path | Design | None
"""One of the rig's by name, a file, one just synthesized, or None for the scenario's own."""


@dataclass(frozen=True)
class LoopPlan:
    setup: LoopSetup
    settings: Settings
    start: Start
    events: tuple[Event, ...]
    """Those that command it, in order of time. The commands at time zero are in `start` too."""

    @property
    def later_events(self) -> list[Event]:
        return [event for event in self.events if not _is_at_start(event)]

    @property
    def sample_times_s(self) -> dict[str, float]:
        """By design."""
        return {name: each.design.sample_time_s for name, each in self.setup.designs.items()}


@dataclass(frozen=True)
class Plan:
    scenario: Scenario
    plant: PlantSetup
    loops: Mapping[str, LoopPlan]
    design_files: Mapping[str, Path]
    """By loop, of the design that it starts with, unless that is in memory."""
    warnings: tuple[str, ...] = ()

    @property
    def signals(self) -> dict[str, Signal]:
        plant = self.plant.plant
        return by_name(plant.measurements + plant.inputs + plant.states)

    @property
    def designs(self) -> list[str]:
        """The one that each loop starts with."""
        return [loop.settings.design for loop in self.loops.values()]

    @property
    def controlled(self) -> list[str]:
        return list(dict.fromkeys(n for loop in self.loops.values() for n in loop.setup.setpoints))

    @property
    def plant_events(self) -> list[Event]:
        """In order of time."""
        return [e for _, e in numbered_events(self.scenario.file) if e.changes_plant]

    @property
    def samples_per_s(self) -> float:
        """Of all loops together, at most."""
        return sum(1 / min(loop.sample_times_s.values()) for loop in self.loops.values())


class _Chosen(NamedTuple):
    name: str
    file: Path | None
    loaded: LoadedDesign
    warnings: list[str]
    """What the user should know of it."""


def _is_at_start(event: Event) -> bool:
    return event.at_s <= TIME_TOLERANCE_S


def make_plan(scenario: Scenario, design: DesignChoice = None) -> Plan:
    file, configs = scenario.file, loop_configs(scenario)
    firsts = _first_designs(scenario, configs, design)
    setups, warnings = [], []
    for config in configs:
        first = firsts[config.name]
        chosen = [first, *_later_designs(scenario, config.name, first.name)]
        if config.fallback and all(each.name != config.fallback for each in chosen):
            with located(f"{scenario.rig / 'controller.toml'}: loop {config.name!r}: fallback"):
                require_known("design", [config.fallback], design_files(scenario.rig))
            chosen.append(_choose_design(config.fallback, scenario.rig, Path()))
        warnings += [warning for each in chosen for warning in each.warnings]
        designs = {each.name: each.loaded for each in chosen}
        starting = config.model_copy(update={"design": first.name})
        with located(f"{scenario.rig / 'controller.toml'}: loop {config.name!r}"):
            setup = set_up_loop(starting, scenario.rig, designs)
        setups.append(replace(setup, check_setpoints=file.check_setpoints))
    rig_plant = load_plant(scenario.rig)

    with located(scenario.path):
        plant = _plant_at_start(file, rig_plant, _first_law(setups[0]).design.sample_time_s)
        with located("start"):
            loops = _loops_at_start(file.start, setups, plant.plant)
        files = {name: first.file for name, first in firsts.items() if first.file}
        plan = Plan(scenario, plant, _with_events(file, plant.plant, loops), files, tuple(warnings))
        _check_size(plan)
        for setup in setups:
            check_loop_fits(setup, plant.plant)
        _check_expectations(plan)
        _check_samples_exist(plan)
    return plan


def loop_configs(scenario: Scenario) -> list[LoopConfig]:
    """Of the loops that the scenario runs."""
    loops = {loop.name: loop for loop in load_controller_config(scenario.rig).loops}
    names = scenario.file.loops or [scenario.file.loop or next(iter(loops))]
    with located(scenario.path):
        require_known("loop", names, loops)
        configs = [loops[name] for name in names]
        with located("loops"):
            require_own_outputs(configs)
        with located("designs"):
            require_known("loop", scenario.file.designs, names)
    return configs


def _first_designs(
    scenario: Scenario, configs: Sequence[LoopConfig], design: DesignChoice
) -> dict[str, _Chosen]:
    """By loop: the caller's choice, or else the file's `design`, its `designs`, or the rig's."""
    file, rig, folder = scenario.file, scenario.rig, scenario.path.parent
    firsts: dict[str, _Chosen] = {}
    if design is not None:
        chosen = _choose_design(design, rig, Path())
        firsts[loop_for(chosen.loaded.design, configs)] = chosen
    with located(f"{scenario.path}: design"):
        if file.design and len(firsts) < len(configs):
            chosen = _choose_design(file.design, rig, folder)
            firsts.setdefault(loop_for(chosen.loaded.design, configs), chosen)
        for config in configs:
            if config.name not in firsts:
                choice = file.designs.get(config.name, config.design)
                firsts[config.name] = _choose_design(choice, rig, folder)
    return firsts


def _later_designs(scenario: Scenario, loop: str, first: str) -> list[_Chosen]:
    """Those that events switch this loop to."""
    file, later = scenario.file, {}
    is_alone = len(file.loops or ()) <= 1
    for number, event in enumerate(file.events, 1):
        name = event.design if is_alone or event.loop == loop else None
        if name is not None and name != first and name not in later:
            with located(f"{scenario.path}: events[{number}]"):
                require_known("design", [name], design_files(scenario.rig))
            later[name] = _choose_design(name, scenario.rig, Path())
    return list(later.values())


def _choose_design(choice: str | Path | Design, rig: Path, base: Path) -> _Chosen:
    if isinstance(choice, Design):
        return _Chosen("(in memory)", None, build_law(choice, rig), [])
    path = design_file(str(choice), rig, base)
    loaded = load_design(path)
    return _Chosen(path.stem, path, loaded, staleness(path, loaded.design))


def _first_law(setup: LoopSetup) -> AnyLaw:
    return setup.designs[setup.config.design].law


def _check_size(plan: Plan) -> None:
    duration_s = plan.scenario.file.duration_s
    if (samples := duration_s * plan.samples_per_s) > MAX_SAMPLES:
        raise BadInputError(
            f"duration_s: that is {samples:.3g} samples, and the limit is {MAX_SAMPLES:,} "
            f"({MAX_SAMPLES / plan.samples_per_s:.0f} s with this design)"
        )
    if duration_s > (longest_s := MAX_INTEGRATION_STEPS * plan.plant.plant.max_step_s):
        raise BadInputError(
            f"duration_s: the limit is {MAX_INTEGRATION_STEPS:,} integration steps "
            f"({longest_s:.0f} s with this plant)"
        )


def run_start(file: ScenarioFile) -> RunStart:
    return RunStart(
        state=file.start.state,
        inputs=file.start.outputs,
        parameters=file.start.parameters,
        seed=file.seed,
        noise=file.noise,
        trips=file.trips,
        **{key: getattr(file, key) for key in InstrumentChanges.model_fields},
    )


def _plant_at_start(file: ScenarioFile, rig_plant: PlantSetup, sample_time_s: float) -> PlantSetup:
    setup = start_anew(rig_plant, run_start(file))
    config = setup.config
    delays = {
        "command_delay_s": config.command_delay_s + file.delay_samples * sample_time_s,
        "measurement_delay_s": (
            config.measurement_delay_s + file.measurement_delay_samples * sample_time_s
        ),
    }
    return replace(setup, config=config.model_copy(update=delays))


def numbered_events(file: ScenarioFile) -> list[tuple[int, Event]]:
    """In order of time, each with its place in the file."""
    return sorted(enumerate(file.events, 1), key=lambda entry: entry[1].at_s)


def check_plant_event(event: Event, plant: Plant) -> Plant:
    """The plant once this event has had its effect."""
    if event.fault:
        with located("fault"):
            event.fault.check_against(plant)
    if not event.parameters:
        return plant
    check_values("parameter", event.parameters, plant.parameter_signals())
    return plant.with_parameters(event.parameters)


def _loops_at_start(
    given: ScenarioStart, setups: Sequence[LoopSetup], plant: Plant
) -> dict[str, LoopPlan]:
    def offered(setup: LoopSetup) -> dict[str, bool]:
        return options_in_effect(setup, initial_settings(setup))

    def states(setup: LoopSetup) -> dict[str, Signal]:
        return by_name((_first_law(setup).model or plant).states)

    loops = {}
    for setup, setpoints, options, estimates in zip(
        setups,
        shares("set-point", given.setpoints, setups, lambda setup: setup.setpoints),
        shares("option", given.options, setups, offered),
        shares("estimate", given.estimates, setups, states),
        strict=True,
    ):
        opening = Command(mode=given.mode, setpoints=setpoints, options=options)
        settings = judge(setup, initial_settings(setup), opening, is_connected=True)
        check_values("estimate", estimates, states(setup).values())
        start = Start(given.law == "nominal", estimates)
        loops[setup.config.name] = LoopPlan(setup, settings, start, ())
    return loops


def _with_events(
    file: ScenarioFile, plant: Plant, loops: Mapping[str, LoopPlan]
) -> dict[str, LoopPlan]:
    """Each event is judged in the state that those before it leave."""
    setups = [loop.setup for loop in loops.values()]
    settings = {name: loop.settings for name, loop in loops.items()}
    events: dict[str, list[Event]] = {name: [] for name in loops}
    for number, event in numbered_events(file):
        with located(f"events[{number}]"):
            plant = check_plant_event(event, plant)
            for name, part in route(event, setups).items():
                assert part.command
                setup = loops[name].setup
                settings[name] = judge(setup, settings[name], part.command, is_connected=True)
                events[name].append(part)
    planned = {}
    for name, loop in loops.items():
        at_start = (event.command for event in events[name] if _is_at_start(event))
        start = replace(loop.start, commands=tuple(filter(None, at_start)))
        planned[name] = replace(loop, start=start, events=tuple(events[name]))
    return planned


def check_loop_fits(loop: LoopSetup, plant: Plant) -> None:
    with located("the loop does not fit the rig's plant"):
        require_known("measurement", loop.measurements, by_name(plant.measurements))
        require_known("input", loop.outputs, by_name(plant.inputs))


def _check_expectations(plan: Plan) -> None:
    setups = {name: loop.setup for name, loop in plan.loops.items()}
    designs = [*design_files(plan.scenario.rig), *plan.designs]
    inputs = by_name(plan.plant.plant.inputs)
    for number, expected in enumerate(plan.scenario.file.expect, 1):
        with located(f"expect[{number}]"):
            if expected.design is not None:
                require_known("design", [expected.design], designs)
            meant = list(setups) if expected.loop is None else [expected.loop]
            require_known("loop", meant, setups)
            if expected.alarm is not None:
                alarms = [alarm for name in meant for alarm in alarm_definitions(setups[name])]
                require_known("alarm", [expected.alarm], alarms)
            controlled = [signal for name in meant for signal in setups[name].setpoints]
            check_metric(expected, plan.signals, controlled, inputs)


def check_metric(
    expected: Expectation,
    signals: Collection[str],
    controlled: Collection[str],
    inputs: Collection[str],
) -> None:
    if expected.metric and (name := expected.signal) is not None:
        require_known("signal", [name], signals)
        allowed = metrics_for(name in controlled, name in inputs)
        require_known(f"metric of {name}", [expected.metric], allowed)


def _check_samples_exist(plan: Plan) -> None:
    """Where the sample times are known beforehand, every event and window must meet one."""
    file = plan.scenario.file
    setups = [loop.setup for loop in plan.loops.values()]
    periods_s = {name: set(loop.sample_times_s.values()) for name, loop in plan.loops.items()}
    if any(len(own) > 1 for own in periods_s.values()):
        return

    def require_sample(place: str, loops: Iterable[str], from_s: float, to_s: float) -> None:
        own_s = sorted({period_s for name in loops for period_s in periods_s[name]})
        first_s = min(math.ceil((from_s - TIME_TOLERANCE_S) / each) * each for each in own_s)
        if first_s >= to_s - TIME_TOLERANCE_S:
            raise BadInputError(
                f"{place}: no sample lies between {from_s:g} s and {to_s:g} s; "
                f"there is one every {' and every '.join(f'{each:g} s' for each in own_s)}"
            )

    require_sample("duration_s", plan.loops, 0.0, file.duration_s)
    for number, event in enumerate(file.events, 1):
        for loops in [[name] for name in route(event, setups)] or [list(plan.loops)]:
            require_sample(f"events[{number}]", loops, event.at_s, file.duration_s)
    for number, expected in enumerate(file.expect, 1):
        if expected.design in (None, *plan.designs):
            to_s = min(expected.to_s or math.inf, file.duration_s)
            require_sample(f"expect[{number}]", plan.loops, expected.from_s, to_s)
