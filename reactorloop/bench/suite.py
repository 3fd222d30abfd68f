"""Many scenarios, each run to an outcome, and the outcomes as JUnit XML."""

import re
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from os.path import realpath
from pathlib import Path
from typing import Literal, NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from reactor_core.errors import BadInputError, CheckFailedError
from reactor_core.files import files_by_name
from reactorloop.bench.jobs import Job, RunOptions, prepare
from reactorloop.bench.result import Verdict
from reactorloop.bench.scenario import load_scenario
from reactorloop.rigs import find_file, find_rig, is_rig, locate, shipped_rigs

Status = Literal["passed", "failed", "error", "not judged"]

_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")
_COUNTED = {"tests": "testcase", "failures": "failure", "errors": "error", "skipped": "skipped"}


class Case(NamedTuple):
    path: Path
    design: str | None
    options: RunOptions

    def job(self) -> Job:
        return prepare(load_scenario(self.path), self.design, self.options)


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


def collect(references: Iterable[str], design: str | None, options: RunOptions) -> list[Case]:
    """The scenarios named, and those of rigs and folders. All are checked before any runs."""
    paths = {realpath(path): path for reference in references for path in _scenarios(reference)}
    cases = [Case(path, design, options) for path in paths.values()]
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
    names = (job.plan.scenario.name, job.design, case.options.via)
    if not job.expectations:
        return Outcome(*names)
    try:
        result = job.run()
    except CheckFailedError as error:
        return Outcome(*names, time.monotonic() - began, error=str(error))
    return Outcome(*names, time.monotonic() - began, (*result.verdicts,), result.warnings)


def junit_xml(outcomes: Sequence[Outcome]) -> str:
    root = Element("testsuites", name="reactorloop")
    root.extend([_suite(outcome) for outcome in outcomes])
    for element in (root, *root):
        for attribute, tag in _COUNTED.items():
            element.set(attribute, str(len(element.findall(f".//{tag}"))))
    indent(root)
    # ElementTree would write control characters, which no parser then accepts.
    text = _NOT_XML.sub("\ufffd", tostring(root, encoding="unicode"))
    return f'<?xml version="1.0" encoding="utf-8"?>\n{text}\n'


def _suite(outcome: Outcome) -> Element:
    suite = Element("testsuite", name=outcome.scenario, time=f"{outcome.duration_wall_s:.3f}")
    properties = SubElement(suite, "properties")
    for name, value in (("design", outcome.design), ("via", outcome.via)):
        SubElement(properties, "property", name=name, value=value)

    def add_case(name: str) -> Element:
        return SubElement(suite, "testcase", classname=outcome.scenario, name=name)

    for verdict in outcome.verdicts:
        case = add_case(f"{verdict.subject}: {verdict.expected}")
        message = f"measured {verdict.measured}, expected {verdict.expected}"
        if not verdict.passed:
            SubElement(case, "failure", message=message).text = message
        SubElement(case, "system-out").text = message
    if outcome.error:
        SubElement(add_case("run"), "error", message=outcome.error).text = outcome.error
    elif not outcome.verdicts:
        SubElement(add_case("run"), "skipped", message="no expectation applies")
    if outcome.warnings:
        SubElement(suite, "system-err").text = "\n".join(outcome.warnings)
    return suite
