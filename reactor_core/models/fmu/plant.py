"""The plant of an FMU: with its equations where it gives them, and otherwise as a black box."""

import hashlib
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from reactor_core.errors import BadInputError, NoLinearizationError, located
from reactor_core.files import load_toml
from reactor_core.models.fmu.archive import Archive, read_archive
from reactor_core.models.fmu.equations import FmuEquations
from reactor_core.models.fmu.runs import CoSimulationRun, EquationsRun, ModelExchangeRun
from reactor_core.models.fmu.schema import FmuModel
from reactor_core.models.model_file import FilePlant, plant_class
from reactor_core.numerics import Array
from reactor_core.numerics.stiff import stiff_step
from reactor_core.plant import Simulation
from reactor_core.signals import Values, nominal_values


class FmuPlant(FilePlant):
    """Its parameters are the disturbances."""

    model_file: ClassVar[FmuModel]
    _archive: ClassVar[Archive]

    def fingerprint(self) -> str:
        """With the FMU's variables and their start values. Its bytes differ with every build."""
        variables = self._archive.description.modelVariables
        starts = sorted(f"{each.name}={each.start}" for each in variables)
        return hashlib.sha256(f"{super().fingerprint()}{starts}".encode()).hexdigest()

    def _definition(self) -> object:
        return self.fingerprint(), self._archive.content


class _TransparentFmu(FmuPlant):
    _equations: ClassVar[FmuEquations]

    def _evaluate(self, x: Array, u: Array) -> tuple[Array, Array]:
        disturbances = (getattr(self, name) for name in self.model_file.disturbances)
        return self._equations.evaluate(x, [*u.tolist(), *disturbances])

    def rhs(self, x: Array, u: Array) -> Array:
        return self._evaluate(x, u)[0]

    def outputs(self, x: Array) -> Array:
        return self._evaluate(x, self.nominal_input())[1]

    def step(self, x: Array, u: Array, dt_s: float) -> Array:
        return stiff_step(self.rhs, x, u, dt_s / self.time_unit_s, self.state_scale())

    def simulation(self, x: Array, u: Array) -> Simulation:
        return EquationsRun(self, self._archive, x, u)

    def has_hidden_state(self) -> bool:
        return False


class _OpaqueFmu(FmuPlant):
    """The measurements stand for its states."""

    _reason: ClassVar[str]

    def rhs(self, x: Array, u: Array) -> Array:
        raise NoLinearizationError(self._reason)

    def outputs(self, x: Array) -> Array:
        return x

    def simulation(self, x: Array, u: Array) -> Simulation:
        self.state_from(self.state_values(x))
        is_stepped = self._archive.interface == "co_simulation"
        return (CoSimulationRun if is_stepped else ModelExchangeRun)(self, self._archive, u)

    def state_from(self, values: Values) -> Array:
        x = super().state_from(values)
        if not np.array_equal(x, list(nominal_values(self.states).values())):
            raise BadInputError(
                f"{self._reason}, so it starts where the FMU does; "
                "move that with [start_values] in the model file"
            )
        return x


def load(path: Path) -> type[FmuPlant]:
    model = load_toml(FmuModel, path)
    with located(path):
        archive = read_archive(model, path.parent)
        shared: dict[str, Any] = {
            "_archive": archive,
            "time_unit_s": model.time_unit_s,
            "has_steady_state": model.has_steady_state,
        }
        reason: str | None = "a co-simulation FMU hides its equations"
        if archive.interface == "model_exchange":
            equations = FmuEquations(archive)
            if not (reason := equations.what_else_it_is()):
                states = equations.state_signals()
                return plant_class(
                    _TransparentFmu, model, states=states, _equations=equations, **shared
                )
        return plant_class(_OpaqueFmu, model, _reason=reason, **shared)
