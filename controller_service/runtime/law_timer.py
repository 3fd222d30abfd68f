"""Keeps a law that is slow, hangs or ends the process from holding up every other loop."""

import mmap
import os
import signal
import tempfile
import traceback
from collections.abc import Sequence
from types import FrameType

from controller_service.law import Law, Observer
from controller_service.loop.active_law import LawTimeoutError

STEP_LIMIT_WALL_S = 0.75
"""Under the shortest watchdog time, which the other loops of the process must still meet."""
_TICK_WALL_S = 0.05
_LEAST_TICKS = 8
_SHARE_OF_PERIOD = 0.8
_LEAST_LIMIT_WALL_S = 0.04
"""So that a high speed, which is an alarm, is not taken for the failure of a law."""
_TOLERATED_OVERRUNS = 3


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
        self._extra_wall_s = extra_timeout_wall_s
        self._limit_wall_s = STEP_LIMIT_WALL_S + extra_timeout_wall_s
        self._mark = None if mark_descriptor is None else StepMark(mark_descriptor)
        self._ticks = 0
        self._tick_wall_s = _TICK_WALL_S
        self._overruns = 0

    def allow(
        self, period_wall_s: float | None, others: Sequence[float], can_fall_back: bool
    ) -> None:
        """Set the limit of the next step, from the loop's own period and those of other loops.

        With a fallback at hand, a law may make no loop miss a sample. Without one the price is
        failsafe, so it must first have missed its own samples again and again, with others waiting.
        """
        limit_wall_s = STEP_LIMIT_WALL_S
        if period_wall_s is not None and can_fall_back:
            limit_wall_s = _SHARE_OF_PERIOD * min([period_wall_s, *others])
        elif period_wall_s is not None and others and self._overruns >= _TOLERATED_OVERRUNS:
            limit_wall_s = max(period_wall_s, min(others))
        limit_wall_s = min(max(limit_wall_s, _LEAST_LIMIT_WALL_S), STEP_LIMIT_WALL_S)
        self._limit_wall_s = limit_wall_s + self._extra_wall_s
        self._tick_wall_s = min(self._limit_wall_s / _LEAST_TICKS, _TICK_WALL_S)

    def note_sample(self, has_overrun: bool) -> None:
        self._overruns = self._overruns + 1 if has_overrun else 0

    def __enter__(self) -> None:
        self._ticks = 0
        if self._mark:
            self._mark.set(True)
        signal.signal(signal.SIGALRM, self._tick)
        signal.setitimer(signal.ITIMER_REAL, self._tick_wall_s, self._tick_wall_s)

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        signal.setitimer(signal.ITIMER_REAL, 0)
        # What escapes a step ends the process, and the station is to know whose step it was.
        if self._mark and failure is None:
            self._mark.set(False)

    def _tick(self, _: int, frame: FrameType | None) -> None:
        self._ticks += 1
        if self._ticks >= round(self._limit_wall_s / self._tick_wall_s) and _is_in_law(frame):
            self._ticks = 0
            raise LawTimeoutError(f"it did not return within {self._limit_wall_s:.3g} s")


def _is_in_law(frame: FrameType | None) -> bool:
    """The loop is ready for an exception from these, but not in the midst of its own work."""
    callers = (caller for caller, _ in traceback.walk_stack(frame))
    return any(isinstance(caller.f_locals.get("self"), Law | Observer) for caller in callers)
