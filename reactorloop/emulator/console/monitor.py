"""Follows an emulator over one session, however many people watch, and reconnects for ever."""

import asyncio
import logging
import math
import time
from collections import deque
from contextlib import AbstractAsyncContextManager
from datetime import datetime
from typing import Any

from plant_emulator.journal import MAX_ENTRIES, JournalEntry
from reactor_core.access import PlantCredentials
from reactor_core.errors import ReactorLoopError
from reactorloop.emulator.console.state import EmulatorState, KnownPlant, read_state
from reactorloop.emulator.remote import Remote, connect

READ_EVERY_WALL_S = 0.2
TRENDS_WALL_S = 3600
_TRUSTED_WALL_S = 2.0
_RETRY_WALL_S = 1.0

log = logging.getLogger(__name__)

Row = dict[str, Any]


class EmulatorMonitor:
    def __init__(self, url: str, login: PlantCredentials | None) -> None:
        self.url, self._login = url, login
        self.plant: KnownPlant | None = None
        """The last one seen. Trends and log outlive an emulator, until another plant appears."""
        self.entries: deque[JournalEntry] = deque(maxlen=MAX_ENTRIES)
        self._rows: deque[tuple[datetime, Row]] = deque(
            maxlen=round(TRENDS_WALL_S / READ_EVERY_WALL_S)
        )
        self._state = EmulatorState(reason="connecting")
        self._read_at = -math.inf
        self._changed = asyncio.Event()

    @property
    def state(self) -> EmulatorState:
        """Never an old one, not even while a frozen emulator keeps us waiting for an answer."""
        if time.monotonic() - self._read_at > _TRUSTED_WALL_S:
            return EmulatorState(reason=self._state.reason or "the emulator does not answer")
        return self._state

    async def changed(self) -> None:
        await self._changed.wait()

    def session(self, name: str, timeout_wall_s: float) -> AbstractAsyncContextManager[Remote]:
        return connect(self.url, timeout_wall_s, name, self._login)

    async def run(self) -> None:
        while True:
            try:
                async with self.session("console", _TRUSTED_WALL_S) as remote:
                    await self._follow(remote)
            except ReactorLoopError as error:
                if str(error) != self._state.reason:
                    log.warning("%s", error)
                self._publish(EmulatorState(reason=str(error)))
            await asyncio.sleep(_RETRY_WALL_S)

    async def _follow(self, remote: Remote) -> None:
        plant, role = KnownPlant.of(await remote.description()), await remote.role()
        if plant != self.plant:
            self.plant = plant
            self.entries.clear()
            self._rows.clear()
        log.info("Connected to %s", self.url)
        known, wanted = {(entry.run, entry.number) for entry in self.entries}, 0
        while True:
            state = await read_state(remote, plant, role)
            while wanted < (state.journal_length or 0):
                page = await remote.journal(wanted)
                self.entries.extend(e for e in page if (e.run, e.number) not in known)
                wanted = page[-1].number + 1
            self._publish(state)
            await asyncio.sleep(READ_EVERY_WALL_S)

    def _publish(self, state: EmulatorState) -> None:
        if self._rows and self.state.condition == "offline" != self._rows[-1][1]["condition"]:
            # A silence that was too short to end the session is a gap all the same.
            gap = EmulatorState(utc=self._rows[-1][0])
            self._rows.append((gap.utc, gap.row()))
        self._state, self._read_at = state, time.monotonic()
        self._rows.append((state.utc, state.row()))
        self._changed.set()
        self._changed.clear()

    def end_of(self, run: str) -> float:
        """The last plant time that is known of a run."""
        seen: list[float] = [row["time_s"] for _, row in self._rows if row["run"] == run]
        return max(seen + [entry.time_s for entry in self.entries if entry.run == run])

    def rows(self, since: datetime | None, until: datetime | None, points: int | None) -> list[Row]:
        """Evenly thinned to about `points`, but with each row at which one of its words changes."""
        rows = [row for utc, row in self._rows if (since or utc) <= utc <= (until or utc)]
        stride = math.ceil(len(rows) / points) if points else 1
        words = [[v for k, v in row.items() if isinstance(v, str) and k != "utc"] for row in rows]
        return [row for i, row in enumerate(rows) if i % stride == 0 or words[i] != words[i - 1]]
