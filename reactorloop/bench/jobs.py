"""A scenario made ready to run. The live runners are imported only when asked for."""

from dataclasses import dataclass

from controller_service.loop.modes import Mode
from plant_emulator.service import check_speed
from reactor_core.errors import BadInputError, located, require_known
from reactorloop.bench.attach_plan import FOREIGN, AttachPlan, make_attach_plan
from reactorloop.bench.offline import run_offline
from reactorloop.bench.plan import DesignChoice, Plan, make_plan
from reactorloop.bench.result import Result
from reactorloop.bench.scenario import Expectation, Scenario
from reactorloop.bench.trace import Trace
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
        return self.plan.settings.design if isinstance(self.plan, Plan) else FOREIGN

    @property
    def expectations(self) -> list[Expectation]:
        return self.plan.scenario.file.expectations_for(self.design)

    def run(self) -> Result:
        plan = self.plan
        with located(plan.scenario.name):
            trace, warnings = self._trace()
        if isinstance(plan, Plan):
            warnings += plan.warnings
        if trace.failsafe and not any(e.mode is Mode.FAILSAFE for e in self.expectations):
            warnings.append(f"the loop went to failsafe {trace.failsafe}")
        controlled = tuple(plan.loop.setpoints if isinstance(plan, Plan) else plan.setpoints)
        return Result(plan.scenario, self.design, trace, plan.signals, controlled, (*warnings,))

    def _trace(self) -> tuple[Trace, list[str]]:
        plan, options = self.plan, self.options
        if isinstance(plan, AttachPlan):
            from reactorloop.bench.attach import run_attached

            return run_to_end(run_attached(plan, str(options.plant_url), options.speed))
        if options.via == "realtime":
            from reactorloop.bench.live import run_realtime

            return run_to_end(run_realtime(plan, options.speed or plan.plant.config.speed))
        if options.via == "lockstep":
            from reactorloop.bench.live import run_lockstep

            return run_to_end(run_lockstep(plan)), []
        return run_offline(plan), []


def prepare(scenario: Scenario, design: DesignChoice, options: RunOptions) -> Job:
    if options.plant_url is None:
        return Job(make_plan(scenario, design), options)
    from reactorloop.bench.attach import check_emulator

    if design is not None:
        raise BadInputError("--design cannot go with --plant-url, where the controller is foreign")
    plan = make_attach_plan(scenario)
    run_to_end(check_emulator(plan, options.plant_url))
    return Job(plan, options)
