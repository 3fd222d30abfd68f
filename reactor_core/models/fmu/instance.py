"""One instance of an FMU, with the same methods for FMI 2 and 3. Times are the FMU's own."""

import contextlib
import ctypes
import functools
import io
import math
import shutil
import tempfile
import weakref
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import fmpy
import numpy as np
from fmpy import fmi2, fmi3
from fmpy.fmi1 import FMICallException

from reactor_core.errors import BadInputError, CheckFailedError
from reactor_core.models.fmu.archive import Archive, Variable
from reactor_core.numerics import Array

_WARNING, _DISCARD = 1, 2
_PROBLEMS = ("logStatusWarning", "logStatusDiscard", "logStatusError", "logStatusFatal")
_MOST_EVENT_ITERATIONS = 100
_LONGEST_MESSAGE = 300
_CLASSES = {
    (False, "co_simulation"): fmi2.FMU2Slave,
    (False, "model_exchange"): fmi2.FMU2Model,
    (True, "co_simulation"): fmi3.FMU3Slave,
    (True, "model_exchange"): fmi3.FMU3Model,
}

_complaints: deque[str] = deque(maxlen=3)
"""Logged during the present call. FMPy has one logger for all the FMI 2 instances of a process."""


class FmuError(CheckFailedError):
    """The FMU has failed, and its instance is of no further use."""


def _log(*arguments: Any) -> None:
    *_, status, _category, message = arguments
    if status >= _WARNING and message:
        _complaints.append(" ".join(message.decode(errors="replace").split())[:_LONGEST_MESSAGE])


@functools.cache
def _fmi2_callbacks() -> Any:
    from fmpy.logging import addLoggerProxy  # it formats the messages, which ctypes cannot

    callbacks = fmi2.fmi2CallbackFunctions.from_buffer_copy(fmi2.defaultCallbacks)
    callbacks.logger = fmi2.fmi2CallbackLoggerTYPE(_log)
    addLoggerProxy(ctypes.byref(callbacks))
    return callbacks


def _release(loaded: list[Any], folder: str) -> None:
    for fmu in loaded:
        fmu.freeInstance()
    shutil.rmtree(folder, ignore_errors=True)


