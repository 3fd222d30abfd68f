"""A transfer model, as a file states it or a program builds it."""

import functools
from collections import Counter
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, ConfigDict, Field, StrictBool, model_validator

from reactor_core.errors import BadInputError, located, require_known
from reactor_core.files import NonNegative, Number, Schema, Vector
from reactor_core.models.model_file import ModelFile
from reactor_core.numerics import Array

MAX_DELAY_S = 86_400
MAX_ORDER = 10
MAX_PATHS = 1000
MAX_POLES = 2000
TIME_CONSTANTS_S = (1e-6, 1e9)
"""The shortest and the longest."""
_LARGEST_GAIN = 1e30


def _within_the_limit(delay_s: float) -> float:
    if delay_s > MAX_DELAY_S:
        raise ValueError(f"{delay_s:g} s is past the limit of {MAX_DELAY_S} s for a dead time")
    return delay_s


DeadTime = Annotated[NonNegative, AfterValidator(_within_the_limit)]
MAX_UNCERTAINTY = 0.5
Uncertainty = Annotated[NonNegative, Field(le=MAX_UNCERTAINTY)]


class TransferPath(Schema):
    """`gain · Π(lead·s + 1) / Π(lag·s + 1) · exp(−delay·s)`, or two polynomials and the delay."""

    model_config = ConfigDict(validate_by_name=True)

    source: str = Field(alias="from")
    to: str
    gain: Number | None = Field(default=None, ge=-_LARGEST_GAIN, le=_LARGEST_GAIN)
    lags_s: Vector = Field(default=(), max_length=MAX_ORDER)
    leads_s: Vector = Field(default=(), max_length=MAX_ORDER)
    numerator: Vector | None = Field(default=None, max_length=MAX_ORDER + 1)
    denominator: Vector | None = Field(default=None, max_length=MAX_ORDER + 1)
    delay_s: DeadTime = 0.0
    integrating: StrictBool = False
    uncertainty: Uncertainty = 0.0
    """The share by which the response may be off where a loop crosses over. `tune` heeds it."""

    @model_validator(mode="after")
    def _is_a_proper_transfer_function(self) -> Self:
        if self.numerator is None and self.denominator is None:
            if self.gain is None:
                raise ValueError("needs a `gain`, or a `numerator` and a `denominator`")
        elif self.gain is not None or self.lags_s or self.leads_s:
            raise ValueError(
                "give `numerator` and `denominator`, or gain, lags and leads; not both"
            )
        elif not (any(self.numerator or ()) and any(self.denominator or ())):
            raise ValueError("needs both `numerator` and `denominator`, and neither may be zero")
        with np.errstate(all="ignore"):
            numerator, denominator = self.polynomials()
            is_finite = np.isfinite(np.append(numerator, denominator) / denominator[0]).all()
        if len(numerator) > len(denominator):
            raise ValueError(
                f"the path from {self.source} to {self.to} is improper: it has more zeros "
                f"({len(numerator) - 1}) than poles ({len(denominator) - 1}); add a lag"
            )
        shortest, longest = TIME_CONSTANTS_S
        if not is_finite or any(p and not shortest <= 1 / abs(p) <= longest for p in self.poles()):
            raise ValueError(f"time constants must be from {shortest:g} to {longest:g} s")
        return self

    def polynomials(self) -> tuple[Array, Array]:
        """Numerator and denominator, highest power first, without `gain` and the dead time."""
        numerator = np.array(self.numerator or _product(self.leads_s))
        denominator = np.array(self.denominator or _product(self.lags_s))
        denominator = np.append(denominator, [0.0] * self.integrating)
        return np.trim_zeros(numerator, "f"), np.trim_zeros(denominator, "f")

    def poles(self) -> list[complex]:
        if self.denominator is None:  # exact, where the roots of a repeated factor would scatter
            return [-1 / lag for lag in self.lags_s if lag] + [0j] * self.integrating
        return [complex(root) for root in np.roots(self.polynomials()[1])]


def _product(time_constants_s: Vector) -> Array:
    return functools.reduce(np.convolve, ([T, 1.0] for T in time_constants_s), np.ones(1))


class TransferModel(ModelFile):
    """Paths in deviations from the nominal values. Those to one measurement add up."""

    kind: Literal["transfer"] = "transfer"
    paths: tuple[TransferPath, ...] = Field(max_length=MAX_PATHS)

    @model_validator(mode="after")
    def _paths_join_its_signals(self) -> Self:
        if not self.paths:
            raise BadInputError("paths: needs at least one")
        if (poles := sum(len(path.poles()) for path in self.paths)) > MAX_POLES:
            raise BadInputError(f"paths: they have {poles} poles, and the limit is {MAX_POLES}")
        sources = [*self.inputs, *self.disturbances]
        for number, path in enumerate(self.paths, start=1):
            with located(f"paths[{number}].from"):
                require_known("input or disturbance", [path.source], sources)
            with located(f"paths[{number}].to"):
                require_known("measurement", [path.to], self.measurements)
        return self

    def path_names(self) -> list[str]:
        """`FROM_TO`, and `FROM_TO_2` for a second path between the same signals."""
        seen: Counter[str] = Counter()
        names = []
        for name in (f"{path.source}_{path.to}" for path in self.paths):
            seen[name] += 1
            names.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
        return names
