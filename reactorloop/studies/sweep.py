"""One scenario over ranges of the plant and its instruments. Only running totals are kept."""

import math
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

import tomli_w

from controller_service.designs.synthesis import Progress, no_progress
from reactor_core.errors import BadInputError, CheckFailedError, located, require_known
from reactor_core.files import write_text
from reactor_core.signals import by_name
from reactorloop.api import simulate
from reactorloop.bench.metrics import metrics_for
from reactorloop.bench.plan import Plan, make_plan
from reactorloop.bench.result import Result, Verdict
from reactorloop.bench.scenario import Scenario
from reactorloop.design_choice import portable_name
from reactorloop.rigs import shipped_rigs
from reactorloop.studies.points import MAX_RUNS, Point, Points
from reactorloop.studies.report import plant_columns
from reactorloop.studies.thinning import Band, band_of
from reactorloop.studies.variables import scenario_at
from reactorloop.studies.workers import map_in_order

MAX_SAMPLES = 500_000_000
"""In all runs together."""
_MOST_RUNS_KEPT = 1000


class Criterion(NamedTuple):
    """The metric that ranks runs. More is worse, except for `min`."""

    metric: str
    signal: str

    def __str__(self) -> str:
        return f"{self.metric} of {self.signal}"

    def badness(self, value: float | None) -> float:
        return math.inf if value is None else -value if self.metric == "min" else value


class Run(NamedTuple):
    point: Point
    value: float | None = None
    """Of the criterion; None where it is undefined."""
    verdicts: tuple[Verdict, ...] = ()
    error: str | None = None
    """Why the run did not reach its end, if it did not."""
    warnings: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        return self.error is None and all(verdict.passed for verdict in self.verdicts)


@dataclass
class Sweep:
    nominal: Result
    points: Points
    criterion: Criterion
    worst: Run = field(init=False)
    runs: int = 0
    passed: int = 0
    unfinished: int = 0
    met: list[int] = field(init=False)
    """For each expectation, the number of runs that met it."""
    envelope: dict[str, Band] = field(default_factory=dict)
    """By column of the trace, over the runs that finished."""
    some_runs: list[Run] = field(default_factory=list)
    """All of a small sweep, and an even share of a large one."""

    def __post_init__(self) -> None:
        self.met = [0] * len(self.nominal.verdicts)

    @property
    def pass_rate(self) -> float | None:
        """None if the scenario expects nothing of this design."""
        return self.passed / self.runs if self.met else None

    @property
    def worst_case(self) -> Scenario:
        return scenario_at(self.nominal.scenario, self.worst.point)

    def add(self, run: Run, bands: dict[str, Band]) -> None:
        if self.runs == 0 or self._badness(run) > self._badness(self.worst):
            self.worst = run
        if len(self.some_runs) * self.points.count <= self.runs * _MOST_RUNS_KEPT:
            self.some_runs.append(run)
        self.runs += 1
        self.passed += run.passed
        self.unfinished += run.error is not None
        for index, verdict in enumerate(run.verdicts):
            self.met[index] += verdict.passed
        for column, band in bands.items():
            self.envelope[column] = band.joined(self.envelope.get(column, band))

    def _badness(self, run: Run) -> tuple[bool, bool, float]:
        return run.error is not None, not run.passed, self.criterion.badness(run.value)


def plan_sweep(scenario: Scenario, design: str | None = None) -> Plan:
    """Check the scenario, and name its rig and designs so that it runs the same from anywhere."""
    file, rig, plan = scenario.file, scenario.rig, make_plan(scenario, design)
    designs = {loop: portable_name(path, rig) for loop, path in plan.design_files.items()}
    keys = {
        "rig": rig.name if shipped_rigs().get(rig.name) == rig else str(rig),
        "design": None if file.loops else next(iter(designs.values())),
        "designs": designs if file.loops else {},
    }
    return make_plan(scenario.changed(**keys))


def choose_criterion(plan: Plan, metric: str, signal: str | None) -> Criterion:
    """By default of the first controlled signal."""
    signal = signal or plan.controlled[0]
    with located("--signal"):
        require_known("signal", [signal], plan.signals)
    with located("--metric"):
        allowed = metrics_for(signal in plan.controlled, signal in by_name(plan.plant.plant.inputs))
        require_known(f"metric of {signal}", [metric], allowed)
    return Criterion(metric, signal)


def sweep(
    plan: Plan,
    points: Points,
    criterion: Criterion,
    jobs: int | None = None,
    progress: Progress = no_progress,
) -> Sweep:
    _check_size(plan, points)
    progress("Runs", 0, points.count)
    totals = Sweep(simulate(plan.scenario), points, criterion)
    run_at = partial(_run, plan.scenario, criterion)
    for run, bands in map_in_order(run_at, points, points.count, jobs):
        totals.add(run, bands)
        progress("Runs", totals.runs, points.count)
    return totals


def _check_size(plan: Plan, points: Points) -> None:
    samples = math.ceil(plan.scenario.file.duration_s * plan.samples_per_s)
    if points.count > (allowed := min(MAX_RUNS, MAX_SAMPLES // samples)):
        raise BadInputError(
            f"that is {points.count:,} runs, and this scenario allows {allowed:,}: a sweep has at "
            f"most {MAX_RUNS:,} runs and {MAX_SAMPLES:,} samples. Lower --grid or --random"
        )


def write_scenario(scenario: Scenario, path: Path) -> None:
    keys = scenario.file.model_dump(mode="json", exclude_defaults=True)
    write_text(path, tomli_w.dumps({"format": scenario.file.format, **keys}))


def _run(scenario: Scenario, criterion: Criterion, point: Point) -> tuple[Run, dict[str, Band]]:
    try:
        result = simulate(scenario_at(scenario, point))
    except CheckFailedError as error:
        return Run(point, error=str(error)), {}
    trace = result.trace
    bands = {column: band_of(trace["time_s"], trace[column]) for column in plant_columns(result)}
    value, verdicts = result.metric(*criterion), tuple(result.verdicts)
    return Run(point, value, verdicts, warnings=result.warnings), bands
