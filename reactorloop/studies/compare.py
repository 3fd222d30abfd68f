"""Every design of a rig on one scenario."""

from functools import partial
from typing import NamedTuple

from controller_service.config import load_controller_config
from controller_service.designs.synthesis import Progress, no_progress
from controller_service.rig import design_files
from reactor_core.errors import ReactorLoopError
from reactorloop.api import simulate
from reactorloop.bench.plan import loop_config
from reactorloop.bench.result import Result
from reactorloop.bench.scenario import Scenario
from reactorloop.studies.workers import map_in_order


class Comparison(NamedTuple):
    results: list[Result]
    failures: dict[str, str]
    """Why a design has no result, by its name."""


def compare(
    scenario: Scenario, jobs: int | None = None, progress: Progress = no_progress
) -> Comparison:
    """If no design runs, the fault is the scenario's, and the first error is raised."""
    designs = _designs_for(scenario)
    results, errors = [], {}
    progress("Designs", 0, len(designs))
    outcomes = map_in_order(partial(_run, scenario), designs, len(designs), jobs)
    for done, (design, outcome) in enumerate(zip(designs, outcomes, strict=True), 1):
        if isinstance(outcome, Result):
            results.append(outcome)
        else:
            errors[design] = outcome
        progress("Designs", done, len(designs))
    if not results:
        raise errors[designs[0]]
    return Comparison(results, {design: str(error) for design, error in errors.items()})


def _designs_for(scenario: Scenario) -> list[str]:
    """The loop's default first, then all of the rig's that do not belong to another loop."""
    own = loop_config(scenario)
    loops = [loop for loop in load_controller_config(scenario.rig).loops if loop.name != own.name]
    foreign = {design for loop in loops for design in (loop.design, *(loop.designs or ()))}
    foreign -= set(own.designs or ())
    others = [design for design in design_files(scenario.rig) if design not in foreign]
    return list(dict.fromkeys([own.design, *others]))


def _run(scenario: Scenario, design: str) -> Result | ReactorLoopError:
    try:
        return simulate(scenario, design)
    except ReactorLoopError as error:
        return error
    except Exception as error:  # a user's law may raise anything while it is built
        return ReactorLoopError(f"{type(error).__name__}: {error}")
