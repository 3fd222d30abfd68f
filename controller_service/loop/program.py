"""Ramp-and-soak programs: segments that each ramp to some set-points, and then hold them.

A segment's ramp is an ordinary one, in a `SetpointPath`. So it keeps to the rate limit, and is
stored and resumed as an operator's is.
"""

from collections.abc import Iterator, Mapping
from typing import Annotated, NamedTuple, Self

from pydantic import Field, model_validator

from controller_service.loop.setpoints import LONGEST_RAMP_S, SetpointPath, ramp_duration_s
from reactor_core.errors import located
from reactor_core.files import Count, NonNegative, Number, Positive, Schema
from reactor_core.signals import Signal, Values, check_values

MAX_SEGMENTS = 200
_SAME_S = 1e-6
"""More than the rounding in a sum of many sample times."""

_Duration = Annotated[NonNegative, Field(le=LONGEST_RAMP_S)]


class Segment(Schema):
    to: dict[str, Number] = Field(min_length=1, description="The others stay as they are.")
    ramp_s: _Duration = Field(default=0.0, description="Plant seconds to get there in.")
    hold_s: _Duration = Field(default=0.0, description="Plant seconds to stay there.")
    band: Positive | None = Field(
        default=None,
        description="The hold counts only while each measurement is this close to its set-point.",
        exclude_if=lambda band: band is None,
    )


class Program(Schema):
    segments: tuple[Segment, ...] = Field(min_length=1, max_length=MAX_SEGMENTS)

    @property
    def names(self) -> list[str]:
        """Of the set-points that any segment moves."""
        return list(dict.fromkeys(name for segment in self.segments for name in segment.to))


class StoredProgram(Program):
    """A program, and how far it has come."""

    revision: int
    """Of the settings that began it, which tells it from any other."""
    segment: Count = 0
    origins: dict[str, Number] = Field(default_factory=dict)
    """Where the segment's ramps set out from. Empty until they have, and after the end."""
    held_s: NonNegative = 0.0
    is_completed: bool = False
    end_reason: str | None = None
    """Why it was cut short."""

    @model_validator(mode="after")
    def _is_in_one_of_its_segments(self) -> Self:
        is_known = self.segment < len(self.segments)
        if not (is_known and self.origins.keys() <= self.segments[self.segment].to.keys()):
            raise ValueError("it is in a segment that it does not have")
        return self

    @property
    def is_over(self) -> bool:
        return self.is_completed or self.end_reason is not None

    def ended(self, reason: str) -> "StoredProgram":
        return self.model_copy(update={"end_reason": reason, "origins": {}})

    def check(self, accepted: Mapping[str, Signal]) -> None:
        """Refuse it if a segment that is still to be run asks for what is not accepted."""
        for number, segment in list(enumerate(self.segments, 1))[self.segment :]:
            with located(f"segments[{number}].to"):
                check_values("set-point", segment.to, accepted.values())


class Position(NamedTuple):
    """Where a program was at a sample."""

    revision: int
    segment: int
    ramps_s: Values
    """What is left of the segment's ramps. Empty until they have set out."""
    held_s: float
    outside: tuple[str, ...] = ()
    """The measurements that keep the hold from counting."""


