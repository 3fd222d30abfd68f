"""Offline synthesis: from a specification to a design whose certificate has been rechecked."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from controller_service.design import (
    GIVEN,
    NO_CERTIFICATE,
    Certificate,
    Design,
    DesignHeader,
    Specification,
    digest,
    is_shipped_law,
)
from controller_service.designs.loading import build_law, law_module, nominal_model
from controller_service.law import LoadedDesign
from reactor_core.errors import BadInputError, NoLinearizationError, located
from reactor_core.files import Schema, SchemaT, parse
from reactor_core.models.analysis import dead_times_s, why_not_analysable
from reactor_core.models.holding import held_values
from reactor_core.models.model_file import FilePlant
from reactor_core.plant import Plant

Progress = Callable[[str, int, int], None]
"""Told the name of a long stage, the steps done and the steps in all."""


def no_progress(stage: str, done: int, total: int) -> None:
    """For callers that show none."""


class Solution(NamedTuple):
    gains: Schema
    certificate: Certificate
    origin: str
    """Which of the gains were computed, and which only copied from the specification."""


@dataclass(frozen=True)
class SynthesisProblem:
    """What the function `synthesize` of a law is given."""

    specification: Specification
    model: Plant | None
    progress: Progress

    def settings(self, schema: type[SchemaT]) -> SchemaT:
        with located("synthesis"):
            return parse(schema, self.specification.synthesis)

    def require_model(self) -> Plant:
        if self.model is None:
            raise BadInputError(f"model: the law {self.specification.law!r} needs one")
        return self.model

    def design(
        self, gains: Schema | None, certificate: Certificate = NO_CERTIFICATE, origin: str = GIVEN
    ) -> Design:
        """A design with these gains. Without a certificate it is a draft, for trial runs."""
        specification = self.specification
        header = specification.model_dump(include=set(DesignHeader.model_fields))
        if "origin" not in specification.model_fields_set:
            header["origin"] = origin
        if isinstance(self.model, FilePlant):
            # The file holds the other values. Copies of them would hide its edits from the check.
            header["model_sha256"] = self.model.fingerprint()
        elif self.model is not None:
            # Every value, so that the design does not change if the model's defaults do.
            header["parameters"] = self.model.model_dump()
        design = Design(
            **header,
            gains=(specification.gains or {}) if gains is None else gains.model_dump(mode="json"),
            certificate=self._with_its_scope(certificate),
            specification_sha256=specification_digest(specification),
        )
        return design.model_copy(update={"gains_sha256": design.gains_digest()})

    def _with_its_scope(self, certificate: Certificate) -> Certificate:
        if certificate.claim == "none" or self.model is None:
            return certificate
        words, measured = certificate.statement, self.specification.needed_measurements
        delays_s = dead_times_s(self.model).items()
        if longest_s := max((s for (_, y), s in delays_s if y in measured), default=0.0):
            words += f" The model's dead times, of up to {longest_s:g} s, are included."
        if extra_s := self.specification.extra_delay_s:
            words += (
                f" The sampled loop is also stable on a grid of further delays up to {extra_s:g} s,"
                " and with one sample more."
            )
        if held := held_values(self.model):
            words += (
                f" It assumes that any other loop is in manual, and holds {held}. Loops that are"
                " each stable alone can be unstable together; try them in a scenario with `loops`."
            )
        return certificate.model_copy(update={"statement": words})


def specification_digest(specification: Specification) -> str:
    return digest(specification.model_dump(mode="json", exclude_defaults=True))


def _solve(problem: SynthesisProblem) -> Solution:
    try:
        solution: Solution = law_module(problem.specification.law, "synthesis").synthesize(problem)
    except NoLinearizationError as error:
        raise NoLinearizationError(
            f"this synthesis linearizes at a steady state, and "
            f"{why_not_analysable(problem.require_model()) or error}; give a PID or a cascade its "
            "gains, or design on another `model`, such as one that `reactorloop identify` fits"
        ) from error
    return solution


def synthesize(
    specification: Specification, folder: Path | None = None, progress: Progress = no_progress
) -> LoadedDesign:
    problem = SynthesisProblem(specification, nominal_model(specification, folder), progress)
    if is_shipped_law(specification.law):
        design = problem.design(*_solve(problem))
    else:
        design = problem.design(None)
    return build_law(design, folder)