class Instance:
    """Initialized at time 0. It has its own copy of the binary, so not even globals are shared."""

    def __init__(self, archive: Archive, sources: Sequence[float]) -> None:
        self._archive, self._failure = archive, ""
        self.next_event = math.inf
        folder = tempfile.mkdtemp(prefix="reactorloop-fmu-")
        loaded: list[Any] = []
        weakref.finalize(self, _release, loaded, folder)
        with self._calling():
            self._fmu = self._instantiate(folder)
            loaded.append(self._fmu)
            self._initialize(sources)

    def _instantiate(self, folder: str) -> Any:
        archive, description = self._archive, self._archive.description
        needed = ("binaries/", "resources/")
        fmpy.extract(io.BytesIO(archive.content), folder, lambda name: name.startswith(needed))
        with contextlib.chdir(Path.cwd()):  # FMPy leaves it changed if the binary does not load
            fmu = _CLASSES[archive.is_fmi3, archive.interface](
                guid=description.guid,
                modelIdentifier=archive.capabilities.modelIdentifier,
                unzipDirectory=folder,
                requireFunctions=False,
            )
        logger = {"logMessage": _log} if archive.is_fmi3 else {"callbacks": _fmi2_callbacks()}
        fmu.instantiate(loggingOn=True, **logger)
        if categories := [c.name for c in description.logCategories if c.name in _PROBLEMS]:
            fmu.setDebugLogging(True, categories)
        return fmu

    def _initialize(self, sources: Sequence[float]) -> None:
        if not self._archive.is_fmi3:
            self._fmu.setupExperiment()
        for variable, value in self._archive.start_values:
            self._accessor("set", variable)([variable.valueReference], [value])
        self._fmu.enterInitializationMode()
        self._set_sources(sources)
        self._fmu.exitInitializationMode()
        if self._archive.interface == "model_exchange":
            self._settle_events()

    @contextlib.contextmanager
    def _calling(self) -> Iterator[None]:
        """After an error, the standard allows no further call."""
        if self._failure:
            raise FmuError(self._failure)
        _complaints.clear()
        try:
            yield
        except Exception as error:  # FMPy raises plain `Exception`
            said = f" It says: {' '.join(dict.fromkeys(_complaints))}" if _complaints else ""
            reason = f"the FMU {self._archive.model.file} has failed: {error}{said}"
            is_discarded = isinstance(error, FMICallException) and error.status == _DISCARD
            if is_discarded and self._archive.interface == "model_exchange":
                raise FloatingPointError(reason) from error  # so a shorter step is tried
            self._failure = reason
            raise FmuError(reason) from error

    def _accessor(self, verb: str, variable: Variable) -> Any:
        whole = "Int64" if self._archive.is_fmi3 else "Integer"
        return getattr(
            self._fmu, verb + (whole if variable.type == "Enumeration" else variable.type)
        )

    def _set_sources(self, values: Sequence[float]) -> None:
        for variable, value in zip(self._archive.sources, values, strict=True):
            self._accessor("set", variable)([variable.valueReference], [value])

    def measurements(self) -> Array:
        with self._calling():
            values = [
                self._accessor("get", v)([v.valueReference])[0] for v in self._archive.measured
            ]
        return np.array(values, dtype=np.float64)

    def serialize(self) -> bytes:
        archive = self._archive
        if not archive.capabilities.canSerializeFMUstate:
            raise BadInputError(
                f"the FMU {archive.model.file} cannot save its state; export it with that ability"
            )
        with self._calling():
            state = self._state_call("get")()
            content: bytes = self._state_call("serialize")(state)
            self._state_call("free")(state)
        return content

    def deserialize(self, content: bytes) -> None:
        with self._calling():
            state = self._state_call("deserialize" if self._archive.is_fmi3 else "deSerialize")(
                content
            )
            self._state_call("set")(state)
            self._state_call("free")(state)

    def _state_call(self, verb: str) -> Any:
        return getattr(self._fmu, verb + ("FMUState" if self._archive.is_fmi3 else "FMUstate"))

    # Co-simulation

    def do_step(self, sources: Sequence[float], time: float, dt: float) -> None:
        with self._calling():
            self._set_sources(sources)
            flags = self._fmu.doStep(time, dt)
            _require_going_on(self._archive.is_fmi3 and flags[1])

    # Model exchange

    def states(self) -> Array:
        return self._vector(self._fmu.getContinuousStates)

    def state_sizes(self) -> Array:
        return self._vector(self._fmu.getNominalsOfContinuousStates)

    def derivatives(self) -> Array:
        name = "getContinuousStateDerivatives" if self._archive.is_fmi3 else "getDerivatives"
        return self._vector(getattr(self._fmu, name))

    def event_sides(self) -> list[bool]:
        """A state event is a change in any of these."""
        count = self._archive.description.numberOfEventIndicators
        return [value > 0 for value in self._vector(self._fmu.getEventIndicators, count).tolist()]

    def _vector(self, get: Any, count: int | None = None) -> Array:
        count = self._archive.description.numberOfContinuousStates if count is None else count
        values = (ctypes.c_double * count)()
        if count:
            with self._calling():
                get(values, count)
        return np.array(values[:], dtype=np.float64)

    def move_to(self, time: float, x: Array) -> None:
        with self._calling():
            self._fmu.setTime(time)
            if len(x):
                self._fmu.setContinuousStates((ctypes.c_double * len(x))(*x.tolist()), len(x))

    def complete_step(self) -> bool:
        """Whether the FMU asks for an event."""
        with self._calling():
            wants_event, wants_to_end = self._fmu.completedIntegratorStep()
            _require_going_on(wants_to_end)
        return bool(wants_event)

    def handle_event(self, sources: Sequence[float]) -> None:
        """A jump in an input is an event too."""
        with self._calling():
            self._fmu.enterEventMode()
            self._set_sources(sources)
            self._settle_events()

    def _settle_events(self) -> None:
        name = "updateDiscreteStates" if self._archive.is_fmi3 else "newDiscreteStates"
        for _ in range(_MOST_EVENT_ITERATIONS):
            goes_on, wants_to_end, _, _, is_timed, time = getattr(self._fmu, name)()
            _require_going_on(wants_to_end)
            if not goes_on:
                self.next_event = time if is_timed else math.inf
                self._fmu.enterContinuousTimeMode()
                return
        raise RuntimeError(f"an event has not settled after {_MOST_EVENT_ITERATIONS} iterations.")


def _require_going_on(wants_to_end: bool) -> None:
    if wants_to_end:
        raise RuntimeError("it has ended the simulation.")
