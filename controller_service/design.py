"""The two files of a design: what to synthesize (TOML), and the result (JSON)."""

import hashlib
import json
import operator
import re
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from reactor_core.files import FormatVersion, NonNegative, Positive, Range, Schema

Claim = Literal["common_lyapunov", "sampled_local_stability", "simulation_only", "none"]

SYNTHESIZED = "Synthesized by `reactorloop design`."
GIVEN = "Given in the specification."


class DesignHeader(Schema):
    """What a specification and its result have in common."""

    format: FormatVersion = 1
    law: str
    """A shipped law by name, or the user's own as `module:Class`."""
    description: str = ""
    origin: str = "Not stated."
    """Where the gains came from."""
    study: bool = False
    """Known to fail: scenarios run it, and the live service refuses it."""
    sample_time_s: Positive = Field(le=86_400)
    model: str | None = None
    parameters: dict[str, Any] = Field(default_factory=dict)
    """Of the nominal model."""
    setpoints: dict[str, Range] = Field(min_length=1)
    """The controlled measurements, each with the set-points that the design is valid for."""
    outputs: dict[str, Range] = Field(min_length=1)
    """The plant's inputs, each with its limits in automatic."""
    measurements: tuple[str, ...] = ()
    """What the law reads besides the controlled measurements."""
    extra_delay_s: NonNegative = Field(default=0.0, le=86_400, exclude_if=operator.not_)
    """Dead time in the loop beyond the model's own, which the certificate is to cover."""

    @property
    def allowed_delay_s(self) -> float:
        """Every sampled certificate covers one sample more."""
        return self.extra_delay_s + self.sample_time_s

    @property
    def needed_measurements(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.setpoints, *self.measurements]))


class Specification(DesignHeader):
    origin: str = SYNTHESIZED
    """Unless the file states it, the law does. Stored digests depend on this default."""
    synthesis: dict[str, Any] = Field(default_factory=dict)
    """The settings of a shipped law's synthesis."""
    gains: dict[str, Any] | None = None
    """For a law of the user's own, which has no synthesis: its gains as they are."""

    @model_validator(mode="after")
    def _has_the_table_of_its_law(self) -> Self:
        if is_shipped_law(self.law) and self.gains is not None:
            raise ValueError(f"the law {self.law!r} takes its settings in [synthesis], not [gains]")
        if not is_shipped_law(self.law) and self.synthesis:
            raise ValueError("a law of your own takes its gains in [gains], not [synthesis]")
        return self


class Certificate(Schema):
    claim: Claim
    statement: str
    """What is claimed, and under which assumptions, in words."""
    evidence: dict[str, Any] = Field(default_factory=dict)
    """What the law needs to recheck the claim, such as a Lyapunov matrix."""


NO_CERTIFICATE = Certificate(claim="none", statement="Nothing has been checked about these gains.")


class Design(DesignHeader):
    """All that synthesis hands the service."""

    gains: dict[str, Any]
    certificate: Certificate
    specification_sha256: str | None = None
    model_sha256: str | None = Field(default=None, exclude_if=operator.not_)
    """Of the model file that it was made with."""
    gains_sha256: str | None = Field(default=None, exclude_if=operator.not_)
    """Of the gains that `origin` tells of."""

    def gains_digest(self) -> str:
        """An editor that writes 8 for 8.0 changes nothing."""
        gains = self.model_dump(mode="json", include={"gains"})
        return digest(json.loads(json.dumps(gains), parse_int=float))

    def with_true_origin(self) -> Self:
        if self.gains_sha256 in (None, self.gains_digest()):
            return self
        origin = f"Edited by hand. The gains before that: {self.origin}"
        return self.model_copy(update={"origin": origin, "gains_sha256": None})

    def to_json(self) -> str:
        """Indented, with each row of numbers on one line."""
        text = json.dumps(self.model_dump(mode="json"), indent=2, ensure_ascii=False)
        return _NUMBER_LIST.sub(lambda row: f"[{' '.join(row[1].split())}]", text) + "\n"


_NUMBER_LIST = re.compile(r"\[\n([-+\d.eE,\s]+)\]")


def is_shipped_law(law: str) -> bool:
    return ":" not in law


def digest(content: object) -> str:
    """SHA-256 of JSON-like content, whatever its layout or the order of its keys."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
