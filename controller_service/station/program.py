"""A loop's program as REST, SCADA and the page show it."""

from collections.abc import Sequence
from itertools import chain
from typing import Literal

from pydantic import BaseModel, Field

from controller_service.loop.commands import is_program_followed
from controller_service.loop.modes import Mode
from controller_service.loop.program import Corner, Position, StoredProgram, course
from controller_service.station.proxy import LoopProxy

SEGMENTS_AHEAD = 20
"""Every state that is streamed carries their corners."""


class PlannedSignal(BaseModel):
    time_s: list[float]
    values: list[float]


class ProgramStatus(BaseModel):
    state: Literal["running", "waiting", "done"] = Field(
        description="`done` also if it was cut short, or if there is none: see `completed`."
    )
    segment: int = Field(default=0, description="The one that it is in or ended in, from 0.")
    completed: bool = Field(default=False, description="Whether it has run to its end.")
    reason: str | None = Field(default=None, description="Why its time stands, or why it ended.")
    revision: int | None = Field(default=None, description="Tells it from any other program.")
    setpoints: list[str] = Field(default=[], description="Setting one of these would end it.")
    phase: Literal["ramp", "hold"] | None = None
    held_s: float = Field(default=0.0, description="How much of the segment's hold has counted.")
    remaining_s: float | None = Field(default=None, description="If nothing has to wait.")
    ahead: dict[str, PlannedSignal] = Field(
        default={},
        description=f"The next {SEGMENTS_AHEAD} segments, if nothing has to wait.",
    )

    @classmethod
    def of(cls, proxy: LoopProxy) -> "ProgramStatus":
        program, record = proxy.settings.program, proxy.record
        if program is None:
            return cls(state="done", reason="there is no program", remaining_s=0.0)
        if program.is_over:
            return cls(
                state="done",
                segment=program.segment,
                completed=program.is_completed,
                reason=program.end_reason,
                revision=program.revision,
                held_s=program.held_s,
                remaining_s=0.0,
            )
        position = record.program
        if position is None or position.revision != program.revision:  # no sample has seen it
            position = Position(program.revision, program.segment, {}, program.held_s)
        obstacle = _obstacle(proxy, program)
        status = cls(
            state="waiting" if obstacle else "running",
            segment=position.segment,
            reason=obstacle or _delay(proxy, position),
            revision=program.revision,
            setpoints=program.names,
            held_s=position.held_s,
        )
        if record.time_s is not None:
            rates = {name: own.rate_per_s for name, own in proxy.setup.config.setpoints.items()}
            segments = list(course(program, position, record.setpoints, rates))
            has_arrived = position.ramps_s and not any(position.ramps_s.values())
            status.phase = "hold" if has_arrived else "ramp"
            status.remaining_s = segments[-1][-1].ahead_s
            status.ahead = _ahead(segments[:SEGMENTS_AHEAD], record.time_s)
        return status


def _obstacle(proxy: LoopProxy, program: StoredProgram) -> str | None:
    for mode in (proxy.record.actual_mode, proxy.settings.mode):
        if mode != Mode.AUTO:
            return f"it runs only in auto, and the mode is {mode}"
    if not is_program_followed(proxy.setup, proxy.settings, program):
        return "the cascade is open, so nothing follows its set-points"
    return None


def _delay(proxy: LoopProxy, position: Position) -> str | None:
    if proxy.speed == 0:
        return "the plant is paused"
    if names := " and ".join(position.outside):
        return f"the hold waits for {names} to be good and within the band"
    return None


def _ahead(segments: Sequence[list[Corner]], now_s: float) -> dict[str, PlannedSignal]:
    """Each line runs from now to the end of the last segment."""
    corners: dict[str, list[tuple[float, float]]] = {}
    for ahead_s, name, value in chain.from_iterable(segments):
        corners.setdefault(name, [(0.0, value)]).append((ahead_s, value))
    signals = {}
    for name, own in corners.items():
        points = dict.fromkeys([*own, (segments[-1][-1].ahead_s, own[-1][1])])
        time_s = [now_s + ahead_s for ahead_s, _ in points]
        signals[name] = PlannedSignal(time_s=time_s, values=[value for _, value in points])
    return signals
