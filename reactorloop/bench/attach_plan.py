"""A scenario checked for a run under a controller that the bench can neither command nor see."""

from dataclasses import dataclass, replace

from controller_service.loop.commands import Command
from plant_emulator.config import RunStart, Trip, load_plant, start_anew
from reactor_core.errors import BadInputError, located, require_known
from reactor_core.plant import Plant
from reactor_core.signals import Signal, by_name, check_values, nominal_values
from reactorloop.bench.plan import (
    check_metric,
    check_plant_event,
    loop_configs,
    numbered_events,
    run_start,
)
from reactorloop.bench.scenario import MAX_SAMPLES, Event, Scenario, ScenarioFile

FOREIGN = "(foreign controller)"
"""Stands for the design. Expectations that name a design do not apply to it."""

_CANNOT_COMMAND = "cannot be passed to a foreign controller, which gets only set-points"
_NO_SAMPLES = "depends on the controller's samples, which cannot be seen from the plant's side"


@dataclass(frozen=True)
class AttachPlan:
    scenario: Scenario
    plant: Plant
    start: RunStart
    setpoints: dict[str, float]
    """At the start."""
    events: tuple[Event, ...]
    moves_setpoints: bool
    """Away from those with which the rig starts."""
    trips: tuple[Trip, ...] = ()

    @property
    def signals(self) -> dict[str, Signal]:
        return by_name(self.plant.measurements + self.plant.inputs + self.plant.states)


def make_attach_plan(scenario: Scenario) -> AttachPlan:
    file, given = scenario.file, scenario.file.start
    rig_plant = load_plant(scenario.rig)
    accepted = _accepted_setpoints(scenario, rig_plant.plant)
    with located(scenario.path):
        if obstacles := _obstacles(file):
            raise BadInputError("; ".join(obstacles))
        if file.duration_s > (longest_s := MAX_SAMPLES * rig_plant.plant.max_step_s):
            raise BadInputError(f"duration_s: the limit for this plant is {longest_s:.0f} s")
        with located("start"):
            require_known(
                "parameter that a running emulator can change",
                given.parameters,
                by_name(rig_plant.plant.parameter_signals()),
            )
            check_values("set-point", given.setpoints, accepted.values())
        start = run_start(file)
        setup = start_anew(rig_plant, start)
        plant = changed = setup.plant
        for number, event in numbered_events(file):
            with located(f"events[{number}]"):
                changed = check_plant_event(event, changed)
                check_values("set-point", event.setpoints, accepted.values())
        setpoints = nominal_values(accepted.values()) | given.setpoints
        events = tuple(event for _, event in numbered_events(file))
        moves = setpoints != nominal_values(accepted.values()) or any(e.setpoints for e in events)
        plan = AttachPlan(scenario, plant, start, setpoints, events, moves, setup.config.trips)
        for number, expected in enumerate(file.expect, 1):
            if expected.design is None:
                with located(f"expect[{number}]"):
                    check_metric(expected, plan.signals, setpoints, by_name(plant.inputs))
    return plan


def _accepted_setpoints(scenario: Scenario, plant: Plant) -> dict[str, Signal]:
    """Those of the rig's loop or, if it has none, the measurements that the scenario gives one."""
    file, measurements = scenario.file, by_name(plant.measurements)
    if not (scenario.rig / "controller.toml").is_file():
        named = [*file.start.setpoints, *(name for e in file.events for name in e.setpoints)]
        with located(scenario.path):
            require_known("set-point", named, measurements)
        return {name: measurements[name] for name in named}
    accepted = {}
    setpoints = {n: own for loop in loop_configs(scenario) for n, own in loop.setpoints.items()}
    with located(f"{scenario.rig / 'controller.toml'}: setpoints"):
        require_known("measurement", setpoints, measurements)
        for name, own in setpoints.items():
            signal = measurements[name]
            low, high = (own.low, own.high) if file.check_setpoints else (signal.low, signal.high)
            nominal = signal.nominal if own.start is None else own.start
            accepted[name] = replace(signal, low=low, high=high, nominal=nominal)
    return accepted


def _obstacles(file: ScenarioFile) -> list[str]:
    found = [
        f"{key}: {_NO_SAMPLES}; use a `delay` fault"
        for key in ("delay_samples", "measurement_delay_samples")
        if getattr(file, key)
    ]
    start = file.start
    of_our_controller = {
        "mode": start.mode == "manual",
        "options": start.options,
        "law": start.law != "bumpless",
        "estimates": start.estimates,
    }
    found += [f"start.{key}: {_CANNOT_COMMAND}" for key, used in of_our_controller.items() if used]
    for number, event in enumerate(file.events, 1):
        keys = [key for key in Command.model_fields if key not in ("setpoints", "ramp_s")]
        found += [f"events[{number}].{k}: {_CANNOT_COMMAND}" for k in keys if getattr(event, k)]
    for number, expected in enumerate(file.expect, 1):
        if expected.design is None and expected.metric is None:
            found.append(f"expect[{number}]: a foreign controller's state cannot be seen")
        elif expected.design is None and expected.metric == "error_norm":
            found.append(f"expect[{number}]: error_norm {_NO_SAMPLES}; use `ise`")
    return found[:5]
