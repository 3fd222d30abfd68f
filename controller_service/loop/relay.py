"""The relay experiment: an output is switched between two levels, and the measurement answers.

After Åström and Hägglund, but with a wide hysteresis, since a model is fitted to the whole record.
"""

from collections import deque
from statistics import fmean, median, pstdev
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from reactor_core.files import Number, Positive, Schema
from reactor_core.signals import TIME_TOLERANCE_S

RESTING_SAMPLES = 60
MOST_LEGS = 10
LEG_LIMIT_SAMPLES = (3, 10_000)


class RelayTest(Schema):
    measurement: str
    output: str
    amplitude: Annotated[Positive, Field(description="Of the output, to either side.")]
    band: Annotated[
        Positive, Field(description="Aborts if the measurement is this far from where it began.")
    ]
    direction: Annotated[
        Literal[1, -1], Field(description="1 if raising the output raises the measurement.")
    ]
    leg_limit_s: Annotated[Positive, Field(description="The longest stay at one level.")]


class Excursion(Schema):
    """Where an experiment may take an output. It is stored until the output is back at rest."""

    output: str
    rest: Number
    low: Number
    high: Number


class RelayStatus(NamedTuple):
    revision: int
    """Of the settings that began the experiment, which tells it from any other."""
    legs: int = 0
    """Those that are complete."""
    abort: str | None = None

    @property
    def is_running(self) -> bool:
        return self.abort is None and self.legs < MOST_LEGS


class Relay:
    def __init__(self, test: RelayTest, excursion: Excursion, revision: int) -> None:
        self.test = test
        self.status = RelayStatus(revision)
        self.level = excursion.rest
        self._excursion = excursion
        self._at_rest: list[float] = []
        self._latest: deque[float] = deque(maxlen=3)
        self._centre = self._hysteresis = self._switched_s = 0.0

    def abort(self, reason: str) -> None:
        if self.status.is_running:
            self.status = self.status._replace(abort=reason)

    def step(self, time_s: float, measured: float) -> None:
        test, is_resting = self.test, len(self._at_rest) < RESTING_SAMPLES
        if is_resting:
            self._at_rest.append(measured)
            self._centre = fmean(self._at_rest)
        self._latest.append(measured)
        deviation = median(self._latest) - self._centre  # one spike decides nothing
        if abs(deviation) > test.band:
            self.abort(f"{test.measurement} left its band, {self._centre:.5g} ± {test.band:g}")
        elif not is_resting:
            is_overdue = time_s - self._switched_s >= test.leg_limit_s - TIME_TOLERANCE_S
            if self._heading * deviation > self._hysteresis or is_overdue:
                self.status = self.status._replace(legs=self.status.legs + 1)
                self._switch(time_s)
        elif len(self._at_rest) == RESTING_SAMPLES:
            noise = 3 * pstdev(self._at_rest)
            if noise >= test.band:
                self.abort(
                    f"at rest, {test.measurement} varies by {noise:.3g}, which fills its band; "
                    "let it settle, or widen the band"
                )
            self._hysteresis = max(test.band / 3, noise)
            self._switch(time_s)

    @property
    def _heading(self) -> int:
        """Of the measurement in this leg. The first goes up."""
        return -1 if self.status.legs % 2 else 1

    def _switch(self, time_s: float) -> None:
        is_high = self._heading == self.test.direction
        self.level = self._excursion.high if is_high else self._excursion.low
        self._switched_s = time_s
