"""When a loop looks at its plant, and which looks are samples. Clock readings are passed in."""

from typing import NamedTuple

from reactor_core.pacer import Pacer

LOOK_EVERY_WALL_S = 0.25
"""Between the samples of a slow loop we still look, to notice an outage or a change of speed."""
_PAUSED_LOOK_WALL_S = (0.001, 0.05)
_STUCK_AFTER_WALL_S = 0.5
_STEP_TOLERANCE = 1e-6


class PlantTime(NamedTuple):
    seconds: float
    is_stuck: bool
    """The plant claims to run, but its clock does not. Its values are then stale."""


class PlantClock:
    """The plant's own time where it publishes one that moves, and ours times its speed if not."""

    def __init__(self) -> None:
        self._published: float | None = None
        self._reckoned_s = 0.0
        self._looked_at: float | None = None
        self._moved_at = 0.0

    def read(self, now: float, published: float | None, speed: float) -> PlantTime:
        if self._looked_at is not None:
            self._reckoned_s += speed * (now - self._looked_at)
        self._looked_at = now
        if published is None:
            return PlantTime(self._reckoned_s, is_stuck=False)
        if published != self._published or speed == 0:
            self._published, self._reckoned_s, self._moved_at = published, published, now
        is_stuck = now - self._moved_at > _STUCK_AFTER_WALL_S
        return PlantTime(self._reckoned_s if is_stuck else published, is_stuck)


class Look(NamedTuple):
    wall_s: float
    """When we woke for it."""
    time_s: float
    run_id: str
    speed: float


class Schedule:
    """Paced by our monotonic clock while the plant runs, and by the plant's steps while paused."""

    def __init__(self) -> None:
        self._pacer: Pacer | None = None
        self._last: Look | None = None
        self._sample_time_s = 0.0

    @property
    def period_wall_s(self) -> float | None:
        return self._pacer.period if self._pacer else None

    def is_due(self, look: Look) -> bool:
        last = self._last
        if last is None or look.run_id != last.run_id or look.time_s < last.time_s:
            self._pacer = None
            return True
        to_go_s = max(last.time_s + self._sample_time_s - look.time_s, 0.0)
        if (pacer := self._pace(look, to_go_s)) is None:
            return to_go_s < _STEP_TOLERANCE * self._sample_time_s
        return look.wall_s >= pacer.deadline and look.time_s > last.time_s

    def lateness_wall_s(self, look: Look) -> float | None:
        """Of a look that is due. The first sample and those of a paused plant have no deadline."""
        return look.wall_s - self._pacer.deadline if self._pacer else None

    def sampled(self, look: Look, sample_time_s: float, now: float) -> int:
        """Note a sample that ended `now`, and return how many deadlines have passed unused."""
        self._last, self._sample_time_s = look, sample_time_s
        pacer = self._pace(look, to_go_s=0.0)
        return pacer.advance(now) if pacer else 0

    def next_look(self, now: float) -> float:
        if self._pacer and (deadline := self._pacer.deadline) > now:
            # No extra look close to a deadline, where it could make the sample late.
            is_far = deadline > now + 1.5 * LOOK_EVERY_WALL_S
            return now + LOOK_EVERY_WALL_S if is_far else deadline
        # We wait for the plant. Steps come in bursts, so look often at first, then less and less.
        waited = now - self._last.wall_s if self._last else 0.0
        return now + min(max(waited / 4, _PAUSED_LOOK_WALL_S[0]), _PAUSED_LOOK_WALL_S[1])

    def _pace(self, look: Look, to_go_s: float) -> Pacer | None:
        """The pacer for this speed. A new one has its first deadline in `to_go_s` of plant time."""
        if look.speed == 0:
            self._pacer = None
        elif self.period_wall_s != (period := self._sample_time_s / look.speed):
            self._pacer = Pacer(period, look.wall_s + to_go_s / look.speed)
        return self._pacer
