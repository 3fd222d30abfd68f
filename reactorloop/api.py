"""The functions of the public Python API."""

from pathlib import Path
from typing import Any

from controller_service.design import Design, Specification
from controller_service.designs import loading, synthesis
from reactor_core.errors import CheckFailedError, located
from reactor_core.files import load_toml, parse
from reactorloop.bench.jobs import RunOptions, prepare
from reactorloop.bench.result import Result
from reactorloop.bench.scenario import Scenario, load_scenario
from reactorloop.emulator.login import logged_in
from reactorloop.rigs import find_file, find_rig

_REMARKS = {"description", "study"}


def load_design(design: str | Path) -> Design:
    """Read a design file, shipped (`RIG/NAME`) or by path. Its certificate must hold."""
    return loading.load_design(find_file(design, "design", ".json")).design


def verify(design: str | Path | Design, rig: str | Path | None = None) -> dict[str, float]:
    """Recheck a design's certificate without a solver, and return the figures found.

    A `Design` has no folder, so one with the user's own plant or law needs its `rig`.
    """
    if isinstance(design, Design):
        loaded = loading.build_law(design, None if rig is None else find_rig(rig))
    else:
        loaded = loading.load_design(find_file(design, "design", ".json"))
    if edit := loading.model_edit(loaded.design, loaded.law.model):
        raise CheckFailedError(f"{edit}; synthesize it again")
    return loaded.findings


def synthesize(specification: str | Path, /, **changes: Any) -> Design:
    """Synthesize the gains of a specification. Keywords replace top-level keys of its file."""
    path = find_file(specification, "design", ".toml")
    file = load_toml(Specification, path)
    with located(path):
        keys = file.model_dump(exclude_unset=True) | changes
        changed = parse(Specification, keys)
        if "origin" not in changes and any(
            getattr(changed, key) != getattr(file, key) for key in changes.keys() - _REMARKS
        ):
            keys.pop("origin", None)  # it tells of the file's gains
        return synthesis.synthesize(parse(Specification, keys), loading.rig_folder_of(path)).design


def simulate(
    scenario: str | Path | Scenario,
    /,
    design: str | Path | Design | None = None,
    *,
    via: str = "offline",
    speed: float | None = None,
    plant_url: str | None = None,
    login: str | Path | None = None,
    plant_certificate: str | Path | None = None,
    **changes: Any,
) -> Result:
    """Run a scenario `offline`, in `lockstep` or in `realtime`.

    `speed` and `plant_url` are for real time, and `login` and `plant_certificate` for an emulator
    with credentials. Other keywords replace top-level keys of the file.
    """
    options = RunOptions(via, speed, plant_url)
    loaded = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    with logged_in(plant_url, login, plant_certificate):
        return prepare(loaded.changed(**changes), design, options).run()
