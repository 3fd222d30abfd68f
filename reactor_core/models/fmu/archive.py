"""An FMU's file, read once and checked against the model file that names it."""

import difflib
import io
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import fmpy

from reactor_core.errors import BadInputError, first_paragraph, located, quote
from reactor_core.models.fmu.schema import FmuModel, FmuSignal, Interface

MAX_FMU_BYTES = 512 * 2**20
"""Packed, and unpacked."""
_REALS = ("Real", "Float64", "Float32")
_NOT_NUMBERS = ("String", "Binary", "Clock")

Variable = Any
"""FMPy's `ModelVariable`."""


class Archive:
    """It keeps the bytes, so that a file that is rebuilt meanwhile does not change a reset."""

    def __init__(self, model: FmuModel, content: bytes) -> None:
        self.model, self.content = model, content
        try:
            entries = zipfile.ZipFile(io.BytesIO(content)).infolist()
            _require_small(sum(entry.file_size for entry in entries))
            self.description = fmpy.read_model_description(io.BytesIO(content), validate=False)
        except BadInputError:
            raise
        except Exception as error:  # FMPy raises what its parsers do, and plain `Exception`
            raise BadInputError(f"{model.file} is not an FMU: {first_paragraph(error)}") from error
        version: str = self.description.fmiVersion
        if not version.startswith(("2.", "3.")):
            raise BadInputError(f"{model.file} is of FMI {version}; export it as FMI 2 or 3")
        self.is_fmi3 = version.startswith("3.")
        self.interface = self._choose_interface()
        self._require_binary([entry.filename for entry in entries])
        self._variables = {each.name: each for each in self.description.modelVariables}
        self.sources = self._find("inputs", model.inputs)
        self.sources += self._find("disturbances", model.disturbances)
        self.measured = self._find("measurements", model.measurements)
        references = [variable.valueReference for variable in self.sources]
        if len(set(references)) < len(references):
            raise BadInputError("two inputs or disturbances name one variable of the FMU")
        with located("start_values"):
            self.start_values = [self._start(*each) for each in model.start_values.items()]

    def __reduce__(self) -> tuple[Any, ...]:
        return Archive, (self.model, self.content)

    @property
    def capabilities(self) -> Any:
        """What the description says of the chosen interface."""
        return self._offered()[self.interface]

    def _offered(self) -> dict[Interface, Any]:
        kinds: dict[Interface, Any] = {
            "model_exchange": self.description.modelExchange,
            "co_simulation": self.description.coSimulation,
        }
        return {name: each for name, each in kinds.items() if each is not None}

    def _choose_interface(self) -> Interface:
        """Equations give certificates. Events are better left to the FMU's own solver."""
        offered, wanted = list(self._offered()), self.model.interface
        if not offered or (wanted and wanted not in offered):
            raise BadInputError(
                f"{self.model.file} offers {' and '.join(offered) or 'only scheduled execution'}, "
                f"not {wanted or 'co_simulation or model_exchange'}"
            )
        return wanted or offered[-1 if self.description.numberOfEventIndicators else 0]

    def _require_binary(self, names: list[str]) -> None:
        here = fmpy.platform_tuple if self.is_fmi3 else fmpy.platform
        library = f"{self.capabilities.modelIdentifier}{fmpy.sharedLibraryExtension}"
        if f"binaries/{here}/{library}" not in names:
            parts = (name.split("/") for name in names)
            others = sorted({p[1] for p in parts if p[0] == "binaries" and p[2:] and p[-1]})
            raise BadInputError(
                f"{self.model.file} has no binary for this platform, {here}. It is built for "
                f"{', '.join(others) or 'none'}; export it again for {here}, or if it holds its "
                "sources, run `fmpy compile` on it"
            )

    def _find(self, key: str, signals: Mapping[str, FmuSignal]) -> list[Variable]:
        found = []
        for name, signal in signals.items():
            with located(f"{key}.{name}"):
                found.append(variable := self._number(signal.variable or name))
                if key != "measurements":
                    _require_settable(variable)
        return found

    def _number(self, name: str) -> Variable:
        if (variable := self._variables.get(name)) is None:
            # An FMU may have a hundred thousand, so they are not listed.
            nearest = ", ".join(map(repr, difflib.get_close_matches(name[:200], self._variables)))
            hint = f"did you mean {nearest}?" if nearest else "`fmpy info` on it lists its signals"
            raise BadInputError(f"{self.model.file} has no variable {quote(name)}; {hint}")
        if variable.type in _NOT_NUMBERS or variable.dimensions:
            raise BadInputError(f"the variable {quote(name)} is not a single number")
        return variable

    def _start(self, name: str, value: float) -> tuple[Variable, float]:
        variable = self._number(name)
        if variable in self.sources:
            raise BadInputError(f"{quote(name)} is a signal, and starts at its nominal value")
        if variable.start is None or variable.variability == "constant":
            raise BadInputError(f"the FMU gives {quote(name)} no start value that can be changed")
        if variable.type not in _REALS and not isinstance(value, int):
            raise BadInputError(f"{quote(name)} is of the type {variable.type}, so not {value}")
        return variable, value


def _require_small(size: int) -> None:
    if size > MAX_FMU_BYTES:
        raise BadInputError(f"the FMU is larger than the limit of {MAX_FMU_BYTES // 2**20} MiB")


def _require_settable(variable: Variable) -> None:
    is_tunable = (variable.causality, variable.variability) == ("parameter", "tunable")
    if variable.causality != "input" and not is_tunable:
        raise BadInputError(
            f"the variable {quote(variable.name)} is {variable.variability} and of the causality "
            f"{variable.causality}, so it cannot be set during a run; make it an input of the FMU, "
            "or give a parameter its value in [start_values]"
        )
    if variable.type not in _REALS:
        raise BadInputError(f"the variable {quote(variable.name)} is not real, but {variable.type}")


def read_archive(model: FmuModel, folder: Path) -> Archive:
    path = folder / model.file
    try:
        with path.open("rb") as file:
            _require_small(file.seek(0, io.SEEK_END))
            file.seek(0)
            content = file.read()
    except OSError as error:
        remedy = f". To build it, run in {folder}: {model.build}" if model.build else ""
        raise BadInputError(f"file: cannot read {path}: {error.strerror}{remedy}") from None
    except BadInputError:
        raise
    except ValueError:  # such as a NUL
        raise BadInputError(f"file: {quote(model.file)} cannot be the name of a file") from None
    return Archive(model, content)
