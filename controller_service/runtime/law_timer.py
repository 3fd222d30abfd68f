"""Interrupts a law or an observer that does not return, so that it cannot hold up every loop."""

import signal
import traceback
from types import FrameType

from controller_service.law import Law, Observer
from controller_service.loop.screening import LawTimeoutError
from controller_service.step_mark import StepMark

STEP_LIMIT_WALL_S = 0.75
"""Under the shortest watchdog time, which the other loops of the process must still meet."""
_TICK_WALL_S = 0.05


class LawTimer:
    """A context for one step, on the main thread.

    It counts ticks, not seconds. Those that fall due while the process is stopped or starved
    arrive as one, so a stall is not taken for a hang.
    """

    def __init__(self, patience_wall_s: float = 0.0, mark_descriptor: int | None = None) -> None:
        self._limit_wall_s = STEP_LIMIT_WALL_S + patience_wall_s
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
