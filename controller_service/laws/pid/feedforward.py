"""Feedforward from a measured disturbance, through a lead, a lag and a delay."""

from bisect import bisect_right
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from controller_service.toolbox.sampled import Discrete
from reactor_core.files import NonNegative, Number, Schema

LONGEST_DELAY_SAMPLES = 10_000


class FeedforwardState(NamedTuple):
    past: tuple[tuple[float, float], ...]
    """The times and values of the measurement, back to the last one before the delay."""
    lagged: float
    term: float


class Feedforward(Schema):
    """`gain (lead s + 1) / (lag s + 1) exp(−delay s)`, added to what the feedback asks."""

    measurement: str
    gain: Number
    lead_s: NonNegative = 0.0
    lag_s: NonNegative = 0.0
    delay_s: NonNegative = 0.0

    def step(
        self, last: FeedforwardState | None, value: float | None, elapsed_s: float
    ) -> tuple[FeedforwardState | None, float]:
        """The next state, and the change of the term. Without a value the term is frozen.

        It then begins anew from the next value, since the feedback has covered the meantime.
        """
        if value is None:
            return None, 0.0
        if last is None:
            return FeedforwardState(((0.0, value),), value, self.gain * value), 0.0
        now_s = last.past[-1][0] + elapsed_s
        then_s, past = now_s - self.delay_s, (*last.past, (now_s, value))
        past = past[max(bisect_right(past, then_s, key=itemgetter(0)) - 1, 0) :]
        times_s, values = zip(*past[:2], strict=True)
        delayed = float(np.interp(then_s, times_s, values))
        slope = (delayed - last.lagged) / (self.lag_s + elapsed_s)
        lagged = last.lagged + slope * elapsed_s
        term = self.gain * (lagged + self.lead_s * slope)
        return FeedforwardState(past, lagged, term), term - last.term

    def linearized(self, dt_s: float) -> Discrete:
        """The states are the lag's, and then the past measurements from the newest on."""
        whole, fraction = divmod(self.delay_s / dt_s, 1)
        # Each quantity is a row of weights on the states and the present measurement.
        lagged, *past, present = np.eye(int(whole) + 3)
        line = [present, *past]
        delayed = (1 - fraction) * line[-2] + fraction * line[-1]
        slope = (delayed - lagged) / (self.lag_s + dt_s)
        step = np.array([lagged + dt_s * slope, *line[:-1]])
        term = self.gain * np.array([lagged + (dt_s + self.lead_s) * slope])
        return Discrete(step[:, :-1], step[:, -1:], term[:, :-1], term[:, -1:])
