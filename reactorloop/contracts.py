"""What every plant and every law must do, ours and the user's alike."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from controller_service.designs.loading import load_design
from controller_service.law import AnyLaw, Sample
from controller_service.loop.active_law import finite_values
from controller_service.loop.setup import LoopSetup
from controller_service.rig import load_loops
from plant_emulator.config import PlantSetup, load_plant
from reactor_core.errors import CheckFailedError, NoLinearizationError, ReactorLoopError, located
from reactor_core.files import files_by_name
from reactor_core.models.analysis import dead_times_s, input_scale
from reactor_core.models.trimming import trim
from reactor_core.plant import Plant, Simulation
from reactor_core.signals import TIME_TOLERANCE_S, nominal_values
from reactorloop.bench.plan import check_loop_fits, make_plan
from reactorloop.bench.scenario import load_scenario
from reactorloop.design_choice import edited_model, is_made_from

_STEADY_DRIFT = 1e-6
"""In spans of a state, per time unit."""
_STEP_ERROR = 1e-4
_BUMP = 1e-3
"""In spans of an output."""
_STILL = 1e-5
"""A relative change in one step."""
_PATIENCE_SAMPLES = 1500
_SHORT_SATURATION, _LONG_SATURATION = 100, 1000


class CheckOutcome(NamedTuple):
    subject: str
    contract: str
    failure: str | None


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise CheckFailedError(otherwise)


def is_steady_at_its_nominal_point(plant: Plant) -> str | None:
    run = plant.simulation(plant.nominal_state(), plant.nominal_input())
    y = run.outputs()
    if plant.has_steady_state and not (drift := _drift(plant, run)) < _STEADY_DRIFT:
        raise CheckFailedError(
            f"a state drifts by {drift:.2g} of its range per time unit; {_where_it_rests(plant)}"
        )
    for signal, value in zip(plant.measurements, y, strict=True):
        is_as_declared = abs(value - signal.nominal) < _STEP_ERROR * signal.span
        _require(is_as_declared, f"{signal.name} reads {value:g}, not {signal.nominal:g}")
    return None if plant.has_steady_state else "says that it has no steady state"


def _drift(plant: Plant, run: Simulation) -> float:
    x, u = run.x, plant.nominal_input()
    try:
        rate = plant.rhs(x, u)
    except NoLinearizationError:
        run.advance(u, duration_s := 10 * plant.max_step_s)
        rate = (run.x - x) * plant.time_unit_s / duration_s
    return float(np.max(np.abs(rate / plant.state_scale()), initial=0.0))


def _where_it_rests(plant: Plant) -> str:
    try:
        steady = trim(plant, {})[0]
    except CheckFailedError as reason:
        return f"for the nominal inputs, {reason}"
    values = steady.states | steady.measurements
    listed = ", ".join(f"{name} = {value:.10g}" for name, value in values.items())
    return f"for the nominal inputs, the steady state is {listed}"


def keeps_no_state_between_runs(plant: Plant) -> None:
    _require(
        _is_repeatable(plant),
        "two runs from one state differ, so `step`, `rhs` or `outputs` remembers something or is "
        "random; keep all memory in the state `x`",
    )


def _is_repeatable(plant: Plant) -> bool:
    """One run three times, the last after another run."""
    ends = []
    for push in (0.1, 0.1, -0.1, 0.1):
        u = np.array([signal.clip(signal.nominal + push * signal.span) for signal in plant.inputs])
        run = plant.simulation(plant.nominal_state(), u)
        run.advance(u, 10 * plant.max_step_s)
        ends.append(np.append(run.x, run.outputs()))
    return all(np.allclose(ends[0], ends[k], 1e-10, 1e-14, equal_nan=True) for k in (1, 3))


def integrates_accurately(plant: Plant) -> None:
    start, u = plant.nominal_state(), plant.nominal_input() + input_scale(plant) / 10
    kept = start.copy()
    coarse = plant.simulation(start, u)
    coarse.advance(u, 10 * plant.max_step_s)
    _require(np.array_equal(start, kept), "it changes the state that is passed in")
    fine = plant.simulation(start, u)
    for _ in range(40):
        fine.step(u, plant.max_step_s / 4)
    error = np.max(np.abs((coarse.x - fine.x) / plant.state_scale()))
    if not (error < _STEP_ERROR or _is_repeatable(plant)):
        raise CheckFailedError("this cannot be judged while its runs differ")
    _require(error < _STEP_ERROR, f"max_step_s is too long: the error is {error:.2g} of a range")


def _sample_at_rest(law: AnyLaw, loop: LoopSetup) -> Sample:
    measurements = nominal_values(loop.measurements.values())
    setpoints = nominal_values(loop.setpoints.values())
    outputs = {name: law.limit(name, signal.nominal) for name, signal in loop.outputs.items()}
    measurements |= setpoints
    sample = Sample(setpoints, measurements, {}, outputs, law.options())
    if (observer := law.observer) is None:
        return sample
    state = observer.start(measurements, outputs, {})
    return replace(sample, estimates=observer.estimates(state), handover=observer.handover(state))


def _off_target(sample: Sample, name: str, loop: LoopSetup, fraction: float) -> Sample:
    """With one set-point moved by a fraction of its range, and measurements that do not follow."""
    moved = sample.measurements[name] + fraction * loop.setpoints[name].span
    return replace(sample, setpoints={**sample.setpoints, name: moved})


def _step(law: AnyLaw, state: Any, sample: Sample) -> tuple[Any, Sample]:
    state, demanded = law.step(state, sample)
    outputs = finite_values(demanded, law.design.outputs)
    return state, replace(sample, outputs={n: law.limit(n, v) for n, v in outputs.items()})


def is_deterministic(law: AnyLaw, loop: LoopSetup) -> None:
    sample = _off_target(_sample_at_rest(law, loop), next(iter(loop.setpoints)), loop, 0.1)
    state = law.start(sample)
    for _ in range(10):
        _, once = _step(law, state, sample)
        state, sample = _step(law, state, sample)
        _require(once == sample, "two steps from one state differ; keep all memory in the state")


def starts_without_a_bump(law: AnyLaw, loop: LoopSetup) -> None:
    """Integral action may move at once. A kick shows as a first move far above the second."""
    limits = law.design.outputs
    rest = _sample_at_rest(law, loop)
    elsewhere = {name: 0.9 * rest.outputs[name] + 0.05 * sum(limits[name]) for name in limits}
    for setpoint in loop.setpoints:
        entry = _off_target(replace(rest, outputs=elsewhere), setpoint, loop, 0.2)
        state, first = _step(law, law.start(entry), entry)
        _, second = _step(law, state, first)
        for name, (low, high) in limits.items():
            move = abs(first.outputs[name] - entry.outputs[name])
            allowed = 1.5 * abs(second.outputs[name] - first.outputs[name]) + _BUMP * (high - low)
            _require(move <= allowed, f"{name} jumps by {move:.3g} on entry")


def leaves_saturation(law: AnyLaw, loop: LoopSetup) -> None:
    """The way back from a limit must not grow with the time spent on it."""
    for setpoint in loop.setpoints:
        for push in (2.0, -2.0):
            _push_and_reverse(law, loop, setpoint, push)


def _push_and_reverse(law: AnyLaw, loop: LoopSetup, setpoint: str, push: float) -> None:
    sample = _off_target(_sample_at_rest(law, loop), setpoint, loop, push)
    state, held_for, short = law.start(sample), 0, 0
    reached, idle_for = np.array([list(sample.outputs.values())] * 2), 0

    for _ in range(_PATIENCE_SAMPLES + _LONG_SATURATION):
        before = state, tuple(sample.outputs.values())
        state, sample = _step(law, state, sample)
        held_for = held_for + 1 if _on_a_limit(law, sample) else 0
        # Once nothing changes any more, further samples would tell nothing new.
        is_still = _is_same(before, (state, tuple(sample.outputs.values())))
        # Nor would they if the outputs only wander, as where a plan finds the peak of a response.
        known, reached = reached, np.sort([*reached, list(sample.outputs.values())], 0)[[0, -1]]
        idle_for = idle_for + 1 if _is_same(known, reached) else 0
        if (is_still or idle_for > _SHORT_SATURATION) and not held_for:
            return
        if held_for == _SHORT_SATURATION or (is_still and held_for < _SHORT_SATURATION):
            short = _samples_to_leave(law, state, _off_target(sample, setpoint, loop, -push))
        if held_for == _LONG_SATURATION or is_still:
            reverse = _off_target(sample, setpoint, loop, -push)
            long = _samples_to_leave(law, state, reverse)
            # An inner measurement that is held still can pin even a fresh law to a limit.
            is_pinned = _samples_to_leave(law, law.start(reverse), reverse) == long
            _require(
                (long < _PATIENCE_SAMPLES or is_pinned) and long <= 2 * short + 10,
                f"it winds up: {short} samples to leave a limit after "
                f"{_SHORT_SATURATION} on it, and {long} after {_LONG_SATURATION}",
            )
            return


def _is_same(before: object, after: object) -> bool:
    """Of numbers, arrays and tuples of these. Any other state is taken to have changed."""
    if isinstance(before, tuple) and isinstance(after, tuple):
        return len(before) == len(after) and all(map(_is_same, before, after))
    if isinstance(before, np.ndarray) and isinstance(after, np.ndarray):
        still = _STILL * np.abs(before).max(initial=0)
        return before.shape == after.shape and np.allclose(before, after, 0, still)
    if isinstance(before, int | float) and isinstance(after, int | float):
        return abs(after - before) <= _STILL * abs(before)
    return False


def _on_a_limit(law: AnyLaw, sample: Sample) -> dict[str, float]:
    return {name: v for name, v in sample.outputs.items() if v in law.design.outputs[name]}


def _samples_to_leave(law: AnyLaw, state: Any, sample: Sample) -> int:
    saturated = _on_a_limit(law, sample).items()
    for count in range(_PATIENCE_SAMPLES):
        if not saturated <= _on_a_limit(law, sample).items():
            return count
        state, sample = _step(law, state, sample)
    return _PATIENCE_SAMPLES


def is_current_and_certified(specification: Path) -> str | None:
    design = load_design(path := specification.with_suffix(".json")).design
    if edit := edited_model(path, design):
        raise CheckFailedError(edit)
    _require(
        is_made_from(design, specification),
        f"the specification has changed; run: reactorloop design {specification}",
    )
    return "is current and claims nothing" if design.certificate.claim == "none" else None


def allows_for_the_delay_of_the_rig(law: AnyLaw, rig: PlantSetup) -> str | None:
    """From each output to each measurement, against the design's model and what it states."""
    design, config = law.design, rig.config
    if design.certificate.claim == "none":
        return "claims nothing about the delay of the rig"
    actual, modelled = dead_times_s(rig.plant), dead_times_s(law.model) if law.model else {}
    on_the_wire_s = config.command_delay_s + config.measurement_delay_s - law.compensated_delay_s
    further_s, (output, measurement) = max(
        (on_the_wire_s + actual.get(route, 0.0) - modelled.get(route, 0.0), route)
        for route in itertools.product(design.outputs, design.needed_measurements)
    )
    _require(
        further_s <= design.allowed_delay_s + TIME_TOLERANCE_S,
        f"from {output} to {measurement}, plant.toml has {further_s:g} s more dead time than the "
        f"design's model, and the certificate covers {design.allowed_delay_s:g} s; give the design "
        f"`extra_delay_s = {further_s:g}`, and run `reactorloop design` on it",
    )
    return None


