"""The time between samples: waking punctually, and collecting garbage when no loop is near."""

import asyncio
import gc
import math
import selectors
import time

_LAST_STRETCH_WALL_S = 0.0005
"""The way from the event loop's timer to a task is long, so a plain sleep covers the end."""
_COLLECT_AT_OBJECTS = 2_000
_OVERDUE_AT_OBJECTS = 100_000
"""Loops that leave no gap get a pause after all, rather than memory without bound."""
_LEAST_GAP_WALL_S = 0.002


def punctual_event_loop() -> asyncio.AbstractEventLoop:
    """`select` takes its time-out in microseconds, where `epoll` rounds up to a millisecond."""
    return asyncio.SelectorEventLoop(selectors.SelectSelector())


def take_over_garbage_collection() -> None:
    """From here on only a `Timer` collects, and only among the objects that come later."""
    gc.disable()
    gc.collect()
    gc.freeze()


class Timer:
    """Shared by all loops. It blocks the thread only while no other loop needs it."""

    def __init__(self) -> None:
        self._deadlines: dict[str, float] = {}
        """Of the connected loops. One that is in its cycle has its deadline in the past."""
        self._collection_cpu_s = 0.0

    async def sleep_until(self, loop: str, deadline: float) -> None:
        self._deadlines[loop] = deadline
        self._collect_garbage()
        await asyncio.sleep(deadline - _LAST_STRETCH_WALL_S - time.monotonic())
        while (remaining := deadline - time.monotonic()) > 0:
            if deadline <= min(self._deadlines.values()):
                time.sleep(remaining)  # noqa: ASYNC251
            else:
                await asyncio.sleep(remaining)

    async def stand_by(self, loop: str, wall_s: float) -> None:
        """For a loop that has lost its plant: the others need not make way for it."""
        self._deadlines.pop(loop, None)
        self._collect_garbage()
        await asyncio.sleep(wall_s)

    def _collect_garbage(self) -> None:
        if (new_objects := gc.get_count()[0]) < _COLLECT_AT_OBJECTS:
            return
        gap_wall_s = min(self._deadlines.values(), default=math.inf) - time.monotonic()
        fits = gap_wall_s > _LEAST_GAP_WALL_S + self._collection_cpu_s
        if fits or new_objects > _OVERDUE_AT_OBJECTS:
            began = time.thread_time()
            gc.collect()
            self._collection_cpu_s = time.thread_time() - began
