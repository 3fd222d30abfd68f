"""Judges one fault by what the PLC logged and what REST showed. Each check yields violations."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

from tests.chaos.plc.faults import Kind
from tests.interop.plc import SLOW_WALL_S, Scan

SAFE_PERCENT = 0.0
FOLLOWING_PERCENT = 5.0
"""A read-back that is closer to the command than this follows it."""
BUMP_PERCENT = 2.0
INTEGRAL_GAIN = 0.16
"""Of examples/plc: what one sample adds to the valve's percent for each L/min of error."""
ROUNDING_PERCENT = 0.006
"""A count of the valve's INT, and the error of a Float."""
SAMPLE_AGE_WALL_S = 1.5
"""A write may answer a scan that is this old."""


class Write(NamedTuple):
    at: float
    percent: float
    held: float
    """What the valve's node held before."""


class Shown(NamedTuple):
    at: float
    mode: str
    quality: str


@dataclass
class Evidence:
    kind: Kind
    requested: str
    setpoint: float
    operator_percents: list[float]
    writes: list[Write]
    heartbeats_at: list[float]
    """Those that the PLC accepted."""
    scans: list[Scan]
    shown: list[Shown]
    noticed_at: float
    ended_at: float

    def violations(self):
        checks = (
            self.unsound,
            self.moves_without_cause,
            self.bumps,
            self.windup,
            self.reopening,
            self.wrong_modes,
            self.lies,
            self.wrong_heartbeat,
        )
        return [first for check in checks for first in itertools.islice(check(), 1)]

    def unsound(self):
        return (f"unsound command: {w.percent} %" for w in self.writes if not 0 <= w.percent <= 100)

    def moves_without_cause(self):
        """Where the law may not act, only the operator, failsafe or the PLC's own move count."""
        is_law_barred = self.kind.shows and "auto" not in self.kind.shows
        for write in self.writes:
            if self.requested == "manual" or (is_law_barred and self._was_sent_during(write)):
                causes = self._starting_points(write) + self.operator_percents
                causes += [SAFE_PERCENT] if self.kind.latches else []
                if _distance(write.percent, causes) > ROUNDING_PERCENT:
                    yield f"move without a cause: from {write.held:g} to {write.percent:g} %"

    def bumps(self):
        """The law's first move after the loop has been out of control."""
        after = [write for write in self.writes if write.at > self.ended_at]
        rejoins = self.kind.kills or {"offline", "tracking"} & set(self.kind.shows)
        if self.requested == "auto" and rejoins and not self.kind.latches and after:
            error = max(abs(self.setpoint - scan.flow) for scan in self._scans_before(after[0]))
            move = _distance(after[0].percent, self._starting_points(after[0]))
            if move > BUMP_PERCENT + INTEGRAL_GAIN * error:
                yield f"bump: {move:.1f} % to {after[0].percent:g} %"

    def windup(self):
        if self.kind.is_not_followed and self.requested == "auto":
            for write in (write for write in self.writes if self._is_during(write.at)):
                lead = _distance(write.percent, [s.read_back for s in self._scans_before(write)])
                if lead > 2 * FOLLOWING_PERCENT + ROUNDING_PERCENT:
                    yield f"windup: the command is {lead:.1f} % from the read-back"

    def reopening(self):
        """The evidence ends before the operator asks for a mode again."""
        if self.kind.latches and not (self.writes and self.writes[-1].percent == SAFE_PERCENT):
            yield "not safe: the last command is not the safe one"

    def wrong_modes(self):
        true_modes = self.kind.shows or (self.requested,)
        for shown in self.shown:
            if self._is_during(shown.at) and shown.mode not in true_modes:
                yield f"wrong mode: {shown.mode}, not {' or '.join(true_modes)}"

    def lies(self):
        for shown in self.shown:
            if self.kind.is_blind and self._is_during(shown.at) and shown.quality == "good":
                yield "false status: the flow was shown as good"

    def wrong_heartbeat(self):
        is_fed = any(map(self._is_during, self.heartbeats_at))
        if self.kind.feeds_watchdog not in (None, is_fed):
            yield f"wrong heartbeat: it {'went on' if is_fed else 'stopped'}"

    def _is_during(self, at):
        return self.noticed_at < at < self.ended_at

    def _was_sent_during(self, write):
        """A slow PLC logs a write when it gets round to it, which is after the loop's time-out."""
        waited_wall_s = SLOW_WALL_S if self.kind.faults.slow is True else 0
        return self._is_during(write.at) and self._is_during(write.at - waited_wall_s)

    def _scans_before(self, write):
        return [scan for scan in self.scans if 0 <= write.at - scan.at <= SAMPLE_AGE_WALL_S]

    def _starting_points(self, write):
        """What the node holds, and any read-back that has left it."""
        read_backs = (scan.read_back for scan in self._scans_before(write))
        left = (each for each in read_backs if abs(each - write.held) > FOLLOWING_PERCENT)
        return [write.held, *(min(max(each, 0), 100) for each in left)]


def _distance(value, others):
    return min(abs(value - other) for other in others)
