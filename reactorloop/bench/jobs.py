"""A scenario made ready to run. The live runners are imported only when asked for."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import takewhile

from controller_service.loop.alarms import FALLBACK
from controller_service.loop.modes import Mode
from plant_emulator.config import Trip
from plant_emulator.service import check_speed
from reactor_core.errors import BadInputError, located, require_known
from reactorloop.bench.attach_plan import FOREIGN, AttachPlan, make_attach_plan
from reactorloop.bench.offline import run_offline
from reactorloop.bench.plan import DesignChoice, Plan, make_plan
from reactorloop.bench.result import JointResult, Result
from reactorloop.bench.scenario import Expectation, Scenario
from reactorloop.bench.trace import Trace, join
from reactorloop.emulator.blocking import run_to_end

VIAS = ("offline", "lockstep", "realtime")


@dataclass(frozen=True)
class RunOptions:
    via: str = "offline"
    speed: float | None = None
    plant_url: str | None = None
    """A running emulator, which somebody else's controller drives."""

    def __post_init__(self) -> None:
        with located("--via"):
            require_known("way to run", [self.via], VIAS)
        for flag, value in (("--speed", self.speed), ("--plant-url", self.plant_url)):
            if value is not None and self.via != "realtime":
                raise BadInputError(f"{flag} needs --via realtime")
        if self.speed is not None:
            with located("--speed"):
                check_speed(self.speed)


@dataclass(frozen=True)
class Job:
    """A run that has been checked from end to end, and has not begun."""

    plan: Plan | AttachPlan
    options: RunOptions

    @property
    def design(self) -> str:
        return " + ".join(self._designs)

    @property
    def expectations(self) -> list[Expectation]:
        return self.plan.scenario.file.expectations_for(*self._designs)

    @property
    def _designs(self) -> list[str]:
        return self.plan.designs if isinstance(self.plan, Plan) else [FOREIGN]

    def run(self) -> Result:
        plan = self.plan
        with located(plan.scenario.name):
            return self._run_own(plan) if isinstance(plan, Plan) else self._run_attached(plan)

    def _run_attached(self, plan: AttachPlan) -> Result:
        from reactorloop.bench.attach import run_attached

        url, speed = str(self.options.plant_url), self.options.speed
        trace, warnings = run_to_end(run_attached(plan, url, speed))
        warnings += _unsafe_ends(plan.trips, trace)
        return Result(plan.scenario, FOREIGN, trace, plan.signals, (*plan.setpoints,), (*warnings,))

    def _run_own(self, plan: Plan) -> Result:
        traces, troubles = self._traces(plan)
        scenario, signals, controlled = plan.scenario, plan.signals, tuple(plan.controlled)
        if scenario.file.loops:
            trace = join(traces, {name: loop.setup.setpoints for name, loop in plan.loops.items()})
        else:
            (trace,) = traces.values()
        unsafe = _unsafe_ends(plan.plant.config.trips, trace)
        warnings = (*troubles, *plan.warnings, *self._failures_of_control(traces), *unsafe)
        if not scenario.file.loops:
            return Result(scenario, self.design, trace, signals, controlled, warnings)
        designs = dict(zip(plan.loops, plan.designs, strict=True))
        return JointResult(scenario, self.design, trace, signals, controlled, warnings, designs)

    def _failures_of_control(self, traces: Mapping[str, Trace]) -> Iterator[str]:
        foreseen = {e.loop for e in self.expectations if e.mode is Mode.FAILSAFE}
        for name, trace in traces.items():
            loop = f"the loop {name!r}" if len(traces) > 1 else "the loop"
            if len(times_s := trace["time_s"][trace.alarm(FALLBACK)]):
                yield f"{loop} went over to its fallback design at {times_s[0]:g} s"
            if trace.failsafe and not foreseen & {None, name}:
                yield f"{loop} went to failsafe {trace.failsafe}"

    def _traces(self, plan: Plan) -> tuple[dict[str, Trace], list[str]]:
        options = self.options
        if options.via == "realtime":
            from reactorloop.bench.live import run_realtime

            return run_to_end(run_realtime(plan, options.speed or plan.plant.config.speed))
        if options.via == "lockstep":
            from reactorloop.bench.live import run_lockstep

            return run_to_end(run_lockstep(plan)), []
        return run_offline(plan), []


def _unsafe_ends(trips: Iterable[Trip], trace: Trace) -> Iterator[str]:
    """A trip cannot be reset while its cause remains, so the safe inputs applied all that time."""
    for trip in trips:
        values = trace[f"true.{trip.signal}"].tolist()
        if rows := len(list(takewhile(trip.reason, reversed(values)))):
            yield (
                f"the safe inputs did not bring the plant back: {trip.reason(values[-1])} at "
                f"{trace['time_s'][-rows]:g} s, and is still {values[-1]:.5g} at the end, "
                f"{trace.duration_s:g} s"
            )


def prepare(scenario: Scenario, design: DesignChoice, options: RunOptions) -> Job:
    if options.plant_url is None:
        return Job(make_plan(scenario, design), options)
    from reactorloop.bench.attach import check_emulator

    if design is not None:
        raise BadInputError("--design cannot go with --plant-url, where the controller is foreign")
    plan = make_attach_plan(scenario)
    run_to_end(check_emulator(plan, options.plant_url))
    return Job(plan, options)
