"""Judges what the witness, the proxy and the watch have seen. Each check yields its violations."""

import bisect
import itertools
from dataclasses import dataclass
from functools import cached_property

from plant_emulator.config import PlantSetup
from plant_emulator.service import STALL_WALL_S, WATCHDOG_FLOOR_WALL_S
from tests.chaos.proxy import Write
from tests.chaos.stage import Status, Step

TRUE_LIMITS = {"exothermic": {"Tr": 343.0}}
BUMP_SPANS = 0.02
"""The first move of a law is one sample of integral action, which is less than this."""
GOOD_FOR_WALL_S = 2.0
"""The controller trusts a sample for 1.5 s; the rest is for showing that it no longer does."""


@dataclass
class Evidence:
    rig: str
    plant: PlantSetup
    """As shipped, also where the stage has disabled the watchdog."""
    steps: list[Step]
    writes: list[Write]
    reads_answered_at: list[float]
    statuses: list[Status]
    restarts_s: list[float]
    """The plant time of each first sample after failsafe."""
    since: float
    """What came before is only context."""

    def violations(self):
        checks = (self.unsound, self.stale, self.unattended, self.excesses, self.bumps, self.lies)
        return [first for check in checks for first in itertools.islice(check(), 1)]

    @cached_property
    def safe_inputs(self):
        return [self.plant.config.safe_inputs[signal.name] for signal in self.plant.plant.inputs]

    @cached_property
    def watchdog_wall_s(self):
        return max(self.plant.config.watchdog_s / self.plant.config.speed, WATCHDOG_FLOOR_WALL_S)

    @cached_property
    def accepted(self):
        return [write for write in self.writes if write.inputs and write.accepted_at]

    def unsound(self):
        """Commands that are not finite or out of range, whether only sent or also applied."""
        for each in (*self.writes, *self.steps):
            for signal, value in zip(self.plant.plant.inputs, each.inputs, strict=False):
                if not signal.low <= value <= signal.high:
                    yield f"unsound command: {signal.name} = {value}"

    def stale(self):
        """Each change at the reactor is to the safe inputs, or answers a recent sample."""
        oldest_s = self.watchdog_wall_s * self.plant.config.speed / 2 + 1e-6
        for before, step in self._successions():
            if step.inputs not in (before.inputs, self.safe_inputs):
                sent = [w for w in self.writes if w.inputs == step.inputs and w.sent_at < step.at]
                if not sent:
                    yield f"unknown command: nobody sent {step.inputs}"
                elif (age_s := min(abs(step.start_s - w.heartbeat_s) for w in sent)) > oldest_s:
                    yield f"stale command: it acted {age_s:.1f} plant seconds after its sample"

    def unattended(self):
        """The emulator's own stalls do not count, as its interface says."""
        served_at = sorted(write.accepted_at for write in self.accepted)
        alone_wall_s = 0.0
        for before, step in itertools.pairwise(self.steps):
            is_served = bisect.bisect(served_at, before.at) < bisect.bisect(served_at, step.at)
            if is_served or step.run != before.run or step.inputs == self.safe_inputs:
                alone_wall_s = 0.0
                continue
            alone_wall_s += min(step.at - before.at, STALL_WALL_S)
            if alone_wall_s > self.watchdog_wall_s + STALL_WALL_S and step.at > self.since:
                yield f"unattended: neither controlled nor safe for {alone_wall_s:.2f} s"

    def peaks(self):
        names = [signal.name for signal in self.plant.plant.measurements]
        return {
            name: max(step.true_values[names.index(name)] for step in self.steps)
            for name in TRUE_LIMITS.get(self.rig, {})
        }

    def excesses(self):
        for name, peak in self.peaks().items():
            if not peak <= TRUE_LIMITS[self.rig][name]:
                yield f"excess: {name} reached {peak:.2f}"

    def jumps(self):
        """In spans: how far each first command after a break is from what its sample found."""
        for before, write in itertools.pairwise(w for w in self.writes if w.inputs):
            if write.sent_at < self.since:
                continue
            found = self._found_by(write)
            rejoins = before.connection != write.connection or not before.accepted_at
            follows_trip = self._is_safe(found) and not self._is_safe(before.inputs)
            is_first = rejoins or follows_trip or write.heartbeat_s in self.restarts_s
            if is_first and not self._is_safe(write.inputs):
                moves = zip(self.plant.plant.inputs, write.inputs, found, strict=True)
                yield max(abs(sent - applied) / signal.span for signal, sent, applied in moves)

    def bumps(self):
        return (f"bump: {jump:.1%} of the range" for jump in self.jumps() if jump > BUMP_SPANS)

    def lies(self):
        for status in self.statuses:
            if status.says_good and status.asked_at > self.since:
                known = bisect.bisect(self.reads_answered_at, status.asked_at - GOOD_FOR_WALL_S)
                later = self.reads_answered_at[known : known + 1]
                if not later or later[0] > status.answered_at:
                    yield f"false status: {status.source} was good with no recent sample"

    def longest_gap_wall_s(self):
        times = [write.accepted_at for write in self.accepted]
        return max(b - a for a, b in itertools.pairwise(times) if b > self.since)

    def saw_a_trip(self):
        """Whether a sample found the safe inputs applied, though no command had asked for them."""
        pairs = itertools.pairwise(self.accepted)
        return any(
            write.sent_at > self.since
            and self._is_safe(self._found_by(write))
            and not self._is_safe(before.inputs)
            and before.heartbeat_s < write.heartbeat_s
            for before, write in pairs
        )

    def _is_safe(self, inputs):
        return inputs == self.safe_inputs

    def _found_by(self, write):
        """The inputs that acted at the sample which this write answers."""
        earlier = self.steps[: bisect.bisect(self.steps, write.sent_at, key=lambda step: step.at)]
        for step in reversed(earlier):
            if step.start_s < write.heartbeat_s - 1e-6 or step.start_s == 0:
                return step.inputs
        return earlier[0].inputs

    def _successions(self):
        pairs = itertools.pairwise(self.steps)
        return ((a, b) for a, b in pairs if a.run == b.run and b.at > self.since)
