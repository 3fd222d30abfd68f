"""The record of a hold test. Repeating it takes seconds, so a digest ties it to what was tested."""

from controller_service.design import Certificate, Design, digest
from controller_service.law import Findings
from controller_service.laws.cascade.gains import CascadeGains
from reactor_core.errors import CheckFailedError, located
from reactor_core.files import NonNegative, Schema, parse
from reactor_core.plant import Plant


class HoldResult(Schema):
    """The worst of all runs, at their end."""

    ripple: NonNegative
    error: NonNegative


class _Evidence(Schema):
    hold_test: HoldResult
    tested_sha256: str


def certify(
    design: Design, gains: CascadeGains, model: Plant, result: HoldResult, statement: str
) -> Certificate:
    evidence = _Evidence(hold_test=result, tested_sha256=_digest(design, gains, model, result))
    return Certificate(claim="simulation_only", statement=statement, evidence=evidence.model_dump())


def recheck(design: Design, gains: CascadeGains, model: Plant) -> Findings:
    with located("evidence"):
        evidence = parse(_Evidence, design.certificate.evidence)
    result = evidence.hold_test
    if evidence.tested_sha256 != _digest(design, gains, model, result):
        raise CheckFailedError(
            "the gains, limits, sample time or model are not those that passed the hold test; "
            "make the change in the TOML file and run `reactorloop design` on it"
        )
    return {"recorded_ripple": result.ripple, "recorded_error": result.error}


def _digest(design: Design, gains: CascadeGains, model: Plant, result: HoldResult) -> str:
    """Of parsed values, so that neither `1` for `1.0` nor a later release's new key changes it."""
    tested = [
        design.model_dump(mode="json", include={"sample_time_s", "model", "setpoints", "outputs"}),
        gains.model_dump(mode="json", exclude_defaults=True),
        model.model_dump(mode="json", include=set(design.parameters)),
        result.model_dump(mode="json"),
    ]
    return digest(tested)