class Sequencer:
    """Leads a loop's set-points through its program, if it has one."""

    def __init__(self, program: StoredProgram | None) -> None:
        self._take(program)

    def _take(self, program: StoredProgram | None) -> None:
        self._program = program
        self._held_s = program.held_s if program else 0.0
        self._is_counting = False
        """Whether its time ran at the last scan. Only then does the interval since count."""
        self._outside: tuple[str, ...] = ()

    @property
    def active(self) -> StoredProgram | None:
        """The program unless it is over. Its `held_s` is not kept up."""
        return None if self._program is None or self._program.is_over else self._program

    def stored(self) -> StoredProgram | None:
        return self._program and self._program.model_copy(update={"held_s": self._held_s})

    def follow(self, program: StoredProgram | None) -> None:
        """After a command. One that leaves the program alone costs it no time."""
        if program != self.stored():
            self._take(program)

    def wait(self) -> None:
        self._is_counting, self._outside = False, ()

    def advance(self, paths: Mapping[str, SetpointPath], elapsed_s: float, good: Values) -> None:
        """Time that a segment leaves over goes to the next, so that no error adds up."""
        spare_s = elapsed_s if self._is_counting else 0.0
        self._is_counting, self._outside = True, ()
        while program := self.active:
            segment = program.segments[program.segment]
            self._set_out(program, paths)
            ramp_s = max(paths[name].remaining_s for name in segment.to)
            arrives = ramp_s <= spare_s + _SAME_S
            for name in segment.to:
                paths[name].move(spare_s + 2 * _SAME_S if arrives else spare_s)
            if not arrives:
                return
            if outside := _outside_band(segment, good):
                self._is_counting, self._outside = False, outside
                return
            self._held_s += max(spare_s - ramp_s, 0.0)
            if self._held_s < segment.hold_s - _SAME_S:
                return
            spare_s = max(self._held_s - segment.hold_s, 0.0)
            is_last = program.segment == len(program.segments) - 1
            changes = {"is_completed": True} if is_last else {"segment": program.segment + 1}
            self._program = program.model_copy(update={**changes, "origins": {}})
            self._held_s = segment.hold_s if is_last else 0.0

    def position(self, paths: Mapping[str, SetpointPath]) -> Position | None:
        if (program := self.active) is None:
            return None
        ramps_s = {name: _ramp_left_s(program, name, paths[name]) for name in program.origins}
        return Position(program.revision, program.segment, ramps_s, self._held_s, self._outside)

    def _set_out(self, program: StoredProgram, paths: Mapping[str, SetpointPath]) -> None:
        """At the segment's beginning, and again if a set-point has tracked its measurement."""
        targets = program.segments[program.segment].to
        for name, target in targets.items():
            if name not in program.origins or paths[name].target != target:
                paths[name].retarget(target, _ramp_left_s(program, name, paths[name]))
        if not program.origins:
            origins = {name: paths[name].ramped for name in targets}
            self._program = program.model_copy(update={"origins": origins})


def _outside_band(segment: Segment, good: Values) -> tuple[str, ...]:
    """A measurement that is not good is within no band."""
    if (band := segment.band) is None:
        return ()
    return tuple(n for n, to in segment.to.items() if n not in good or abs(good[n] - to) > band)


def _ramp_left_s(program: StoredProgram, name: str, path: SetpointPath) -> float:
    """From where tracking has left it, a set-point keeps its slope, within the ramp's time."""
    segment = program.segments[program.segment]
    if name not in program.origins:
        return segment.ramp_s
    if path.target == (target := segment.to[name]):
        return path.remaining_s
    left, whole = abs(target - path.ramped), abs(target - program.origins[name])
    return segment.ramp_s * left / whole if left < whole else segment.ramp_s


class Corner(NamedTuple):
    ahead_s: float
    name: str
    value: float


def course(
    program: Program, position: Position, setpoints: Values, rates_per_s: Mapping[str, float | None]
) -> Iterator[list[Corner]]:
    """For each segment that is left, the corners of its set-points, if nothing has to wait."""
    values, start_s = dict(setpoints), 0.0
    ramps_s, held_s = position.ramps_s, position.held_s
    for segment in program.segments[position.segment :]:
        corners = []
        for name, target in segment.to.items():
            origin, values[name] = values.get(name, target), target
            asked_s = ramps_s.get(name, segment.ramp_s)
            ramp_s = ramp_duration_s(target - origin, asked_s, rates_per_s.get(name))
            corners += [Corner(start_s, name, origin), Corner(start_s + ramp_s, name, target)]
        start_s = max(corner.ahead_s for corner in corners) + segment.hold_s - held_s
        yield corners + [Corner(start_s, name, values[name]) for name in segment.to]
        ramps_s, held_s = {}, 0.0
