"""Many scenarios, each run to an outcome. Both are plain data, so other processes can help."""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from os.path import realpath
from pathlib import Path
from typing import Literal, NamedTuple

from reactor_core.errors import BadInputError, CheckFailedError
from reactor_core.files import files_by_name
from reactorloop.bench.result import Verdict
from reactorloop.bench.scenario import load_scenario
from reactorloop.bench.ways import Job, Way, prepare
from reactorloop.rigs import find_file, find_rig, is_rig, locate, shipped_rigs

Status = Literal["passed", "failed", "error", "not judged"]


class Case(NamedTuple):
    path: Path
    design: str | None
    way: Way

    def job(self) -> Job:
        return prepare(load_scenario(self.path), self.design, self.way)


@dataclass(frozen=True)
class Outcome:
    scenario: str
    design: str
    via: str
    duration_wall_s: float = 0.0
    verdicts: tuple[Verdict, ...] = ()
    warnings: tuple[str, ...] = ()
    error: str | None = None
    """Why the run did not come to its end."""

    @property
    def status(self) -> Status:
        if self.error:
            return "error"
        if not self.verdicts:
            return "not judged"
        return "passed" if all(verdict.passed for verdict in self.verdicts) else "failed"


def collect(references: Iterable[str], design: str | None, way: Way) -> list[Case]:
    """The scenarios named, and those of rigs and folders. All are checked before any runs."""
    paths = {realpath(path): path for reference in references for path in _scenarios(reference)}
    cases = [Case(path, design, way) for path in paths.values()]
    for case in cases:
        case.job()
    return cases


def _scenarios(reference: str) -> list[Path]:
    path = locate(reference)
    is_bare_name = path.parent == Path() and not path.suffix and not path.is_file()
    if not (path.is_dir() or is_bare_name):
        return [find_file(reference, "scenario", ".toml")]
    is_loose = path.is_dir() and not is_rig(path) and reference not in shipped_rigs()
    folder = path if is_loose else find_rig(reference) / "scenarios"
    if not (files := files_by_name(folder, ".toml")):
        raise BadInputError(f"{reference}: there is no scenario in {folder}")
    return list(files.values())


def judge(case: Case) -> Outcome:
    job, began = case.job(), time.monotonic()
    names = (job.plan.scenario.name, job.design, case.way.via)
    if not job.expectations:
        return Outcome(*names)
    try:
        result = job.run()
    except CheckFailedError as error:
        return Outcome(*names, time.monotonic() - began, error=str(error))
    return Outcome(*names, time.monotonic() - began, (*result.verdicts,), result.warnings)
