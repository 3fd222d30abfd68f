"""The functions of the public Python API."""

from pathlib import Path
from typing import Any

from controller_service import loading, synthesis
from controller_service.design import Design, Specification
from reactor_core.errors import located
from reactor_core.files import load_toml, parse
from reactorloop.bench.result import Result
from reactorloop.bench.scenario import Scenario, load_scenario
from reactorloop.bench.ways import Way, prepare
from reactorloop.rigs import find_file


def load_design(design: str | Path) -> Design:
    """Read a design file, shipped (`RIG/NAME`) or by path. Its certificate must hold."""
    return loading.load_design(find_file(design, "design", ".json")).design


def verify(design: str | Path | Design) -> dict[str, float]:
    """Recheck a design's certificate without a solver, and return the figures found."""
    if isinstance(design, Design):
        return loading.build_law(design).findings
    return loading.load_design(find_file(design, "design", ".json")).findings


def synthesize(specification: str | Path, /, **changes: Any) -> Design:
    """Synthesize the gains of a specification. Keywords replace top-level keys of its file."""
    path = find_file(specification, "design", ".toml")
    file = load_toml(Specification, path)
    with located(path):
        file = parse(Specification, file.model_dump(exclude_unset=True) | changes)
        return synthesis.synthesize(file, loading.rig_folder_of(path)).design


def simulate(
    scenario: str | Path | Scenario,
    /,
    design: str | Path | Design | None = None,
    *,
    via: str = "offline",
    speed: float | None = None,
    plant_url: str | None = None,
    **changes: Any,
) -> Result:
    """Run a scenario `offline`, in `lockstep` or in `realtime`.

    `speed` and `plant_url` are for real time. Other keywords replace top-level keys of the file.
    """
    way = Way(via, speed, plant_url)
    loaded = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    return prepare(loaded.changed(**changes), design, way).run()
