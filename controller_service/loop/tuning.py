"""Gains that an engineer has changed on a running loop, in place of those of a design's file."""

from collections.abc import Mapping
from typing import Any

from controller_service.law import AnyLaw, Tuning
from controller_service.loop.setup import LoopSetup
from reactor_core.errors import require_known
from reactor_core.files import Schema, parse


class Tuned(Schema):
    from_gains_sha256: str
    """Of the file's gains. Once those are edited, they count again."""
    gains: dict[str, Any]


def tuned_law(setup: LoopSetup, tuned: Mapping[str, Tuned], name: str) -> AnyLaw:
    """The law of a design, with the gains in effect. Its certificate is not checked here."""
    law = setup.designs[name].law
    if name not in tuned:
        return law
    changes = {
        "gains": tuned[name].gains,
        "origin": f"Tuned on a live loop, starting from the design {name}.",
        "specification_sha256": None,
        "gains_sha256": None,
    }
    gains = parse(law.gains_schema, tuned[name].gains)
    law = type(law)(law.design.model_copy(update=changes), gains, law.model)
    require_known("measurement", law.optional_measurements, setup.measurements)
    return law


def retune(
    setup: LoopSetup, tuned: Mapping[str, Tuned], name: str, changes: Tuning
) -> dict[str, Tuned]:
    """`tuned` with these changes to one design, or the law's reason to refuse them."""
    filed = setup.designs[name].law
    gains = tuned_law(setup, tuned, name).retuned_gains(changes)
    result = {other: each for other, each in tuned.items() if other != name}
    if gains != filed.gains:
        dumped = gains.model_dump(mode="json")
        result[name] = Tuned(from_gains_sha256=filed.design.gains_digest(), gains=dumped)
        tuned_law(setup, result, name)
    return result


def still_tuned(setup: LoopSetup, tuned: Mapping[str, Tuned]) -> dict[str, Tuned]:
    """All but what was tuned from gains that no file has any longer."""
    return {
        name: each
        for name, each in tuned.items()
        if name in setup.designs
        and each.from_gains_sha256 == setup.designs[name].design.gains_digest()
    }
