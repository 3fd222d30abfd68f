"""Every design of a rig on one scenario."""

import contextlib
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from controller_service.config import load_controller_config
from controller_service.design import Design
from controller_service.designs.synthesis import Progress, no_progress
from controller_service.rig import design_files, is_anothers
from reactor_core.errors import BadInputError, ReactorLoopError
from reactor_core.files import load_json
from reactorloop.api import simulate
from reactorloop.bench.plan import loop_configs
from reactorloop.bench.result import Result
from reactorloop.bench.scenario import Scenario
from reactorloop.studies.workers import map_in_order


class Comparison(NamedTuple):
    results: list[Result]
    failures: dict[str, str]
    """Why a design has no result, by its name."""


def compare(
    scenario: Scenario,
    jobs: int | None = None,
    progress: Progress = no_progress,
    designs: Sequence[str] = (),
) -> Comparison:
    """If no design runs, the fault is the scenario's, and the first error is raised."""
    designs = designs or designs_for(scenario)
    results: dict[str, Result] = {}
    errors = {}
    progress("Designs", 0, len(designs))
    outcomes = map_in_order(partial(_run, scenario), designs, len(designs), jobs)
    for done, (design, outcome) in enumerate(zip(designs, outcomes, strict=True), 1):
        if isinstance(outcome, Result):
            # Of several loops, each one's own design gives the same run.
            results.setdefault(outcome.design, outcome)
        else:
            errors[design] = outcome
        progress("Designs", done, len(designs))
    if not results:
        raise errors[designs[0]]
    return Comparison([*results.values()], {design: str(error) for design, error in errors.items()})


def designs_for(scenario: Scenario) -> list[str]:
    """The first loop's default, then all of the rig's that do not belong to a loop left out."""
    own, files = loop_configs(scenario), design_files(scenario.rig)
    loops = load_controller_config(scenario.rig).loops
    left_out = [loop for loop in loops if loop not in own]
    foreign = {design for loop in left_out for design in (loop.design, *(loop.designs or ()))}
    foreign -= {design for loop in own for design in loop.designs or ()}
    for name, file in files.items():
        with contextlib.suppress(BadInputError):  # its run will say why it does not load
            design = load_json(Design, file)
            if all(is_anothers(design, loop, left_out) for loop in own):
                foreign.add(name)
    return list(dict.fromkeys([own[0].design, *(name for name in files if name not in foreign)]))


def _run(scenario: Scenario, design: str) -> Result | ReactorLoopError:
    try:
        return simulate(scenario, design)
    except ReactorLoopError as error:
        return error
    except Exception as error:  # a user's law may raise anything while it is built
        return ReactorLoopError(f"{type(error).__name__}: {error}")
