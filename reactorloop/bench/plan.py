"""A scenario joined with its rig and checked from end to end, so that no run fails on a typo."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

from controller_service.config import LoopConfig, load_controller_config
from controller_service.design import Design
from controller_service.designs.loading import build_law, load_design
from controller_service.law import LoadedDesign
from controller_service.loop.alarms import alarm_definitions
from controller_service.loop.commands import Command, Settings, initial_settings, judge
from controller_service.loop.loop import Start
from controller_service.loop.setup import LoopSetup
from controller_service.rig import design_files, set_up_loop
from plant_emulator.config import InstrumentChanges, PlantSetup, RunStart, load_plant, start_anew
from reactor_core.errors import BadInputError, located, require_known
from reactor_core.plant import Plant
from reactor_core.signals import TIME_TOLERANCE_S, Signal, by_name, check_values
from reactorloop.bench.metrics import metrics_for
from reactorloop.bench.scenario import MAX_SAMPLES, Event, Expectation, Scenario, ScenarioFile
from reactorloop.design_choice import design_file, staleness

MAX_INTEGRATION_STEPS = 50_000_000

DesignChoice = str | Path | Design | None
"""One of the rig's by name, a file, one just synthesized, or None for the scenario's own."""


@dataclass(frozen=True)
class Plan:
    scenario: Scenario
    plant: PlantSetup
    loop: LoopSetup
    settings: Settings
    start: Start
    events: tuple[Event, ...]
    """In order of time. The commands of those at time zero are in `start` too."""
    warnings: tuple[str, ...] = ()

    @property
    def signals(self) -> dict[str, Signal]:
        plant = self.plant.plant
        return by_name(plant.measurements + plant.inputs + plant.states)

    def sample_time_s(self, design: str) -> float:
        return self.loop.designs[design].design.sample_time_s


def is_at_start(event: Event) -> bool:
    return event.at_s <= TIME_TOLERANCE_S


def make_plan(scenario: Scenario, design: DesignChoice = None) -> Plan:
    file = scenario.file
    config = loop_config(scenario)
    if design is None:
        with located(f"{scenario.path}: design"):
            name, first, warnings = _choose_design(
                file.design or config.design, scenario.rig, scenario.path.parent
            )
    else:
        name, first, warnings = _choose_design(design, scenario.rig, Path())
    designs = {name: first}
    for number, event in enumerate(file.events, 1):
        if event.design is not None and event.design not in designs:
            with located(f"{scenario.path}: events[{number}]"):
                require_known("design", [event.design], design_files(scenario.rig))
            _, designs[event.design], more = _choose_design(event.design, scenario.rig, Path())
            warnings += more
    with located(f"{scenario.rig / 'controller.toml'}: loop {config.name!r}"):
        loop = set_up_loop(config.model_copy(update={"design": name}), scenario.rig, designs)
    loop = replace(loop, check_setpoints=file.check_setpoints)
    rig_plant = load_plant(scenario.rig)

    with located(scenario.path):
        _check_size(scenario, designs, rig_plant.plant)
        plant = _plant_at_start(file, rig_plant, first.design.sample_time_s)
        with located("start"):
            given = file.start
            opening = Command(mode=given.mode, setpoints=given.setpoints, options=given.options)
            settings = judge(loop, initial_settings(loop), opening, is_connected=True)
            check_values("estimate", given.estimates, (first.law.model or plant.plant).states)
        events = _checked_events(file, plant.plant, loop, settings)
        at_start = (event.command for event in events if is_at_start(event))
        start = Start(given.law == "nominal", given.estimates, tuple(filter(None, at_start)))
        plan = Plan(scenario, plant, loop, settings, start, events, tuple(warnings))
        _check_signals_match(plan)
        _check_expectations(plan)
        _check_samples_exist(plan)
    return plan


def loop_config(scenario: Scenario) -> LoopConfig:
    loops = {loop.name: loop for loop in load_controller_config(scenario.rig).loops}
    name = scenario.file.loop or next(iter(loops))
    with located(scenario.path):
        require_known("loop", [name], loops)
    return loops[name]


def _choose_design(
    choice: str | Path | Design, rig: Path, base: Path
) -> tuple[str, LoadedDesign, list[str]]:
    """Its name, the design, and what the user should know of it."""
    if isinstance(choice, Design):
        return "(in memory)", build_law(choice, rig), []
    path = design_file(str(choice), rig, base)
    loaded = load_design(path)
    return path.stem, loaded, staleness(path, loaded.design)


def _check_size(scenario: Scenario, designs: dict[str, LoadedDesign], plant: Plant) -> None:
    shortest_s = min(loaded.design.sample_time_s for loaded in designs.values())
    if (samples := scenario.file.duration_s / shortest_s) > MAX_SAMPLES:
        raise BadInputError(
            f"duration_s: that is {samples:.3g} samples, and the limit is {MAX_SAMPLES:,} "
            f"({MAX_SAMPLES * shortest_s:.0f} s with this design)"
        )
    if scenario.file.duration_s > (longest_s := MAX_INTEGRATION_STEPS * plant.max_step_s):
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


def _checked_events(
    file: ScenarioFile, plant: Plant, loop: LoopSetup, settings: Settings
) -> tuple[Event, ...]:
    numbered = numbered_events(file)
    for number, event in numbered:
        with located(f"events[{number}]"):
            plant = check_plant_event(event, plant)
            if command := event.command:
                settings = judge(loop, settings, command, is_connected=True)
    return tuple(event for _, event in numbered)


def _check_signals_match(plan: Plan) -> None:
    plant = plan.plant.plant
    with located("the loop does not fit the rig's plant"):
        require_known("measurement", plan.loop.measurements, by_name(plant.measurements))
        require_known("input", plan.loop.outputs, by_name(plant.inputs))


def _check_expectations(plan: Plan) -> None:
    designs = [*design_files(plan.scenario.rig), *plan.loop.designs]
    for number, expected in enumerate(plan.scenario.file.expect, 1):
        with located(f"expect[{number}]"):
            if expected.design is not None:
                require_known("design", [expected.design], designs)
            if expected.alarm is not None:
                require_known("alarm", [expected.alarm], alarm_definitions(plan.loop))
            check_metric(expected, plan.signals, plan.loop.setpoints, plan.loop.outputs)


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
    period_s, *others = set(map(plan.sample_time_s, plan.loop.designs))
    windows = [(f"events[{i}]", e.at_s, math.inf) for i, e in enumerate(file.events, 1)]
    windows += [
        (f"expect[{i}]", e.from_s, e.to_s or math.inf)
        for i, e in enumerate(file.expect, 1)
        if e.design in (None, plan.settings.design)
    ]
    for place, from_s, to_s in [] if others else [("duration_s", 0.0, math.inf), *windows]:
        first_s = math.ceil((from_s - TIME_TOLERANCE_S) / period_s) * period_s
        if first_s >= (end_s := min(to_s, file.duration_s)) - TIME_TOLERANCE_S:
            raise BadInputError(
                f"{place}: no sample lies between {from_s:g} s and {end_s:g} s; "
                f"there is one every {period_s:g} s"
            )
