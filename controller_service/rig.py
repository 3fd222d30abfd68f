"""Reads a rig's loops, and checks each against its signals and its designs."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from controller_service.config import (
    LoopConfig,
    SignalConfig,
    load_controller_config,
)
from controller_service.design import Design
from controller_service.designs.loading import load_design
from controller_service.law import LoadedDesign
from controller_service.loop.setup import LoopSetup, study_refusal
from reactor_core.errors import BadInputError, located, require_known
from reactor_core.files import files_by_name, load_json
from reactor_core.models.building import build_plant
from reactor_core.signals import Signal, by_name, check_values


def design_files(rig_folder: Path) -> dict[str, Path]:
    return files_by_name(rig_folder / "designs", ".json")


def is_for(design: Design, loop: LoopConfig) -> bool:
    """Whether it controls that loop's measurements with that loop's outputs."""
    signals = (set(design.setpoints), set(design.outputs))
    return signals == (set(loop.setpoints), set(loop.safe_outputs))


def is_anothers(design: Design, loop: LoopConfig, loops: Sequence[LoopConfig]) -> bool:
    """One that is for no loop is nobody else's, so that its fault comes to light."""
    return not is_for(design, loop) and any(is_for(design, other) for other in loops)


def load_loops(rig_folder: Path) -> list[LoopSetup]:
    """Every loop of a rig, with every design that it may run live."""
    configs, load = load_controller_config(rig_folder).loops, functools.cache(load_design)
    return [load_loop(config, rig_folder, configs, load) for config in configs]


def load_loop(
    config: LoopConfig,
    rig_folder: Path,
    rig_loops: tuple[LoopConfig, ...] = (),
    load: Callable[[Path], LoadedDesign] = load_design,
) -> LoopSetup:
    available = design_files(rig_folder)
    place = f"{rig_folder / 'controller.toml'}: loop {config.name!r}"
    needed = [config.design, *filter(None, [config.fallback])]
    names = list(dict.fromkeys([config.design, *(config.designs or available), *needed]))
    with located(place):
        with located("fallback"):
            require_known("design", needed[1:], available)
        require_known("design", names, available)
    designs = {name: load_json(Design, available[name]) for name in names}
    if not config.designs:
        anothers = {name for name in names if is_anothers(designs[name], config, rig_loops)}
        names = [name for name in names if name not in anothers - set(needed)]
    studies = tuple(name for name in names if designs[name].study)
    if refused := [name for name in needed if name in studies]:
        raise BadInputError(f"{place}: {study_refusal(refused[0])}")
    live = {name: load(available[name]) for name in names if name not in studies}
    with located(place):
        setup = set_up_loop(config, rig_folder, live)
        _check_start(setup)
    return replace(setup, withheld=studies, rig_loops=rig_loops)


def set_up_loop(config: LoopConfig, folder: Path, designs: Mapping[str, LoadedDesign]) -> LoopSetup:
    if config.model is None:
        measurements, outputs = _declared(config.measurements), _declared(config.outputs)
    else:
        model = build_plant(config.model, folder=folder)
        measurements, outputs = by_name(model.measurements), by_name(model.inputs)
        with located("safe_outputs"):
            outputs = _owned(outputs, config, designs[config.design].design)
    with located("safe_outputs"):
        _require_same("output", config.safe_outputs, outputs)
        check_values("output", config.safe_outputs, outputs.values())
    with located("output_rate_per_s"):
        require_known("output", config.output_rate_per_s, outputs)
    with located("setpoints"):
        setpoints = _setpoint_signals(config, measurements)
    if config.tags:
        with located("tags"):
            _require_same("measurement", config.tags.measurements, measurements)
            _require_same("output", config.tags.outputs, outputs)
            require_known("output", config.tags.applied, outputs)
    setup = LoopSetup(config, folder, measurements, outputs, setpoints, designs)
    _check_alarms(setup)
    for name, loaded in designs.items():
        with located(f"the design {name!r} is for other signals"):
            _check_fit(loaded, setup)
    if setup.fallback:
        _check_fallback(setup, setup.fallback)
    return setup


