"""What a sweep can vary: the plant's parameters, and its delays, noise and instruments."""

from typing import Any

from plant_emulator.config import ActuatorConfig, PlantSetup, SensorConfig, load_plant, start_anew
from reactor_core.signals import Signal, by_name
from reactorloop.bench.plan import run_start
from reactorloop.bench.scenario import Scenario
from reactorloop.studies.points import Point, SweepVariable

_DELAYS = ("command_delay_s", "measurement_delay_s")
_LONGEST_S = 86_400.0
_FASTEST_SPANS_PER_S = 1000.0


def variables(scenario: Scenario) -> dict[str, SweepVariable]:
    """By name. That of anything but a parameter is its key in a scenario."""
    setup = _setup(scenario)
    plant, config = setup.plant, setup.config
    found = {
        name: SweepVariable(getattr(plant, name), signal)
        for name, signal in by_name(plant.parameter_signals()).items()
    }
    for key in _DELAYS:
        found.setdefault(key, SweepVariable(getattr(config, key), _seconds(key)))
    for signal in plant.measurements:
        noise = config.noise.get(signal.name, 0.0)
        found[f"noise.{signal.name}"] = SweepVariable(noise, _limits("noise", signal))
        for key, value in config.sensors.get(signal.name, SensorConfig()):
            found[f"sensors.{signal.name}.{key}"] = SweepVariable(value, _limits(key, signal))
    for signal in plant.inputs:
        for key, value in config.actuators.get(signal.name, ActuatorConfig()):
            found[f"actuators.{signal.name}.{key}"] = SweepVariable(value, _limits(key, signal))
    return found


def scenario_at(scenario: Scenario, point: Point) -> Scenario:
    setup, file = _setup(scenario), scenario.file
    parameters = by_name(setup.plant.parameter_signals())
    keys: dict[str, Any] = {"noise": dict(file.noise)}
    start = dict(file.start.parameters)
    for name, value in point.items():
        match name.split("."):
            case ["noise", signal]:
                keys["noise"][signal] = value
            case [table, signal, key]:
                # A scenario's table replaces the rig's, so it must repeat the other keys.
                tables = keys.setdefault(table, dict(getattr(file, table)))
                before = tables.get(signal) or getattr(setup.config, table).get(signal, {})
                tables[signal] = {**dict(before), key: value}
            case _:
                (start if name in parameters else keys)[name] = value
    return scenario.changed(**keys, start=file.start.model_copy(update={"parameters": start}))


def _setup(scenario: Scenario) -> PlantSetup:
    return start_anew(load_plant(scenario.rig), run_start(scenario.file))


def _seconds(key: str) -> Signal:
    return Signal(key, "s", 0.0, _LONGEST_S, 0.0)


def _limits(key: str, of: Signal) -> Signal:
    if key.endswith("_per_s"):
        return Signal(key, f"{of.unit} per s", 0.0, _FASTEST_SPANS_PER_S * of.span, 0.0)
    if key.endswith("_s"):
        return _seconds(key)
    return Signal(key, of.unit, -of.span if key == "bias" else 0.0, of.span, 0.0)
