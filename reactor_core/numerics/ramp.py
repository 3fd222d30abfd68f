"""A value on its way from one level to another."""

from typing import NamedTuple


class Ramp(NamedTuple):
    start_s: float
    duration_s: float
    origin: float
    target: float

    def at(self, time_s: float) -> float:
        if time_s >= self.start_s + self.duration_s:
            return self.target
        if time_s <= self.start_s:
            return self.origin
        return self.origin + (self.target - self.origin) * (time_s - self.start_s) / self.duration_s
