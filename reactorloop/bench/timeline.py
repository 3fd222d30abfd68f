"""When samples are taken, and which events have come due."""

import math
from collections import deque
from collections.abc import Iterable, Mapping
from operator import attrgetter

from reactor_core.signals import TIME_TOLERANCE_S
from reactorloop.bench.scenario import Event

_TIME_S = attrgetter("time_s")


class SampleClock:
    """Sample times from an index, never by summing, across changes of the period."""

    def __init__(self) -> None:
        self.time_s = self._origin_s = self._period_s = 0.0
        self._index = 0

    def tick(self, period_s: float) -> float:
        if period_s != self._period_s:
            self._origin_s, self._period_s, self._index = self.time_s, period_s, 0
        self._index += 1
        self.time_s = self._origin_s + self._index * period_s
        return self.time_s


def next_sample(clocks: Mapping[str, SampleClock]) -> tuple[float, list[str]]:
    """When the next sample is, and the loops that take it."""
    time_s = min(map(_TIME_S, clocks.values()))
    return time_s, [name for name, own in clocks.items() if own.time_s <= time_s + TIME_TOLERANCE_S]


class Timeline:
    """Hands out each event once. They must be in order of time."""

    def __init__(self, events: Iterable[Event]) -> None:
        self._events = deque(events)

    @property
    def next_s(self) -> float:
        return self._events[0].at_s if self._events else math.inf

    def due(self, time_s: float) -> list[Event]:
        events = []
        while self._events and self._events[0].at_s <= time_s + TIME_TOLERANCE_S:
            events.append(self._events.popleft())
        return events
