"""A model file of the kind `fmu`. It supplies the ranges, which an FMU need not have."""

from collections.abc import Mapping
from typing import Literal

from pydantic import Field, StrictBool, StrictInt

from reactor_core.files import Number, Positive
from reactor_core.models.model_file import MAX_SIGNALS, ModelFile, ModelSignal

Interface = Literal["co_simulation", "model_exchange"]


class FmuSignal(ModelSignal):
    variable: str | None = None
    """In the FMU; by default the signal's own name."""


class FmuModel(ModelFile):
    kind: Literal["fmu"]
    file: str
    """Relative to the model file."""
    build: str = Field(default="", exclude=True)  # so it is no part of the fingerprint
    """The command that makes the file. It is shown when the file is missing, and never run."""
    interface: Interface | None = None
    time_unit_s: Positive = 1.0
    has_steady_state: StrictBool = True
    start_values: Mapping[str, StrictBool | StrictInt | Number] = Field(default_factory=dict)
    """Of the FMU's parameters and states, by their names in it."""
    inputs: Mapping[str, FmuSignal] = Field(max_length=MAX_SIGNALS)
    disturbances: Mapping[str, FmuSignal] = Field(default_factory=dict, max_length=MAX_SIGNALS)
    measurements: Mapping[str, FmuSignal] = Field(max_length=MAX_SIGNALS)
