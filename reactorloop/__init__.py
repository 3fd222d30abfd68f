"""A process emulator on OPC UA or Modbus TCP, and a controller. `__all__` is the public API."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from controller_service.design import Design
    from controller_service.law import Course, Law, LawError, Observer, PredictedCourses, Sample
    from reactor_core.errors import BadInputError, CheckFailedError, ReactorLoopError
    from reactor_core.files import Schema
    from reactor_core.numerics.stiff import stiff_step
    from reactor_core.plant import Plant, parameter
    from reactor_core.signals import Signal
    from reactorloop.api import load_design, simulate, synthesize, verify
    from reactorloop.bench.result import Result
    from reactorloop.bench.scenario import Scenario, load_scenario
    from reactorloop.emulator.api import Emulator, start_emulator

__all__ = [
    "BadInputError",
    "CheckFailedError",
    "Course",
    "Design",
    "Emulator",
    "Law",
    "LawError",
    "Observer",
    "Plant",
    "PredictedCourses",
    "ReactorLoopError",
    "Result",
    "Sample",
    "Scenario",
    "Schema",
    "Signal",
    "load_design",
    "load_scenario",
    "parameter",
    "simulate",
    "start_emulator",
    "stiff_step",
    "synthesize",
    "verify",
]

# Lightest first. Importing on demand keeps the command line quick to start.
_HOMES = (
    "reactor_core.errors",
    "reactor_core.plant",
    "reactor_core.numerics.stiff",
    "controller_service.law",
    "reactorloop.api",
    "reactorloop.emulator.api",
)


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            if hasattr(module := importlib.import_module(home), name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
