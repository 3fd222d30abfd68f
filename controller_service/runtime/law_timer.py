"""Keeps a law that hangs, or that ends the process, from stopping every other loop."""

import mmap
import os
import signal
import tempfile
import traceback
from types import FrameType

from controller_service.law import Law, Observer
from controller_service.loop.active_law import LawTimeoutError

STEP_LIMIT_WALL_S = 0.75
"""Under the shortest watchdog time, which the other loops of the process must still meet."""
_TICK_WALL_S = 0.05


class StepMark:
    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self._memory = mmap.mmap(descriptor, 1)

    @classmethod
    def create(cls) -> "StepMark":
        if hasattr(os, "memfd_create"):
            descriptor = os.memfd_create("step-mark")
        else:
            with tempfile.TemporaryFile() as file:
                descriptor = os.dup(file.fileno())
        os.write(descriptor, b"\0")
        return cls(descriptor)

    @property
    def is_raised(self) -> bool:
        return bool(self._memory[0])

    def set(self, is_raised: bool) -> None:
        self._memory[0] = is_raised

    def close(self) -> None:
        self._memory.close()
        os.close(self.descriptor)


class LawTimer:
    """A context for one step, on the main thread.

    It counts ticks, not seconds. Those that fall due while the process is stopped or starved
    arrive as one, so a stall is not taken for a hang.
    """

    def __init__(
        self, extra_timeout_wall_s: float = 0.0, mark_descriptor: int | None = None
    ) -> None:
        self._limit_wall_s = STEP_LIMIT_WALL_S + extra_timeout_wall_s
        self._mark = None if mark_descriptor is None else StepMark(mark_descriptor)
        self._ticks = 0

    def __enter__(self) -> None:
        self._ticks = 0
        if self._mark:
            self._mark.set(True)
        signal.signal(signal.SIGALRM, self._tick)
        signal.setitimer(signal.ITIMER_REAL, _TICK_WALL_S, _TICK_WALL_S)

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        signal.setitimer(signal.ITIMER_REAL, 0)
        # What escapes a step ends the process, and the station is to know whose step it was.
        if self._mark and failure is None:
            self._mark.set(False)

    def _tick(self, _: int, frame: FrameType | None) -> None:
        self._ticks += 1
        if self._ticks >= round(self._limit_wall_s / _TICK_WALL_S) and _is_in_law(frame):
            self._ticks = 0
            raise LawTimeoutError(f"it did not return within {self._limit_wall_s:g} s")


def _is_in_law(frame: FrameType | None) -> bool:
    """The loop is ready for an exception from these, but not in the midst of its own work."""
    callers = (caller for caller, _ in traceback.walk_stack(frame))
    return any(isinstance(caller.f_locals.get("self"), Law | Observer) for caller in callers)