def _has_dead_time(rig: PlantSetup) -> bool:
    return bool(
        rig.config.command_delay_s or rig.config.measurement_delay_s or dead_times_s(rig.plant)
    )


def drive_different_inputs_of_the_plant(loops: Sequence[LoopSetup], rig: PlantSetup) -> None:
    drivers: dict[str, str] = {}
    for loop in loops:
        with located(name := loop.config.name):
            check_loop_fits(loop, rig.plant)
        for output in loop.outputs:
            other = drivers.setdefault(output, name)
            _require(other == name, f"{other} and {name} both drive {output}")


def can_be_run(scenario: Path) -> None:
    make_plan(load_scenario(scenario))


PLANT_CONTRACTS = (
    is_steady_at_its_nominal_point,
    keeps_no_state_between_runs,
    integrates_accurately,
)
LAW_CONTRACTS = (is_deterministic, starts_without_a_bump, leaves_saturation)


def check_rig(rig: Path) -> Iterator[CheckOutcome]:
    """Every contract on every part of a rig. A rig that does not load at all raises."""
    emulated = load_plant(rig) if (rig / "plant.toml").is_file() else None
    if emulated:
        # The signals declare the nominal point of the default parameters.
        plant = emulated.plant
        plant = plant.with_parameters(nominal_values(plant.parameter_signals()))
        yield from (_outcome("plant", partial(contract, plant)) for contract in PLANT_CONTRACTS)
    if not (rig / "controller.toml").is_file():
        return
    for name, path in files_by_name(rig / "designs", ".toml").items():
        yield _outcome(f"design {name}", partial(is_current_and_certified, path))
    loops = load_loops(rig)
    sharing = [loop for loop in loops if not (loop.config.plant_url or loop.config.tags)]
    if emulated and len(sharing) > 1:
        yield _outcome("loops", partial(drive_different_inputs_of_the_plant, sharing, emulated))
    loop_of_design = {name: loop for loop in loops for name in loop.designs}
    for name, loop in loop_of_design.items():
        for contract in LAW_CONTRACTS:
            yield _outcome(f"design {name}", partial(contract, loop.designs[name].law, loop))
        if emulated and loop.config.plant_url is None and _has_dead_time(emulated):
            delay = partial(allows_for_the_delay_of_the_rig, loop.designs[name].law, emulated)
            yield _outcome(f"design {name}", delay)
    for name, path in files_by_name(rig / "scenarios", ".toml").items():
        yield _outcome(f"scenario {name}", partial(can_be_run, path))


def _outcome(subject: str, contract: "partial[Any]") -> CheckOutcome:
    """A contract is shown by its name, unless it returns words that claim less."""
    words, failure = contract.func.__name__.replace("_", " "), None
    try:
        words = contract() or words
    except ReactorLoopError as error:
        failure = str(error)
    except Exception as error:  # a user's plant or law may raise anything
        failure = f"{type(error).__name__}: {error}"
    return CheckOutcome(subject, words, failure)
