"""What the station and the control process say to each other, over a private socket pair."""

import asyncio
import math
import pickle
import socket
import struct
from dataclasses import dataclass, replace
from pathlib import Path

from controller_service.config import LoopConfig
from controller_service.design import Design, is_shipped_law
from controller_service.designs.loading import build_law
from controller_service.law import Findings, LoadedDesign
from controller_service.loop.commands import Command, Settings
from controller_service.loop.loop import Start
from controller_service.loop.record import Record
from controller_service.loop.setup import LoopSetup
from controller_service.rig import set_up_loop
from reactor_core.access import PlantCredentials
from reactor_core.system.scheduling import Scheduling

TRUST_REPORT_WALL_S = 1.5
"""Longer than the control process can go without a report while all is well."""
_LENGTH = struct.Struct("!I")
_BACKLOG_LIMIT_BYTES = 16 * 2**20

CheckedDesigns = dict[str, tuple[Design, Findings]]
"""Each with what the station found when it checked the certificate."""


@dataclass(frozen=True)
class LoopLaunch:
    """A loop as plain data. It carries the designs, which may since have changed on disk."""

    config: LoopConfig
    folder: Path
    designs: CheckedDesigns
    check_setpoints: bool
    plant_url: str
    settings: Settings
    start: Start
    extra_timeout_wall_s: float = 0.0
    """Lengthens the time-outs, for a plant that waits for its controller."""
    active_alarms: tuple[str, ...] = ()
    """They stand until the new loop has seen for itself that their causes are gone."""
    plant_credentials: PlantCredentials | None = None

    def set_up(self) -> LoopSetup:
        setup = set_up_loop(self.config, self.folder, _build_laws(self.designs, self.folder))
        return replace(setup, check_setpoints=self.check_setpoints)


def checked_designs(setup: LoopSetup) -> CheckedDesigns:
    return {name: (each.design, each.findings) for name, each in setup.designs.items()}


def _build_laws(designs: CheckedDesigns, folder: Path) -> dict[str, LoadedDesign]:
    # A user's code may have been edited since the station's check, so it is checked again.
    has_own_code = any(folder.glob("*.py"))
    laws = {}
    for name, (design, findings) in designs.items():
        still_holds = is_shipped_law(design.law) and not has_own_code
        laws[name] = build_law(design, folder, findings if still_holds else None)
    return laws


@dataclass(frozen=True)
class Order:
    """A command that the station has judged and stored."""

    loop: str
    command: Command
    design: str
    """The one that the station expects to be active after it."""


@dataclass(frozen=True)
class Reload:
    """All the designs that a running loop is to have from now on."""

    loop: str
    designs: CheckedDesigns

    def set_up(self, setup: LoopSetup) -> LoopSetup:
        """A design that has not changed keeps its law."""
        known = checked_designs(setup)
        changed = {name: each for name, each in self.designs.items() if each != known.get(name)}
        laws = {**setup.designs, **_build_laws(changed, setup.folder)}
        return replace(setup, designs={name: laws[name] for name in self.designs})


@dataclass(frozen=True)
class Reloaded:
    loop: str
    refusal: str | None


@dataclass(frozen=True)
class ResetTrip:
    loop: str


@dataclass(frozen=True)
class TripAnswer:
    loop: str
    refusal: str | None


@dataclass(frozen=True)
class Launch:
    """The station's first message."""

    loops: tuple[LoopLaunch, ...]
    scheduling: Scheduling
    mark_descriptor: int
    """Of the `StepMark`, in which a loop has the number of its place in `loops`."""


# This and `Report` are made and pickled for every sample, so they are neither frozen nor slotted.
@dataclass
class Timing:
    period_wall_s: float | None = None
    """None while the plant is paused or out of reach."""
    cycles: int = 0
    missed: int = 0
    lateness_wall_s: float | None = None
    """From the deadline to waking. None unless this scan was a sample with a deadline."""
    cycle_wall_s: float | None = None
    """From waking to the plant's answer to the write."""


@dataclass
class Report:
    """One scan of the plant. Between samples and during a pause it has no new record."""

    loop: str
    record: Record | None
    speed: float | None
    timing: Timing
    utc: float
    monotonic: float
    """When it was sent. The two processes share this clock."""


@dataclass(frozen=True)
class SettingsChanged:
    """The answer to a command; also sent when a loop latches a fault or has learned something."""

    loop: str
    settings: Settings
    refusal: str | None = None


News = Report | SettingsChanged | Reloaded | TripAnswer
Message = Launch | Order | Reload | ResetTrip | list[News]


class Channel:
    """Sending never waits."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    @classmethod
    async def over(cls, end: socket.socket) -> "Channel":
        return cls(*await asyncio.open_connection(sock=end))

    @property
    def is_backed_up(self) -> bool:
        return self._writer.transport.get_write_buffer_size() > _BACKLOG_LIMIT_BYTES

    def send(self, message: Message) -> None:
        if not self._writer.is_closing():
            body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
            self._writer.write(_LENGTH.pack(len(body)) + body)

    async def receive(self) -> Message | None:
        """None once the other side has gone."""
        try:
            (length,) = _LENGTH.unpack(await self._reader.readexactly(_LENGTH.size))
            message: Message = pickle.loads(await self._reader.readexactly(length))
        except (asyncio.IncompleteReadError, ConnectionError):
            return None
        return message

    def close(self) -> None:
        self._writer.transport.abort()


class Outbox:
    """What the control process has to tell. One message for many samples costs both sides less."""

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._waiting: list[News] = []
        self._due_at = math.inf

    def send(self, news: News) -> None:
        self._waiting.append(news)
        self.flush()

    def add(self, news: News, due_at: float) -> None:
        """It may wait for company until then."""
        self._waiting.append(news)
        self._due_at = min(self._due_at, due_at)

    def flush(self, unless_due_after: float = math.inf) -> None:
        if self._due_at > unless_due_after:
            return
        waiting, self._waiting, self._due_at = self._waiting, [], math.inf
        # A station that has stopped reading costs reports, never samples or memory.
        if self._channel.is_backed_up:
            waiting = [news for news in waiting if not isinstance(news, Report)]
        if waiting:
            self._channel.send(waiting)