def _owned(inputs: Mapping[str, Signal], config: LoopConfig, first: Design) -> dict[str, Signal]:
    """Those with a safe value. If the design drives more, their safe values were forgotten."""
    safe, driven = set(config.safe_outputs), set(first.outputs)
    require_known("output", config.safe_outputs, inputs)
    owned = driven if safe < driven else safe
    return {name: signal for name, signal in inputs.items() if name in owned}


def _declared(signals: Mapping[str, SignalConfig]) -> dict[str, Signal]:
    return {
        name: Signal(name, s.unit, s.low, s.high, (s.low + s.high) / 2, s.description)
        for name, s in signals.items()
    }


def _setpoint_signals(config: LoopConfig, measurements: Mapping[str, Signal]) -> dict[str, Signal]:
    require_known("measurement", config.setpoints, measurements)
    signals = {}
    for name, setpoint in config.setpoints.items():
        measurement = measurements[name]
        measurement.check(setpoint.low)
        measurement.check(setpoint.high)
        if setpoint.start is None and config.model is None:
            raise BadInputError(f"{name} needs a `start`, since no model gives a nominal value")
        start = measurement.nominal if setpoint.start is None else setpoint.start
        if setpoint.low < setpoint.high and not setpoint.low <= start <= setpoint.high:
            raise BadInputError(
                f"{name} needs a `start` from {setpoint.low:g} to {setpoint.high:g}, not {start:g}"
            )
        signals[name] = replace(measurement, low=setpoint.low, high=setpoint.high, nominal=start)
    return signals


def _require_same(kind: str, given: Mapping[str, object], wanted: Mapping[str, object]) -> None:
    require_known(kind, given, wanted)
    if missing := [name for name in wanted if name not in given]:
        raise BadInputError(f"the {kind} {', '.join(missing)} is missing")


def _check_alarms(setup: LoopSetup) -> None:
    watched = {
        "deviation": ("set-point", setup.setpoints),
        "saturated": ("output", setup.outputs),
        "not_following": ("output", setup.outputs),
        "bad": ("measurement", {**setup.measurements, **setup.outputs}),
    }
    taken = set()
    for number, alarm in enumerate(setup.config.alarms, start=1):
        with located(f"alarms[{number}]"):
            what, signals = watched.get(alarm.kind, ("measurement", setup.measurements))
            require_known(what, [alarm.signal], signals)
            if alarm.limit is not None and alarm.kind in ("high", "low"):
                with located("limit"):
                    signals[alarm.signal].check(alarm.limit)
            if alarm.alarm_id in taken:
                raise BadInputError(f"{alarm.alarm_id} is defined twice; give one a `label`")
            taken.add(alarm.alarm_id)


def _check_start(setup: LoopSetup) -> None:
    """No command gives the first set-points, so nothing else holds them to the design's range."""
    design = setup.config.design
    for name, (low, high) in setup.designs[design].design.setpoints.items():
        if not low <= (start := setup.setpoints[name].nominal) <= high:
            raise BadInputError(
                f"setpoints: {name} starts at {start:g}, but the design {design!r} is valid only "
                f"from {low:g} to {high:g}; change `start`, or the design"
            )


def _check_fallback(setup: LoopSetup, fallback: str) -> None:
    """It must be able to take over at any set-point that another design has accepted."""
    for name, (low, high) in setup.designs[fallback].design.setpoints.items():
        accepted = setup.setpoints[name]
        if low > accepted.low or high < accepted.high:
            raise BadInputError(
                f"fallback: the design {fallback!r} is for {name} from {low:g} to {high:g}, and "
                f"must cover all that the loop accepts, {accepted.low:g} to {accepted.high:g}"
            )


def _check_fit(loaded: LoadedDesign, setup: LoopSetup) -> None:
    design, model = loaded.design, loaded.law.model
    _require_same("set-point", design.setpoints, setup.setpoints)
    _require_same("output", design.outputs, setup.outputs)
    read = (*design.needed_measurements, *loaded.law.optional_measurements)
    require_known("measurement", read, setup.measurements)
    for name, limits in design.outputs.items():
        for limit in limits:
            setup.outputs[name].check(limit)
    ours = {**setup.measurements, **setup.outputs}
    for signal in () if model is None else model.measurements + model.inputs:
        if signal.name in ours and signal.unit != (unit := ours[signal.name].unit):
            raise BadInputError(f"it has {signal.name} in {signal.unit}, and the loop in {unit}")
