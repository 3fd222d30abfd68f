"""Keeps a law that is slow, hangs or ends the process from holding up every other loop."""

import mmap
import os
import signal
import tempfile
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from controller_service.law import Law, Observer
from controller_service.loop.active_law import (
    ActiveLaw,
    Estimation,
    LawPutOffError,
    LawTimeoutError,
)
from controller_service.loop.loop import Loop

STEP_LIMIT_WALL_S = 0.75
"""Under the shortest watchdog time, which the other loops of the process must still meet."""
_SHARE_OF_PERIOD = 0.5
"""The rest is for the cycle of the other loops, which may be hundreds."""
_LEAST_LIMIT_WALL_S = 0.04
"""So that a high speed, which is an alarm, is not taken for the failure of a law."""
_TICK_WALL_S = 0.004
_LONGEST_TICK_WALL_S = 0.05
_LEAST_TICKS = 8
_TOLERATED_OVERRUNS = 2
_FORGIVEN_AFTER_SAMPLES = 30
_MARK_BYTES = 4


class StepMark:
    """Memory that outlives the control process, with the number of the loop that it is stepping."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self._memory = mmap.mmap(descriptor, _MARK_BYTES)

    @classmethod
    def create(cls) -> "StepMark":
        if hasattr(os, "memfd_create"):
            descriptor = os.memfd_create("step-mark")
        else:
            with tempfile.TemporaryFile() as file:
                descriptor = os.dup(file.fileno())
        os.write(descriptor, bytes(_MARK_BYTES))
        return cls(descriptor)

    @property
    def number(self) -> int | None:
        return stored - 1 if (stored := int.from_bytes(self._memory[:])) else None

    @number.setter
    def number(self, number: int | None) -> None:
        self._memory[:] = (0 if number is None else number + 1).to_bytes(_MARK_BYTES)

    def close(self) -> None:
        self._memory.close()
        os.close(self.descriptor)


class LawTimer:
    """Times the steps of all loops, on the main thread.

    It adds up ticks. Those that fall due while the process is stopped or starved arrive as one,
    so a stall is not taken for a hang.
    """

    def __init__(self, mark: StepMark | None = None, extra_timeout_wall_s: float = 0.0) -> None:
        self.periods_wall_s: dict[int, float] = {}
        """Of the loops that are sampling a running plant, by number."""
        self._mark, self._extra_wall_s = mark, extra_timeout_wall_s
        self._stepping: tuple[int, Loop] | None = None
        self._timed: tuple[int, Loop] | None = None
        self._ticks, self._spent_wall_s, self._ticked_at = 0, 0.0, 0.0
        self._overran_at: dict[int, list[float]] = {}
        signal.signal(signal.SIGALRM, self._tick)

    @contextmanager
    def ticking(self) -> Iterator[None]:
        """Around the steps of one cycle."""
        signal.setitimer(signal.ITIMER_REAL, _TICK_WALL_S, _TICK_WALL_S)
        try:
            yield
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
        # What escapes a step ends the process, and the station is to know whose step it was.
        if self._mark:
            self._mark.number = None

    def begin(self, number: int, loop: Loop) -> None:
        self._stepping = (number, loop)
        if self._mark:
            self._mark.number = number

    def _tick(self, _: int, frame: FrameType | None) -> None:
        now, last_at = time.monotonic(), self._ticked_at
        self._ticked_at = now
        if self._stepping is not self._timed or self._stepping is None:
            self._timed, self._ticks, self._spent_wall_s = self._stepping, 1, _TICK_WALL_S
            return
        self._ticks += 1
        self._spent_wall_s += min(now - last_at, _LONGEST_TICK_WALL_S)
        if (
            self._ticks >= _LEAST_TICKS
            and frame
            and (error := self._verdict(*self._stepping, frame))
        ):
            self._ticks, self._spent_wall_s = 0, 0.0
            raise error

    def _verdict(self, number: int, loop: Loop, frame: FrameType) -> LawTimeoutError | None:
        """Without a fallback the price of failing is failsafe, so a step is first only put off."""
        callers = [caller for caller, _ in traceback.walk_stack(frame)]
        # The loop is ready for an exception from a law that it guards, but not amid its own work.
        owners = [each.f_locals.get("self") for each in callers]
        kinds = Law | Observer, ActiveLaw | Estimation
        if not all(any(isinstance(owner, kind) for owner in owners) for kind in kinds):
            return None
        limit_wall_s = STEP_LIMIT_WALL_S
        # An import happens once, and one that is broken off may never succeed.
        if not any("importlib" in each.f_code.co_filename for each in callers):
            limit_wall_s = self._limit_wall_s(number, loop.can_fall_back)
        if self._spent_wall_s < limit_wall_s + self._extra_wall_s:
            return None
        failure = f"it did not return within {limit_wall_s + self._extra_wall_s:.3g} s"
        if loop.can_fall_back or limit_wall_s == STEP_LIMIT_WALL_S:
            return LawTimeoutError(failure)
        failure += ", which is all that the other loops can spare"
        now, memory_wall_s = time.monotonic(), _FORGIVEN_AFTER_SAMPLES * self.periods_wall_s[number]
        recent = [at for at in self._overran_at.get(number, ()) if now - at < memory_wall_s]
        self._overran_at[number] = [*recent, now]
        return (LawPutOffError if len(recent) < _TOLERATED_OVERRUNS else LawTimeoutError)(failure)

    def _limit_wall_s(self, number: int, can_fall_back: bool) -> float:
        periods = self.periods_wall_s
        at_stake = [period for each, period in periods.items() if can_fall_back or each != number]
        if number not in periods or not at_stake:
            return STEP_LIMIT_WALL_S
        return min(max(_SHARE_OF_PERIOD * min(at_stake), _LEAST_LIMIT_WALL_S), STEP_LIMIT_WALL_S)
