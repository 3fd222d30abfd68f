"""How far each variable may be off, one at a time, before a design fails a scenario."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from controller_service.designs.synthesis import Progress, no_progress
from reactor_core.errors import BadInputError, ReactorLoopError, located, require_known
from reactor_core.signals import Signal, by_name
from reactorloop.api import simulate
from reactorloop.bench.plan import Plan, make_plan
from reactorloop.bench.result import Result
from reactorloop.bench.scenario import Scenario
from reactorloop.studies.compare import Comparison
from reactorloop.studies.points import SweepVariable
from reactorloop.studies.variables import scenario_at, variables
from reactorloop.studies.workers import map_in_order

DECADE = (1, 1.5, 2, 3, 5, 7)
"""The amounts that are tried, times a power of ten."""
RUNS = 4
"""Of one bisection."""
_AMOUNTS = 2**RUNS - 1
_MOST_PERCENT = 50
_MOST_OF_DURATION = 0.1
_MOST_NOISE_OF_SPAN = 0.05
_TEMPERATURE_UNITS = ("K", "°C", "°F")
_PERCENT = "%"


@dataclass(frozen=True)
class Axis:
    """One way in which one variable can be off."""

    name: str
    variable: SweepVariable
    sign: int
    is_relative: bool
    amounts: tuple[float, ...]
    """Rising."""

    @property
    def unit(self) -> str:
        return _PERCENT if self.is_relative else self.variable.limits.unit

    def moved(self, value: float, amount: float) -> float:
        change = value * amount / 100 if self.is_relative else amount
        return self.variable.limits.clip(value + self.sign * change)


class Margin(NamedTuple):
    passes_at: float
    """0 if even the least amount fails."""
    fails_at: float | None
    """The next amount; None if the last one passes."""
    why: str | None


class Robustness(NamedTuple):
    axes: list[Axis]
    margins: dict[str, dict[Axis, Margin]]
    """By design. The noise of a measurement that it does not read is left out."""
    left_out: dict[str, str]
    """Why a design that ran has no margins."""


def choose_axes(scenario: Scenario, names: Sequence[str] = ()) -> list[Axis]:
    """Those of the named variables; by default the delay, valve lags, noise and parameters."""
    if not scenario.file.expect:
        raise BadInputError(
            f"--robustness: {scenario.path} expects nothing, so no run can fail it; "
            "give it an [[expect]]"
        )
    plan, known = make_plan(scenario), variables(scenario)
    with located("--vary"):
        require_known("variable", names, known)
    plant = plan.plant.plant
    parameters = by_name(plant.parameter_signals())
    names = names or [
        "command_delay_s",
        *(f"actuators.{name}.lag_s" for loop in plan.loops.values() for name in loop.setup.outputs),
        *(f"noise.{signal.name}" for signal in plant.measurements),
        *parameters,
    ]
    axes: list[Axis] = []
    for name in dict.fromkeys(names):
        variable = known[name]
        if name in parameters:
            axes += _parameter_axes(name, variable, scenario)
        else:
            axes += _instrument_axes(name, variable, scenario)
    return [axis for axis in axes if axis.amounts]


def find_margins(
    comparison: Comparison,
    designs: Sequence[str],
    axes: Sequence[Axis],
    jobs: int | None = None,
    progress: Progress = no_progress,
) -> Robustness:
    """For those of the compared `designs` that pass the scenario as it is."""
    scenario = comparison.results[0].scenario
    left_out = {r.design: _failure(r) for r in comparison.results if not r.passed}
    margins: dict[str, dict[Axis, Margin]] = {}
    searches = []
    for design in (name for name in designs if name not in comparison.failures):
        plan = make_plan(scenario, design)
        if (label := " + ".join(plan.designs)) not in left_out | margins:
            margins[label] = {}
            searches += [_Search(label, design, axis) for axis in axes if _acts(axis, plan)]
    progress("Margins", 0, len(searches))
    found = map_in_order(partial(_bisect, scenario), searches, len(searches), jobs)
    for done, (search, margin) in enumerate(zip(searches, found, strict=True), 1):
        margins[search.label][search.axis] = margin
        progress("Margins", done, len(searches))
    tried = {search.axis for search in searches}
    return Robustness([axis for axis in axes if axis in tried], margins, left_out)


def scenario_along(scenario: Scenario, axis: Axis, amount: float) -> Scenario:
    """A parameter is off throughout, so the values that events give it move too."""
    events = []
    for event in scenario.file.events:
        if axis.name in event.parameters:
            moved = {axis.name: axis.moved(event.parameters[axis.name], amount)}
            event = event.model_copy(update={"parameters": event.parameters | moved})
        events.append(event)
    point = {axis.name: axis.moved(axis.variable.value, amount)}
    return scenario_at(scenario.changed(events=events), point)


class _Search(NamedTuple):
    label: str
    design: str
    axis: Axis


def _bisect(scenario: Scenario, search: _Search) -> Margin:
    amounts, failures = search.axis.amounts, {}

    def fails(amount: float) -> bool:
        try:
            result = simulate(scenario_along(scenario, search.axis, amount), search.design)
            if not result.passed:
                failures[amount] = _failure(result)
        except ReactorLoopError as error:
            failures[amount] = str(error)
        return amount in failures

    passed = bisect_left(amounts, True, key=fails)
    fails_at = amounts[passed] if passed < len(amounts) else None
    return Margin((0.0, *amounts)[passed], fails_at, failures[fails_at] if fails_at else None)


def _failure(result: Result) -> str:
    unmet = (
        f"{v.subject} is {v.measured}, expected {v.expected}"
        for v in result.verdicts
        if not v.passed
    )
    return next(unmet, "the scenario expects nothing of it")


def _acts(axis: Axis, plan: Plan) -> bool:
    """Not if it is of a sensor that no design in the run reads."""
    table, *signal = axis.name.split(".")[:2]
    laws = (each.law for loop in plan.loops.values() for each in loop.setup.designs.values())
    read = {name for law in laws for name in (*law.needed_measurements, *law.optional_measurements)}
    return table not in ("noise", "sensors") or not read.isdisjoint(signal)


def _parameter_axes(name: str, variable: SweepVariable, scenario: Scenario) -> Iterator[Axis]:
    limits = variable.limits
    later = (event.parameters[name] for event in scenario.file.events if name in event.parameters)
    values = [variable.value, *later]
    is_relative = bool(variable.value) and limits.unit not in _TEMPERATURE_UNITS
    for sign in (-1, 1):
        if is_relative:
            rooms = (
                100 * _room(limits, value, sign * value) / abs(value) for value in values if value
            )
            reach = min(_MOST_PERCENT, *rooms)
        else:
            reach = min(_longest(limits, scenario), *(_room(limits, v, sign) for v in values))
        yield Axis(name, variable, sign, is_relative, _amounts_to(reach))


def _instrument_axes(name: str, variable: SweepVariable, scenario: Scenario) -> Iterator[Axis]:
    value, limits = variable
    if name.endswith("_per_s"):
        raise BadInputError(f"--vary: a higher {name} is no harder to bear; try it with `sweep`")
    reach = _longest(limits, scenario) if limits.unit == "s" else _MOST_NOISE_OF_SPAN * limits.high
    for sign in (-1, 1) if limits.low < 0 else (1,):
        yield Axis(name, variable, sign, False, _amounts_to(min(reach, _room(limits, value, sign))))


def _room(limits: Signal, value: float, direction: float) -> float:
    return limits.high - value if direction > 0 else value - limits.low


def _longest(limits: Signal, scenario: Scenario) -> float:
    return _MOST_OF_DURATION * scenario.file.duration_s if limits.unit == "s" else math.inf


def _amounts_to(reach: float) -> tuple[float, ...]:
    """The round amounts that end at or just below `reach`."""
    if reach <= 0:
        return ()
    top = math.floor(math.log10(reach))
    powers = range(top - _AMOUNTS // len(DECADE) - 1, top + 2)
    amounts = [float(f"{step}e{power}") for power in powers for step in DECADE]
    return tuple(amount for amount in amounts if amount <= reach * (1 + 1e-9))[-_AMOUNTS:]
