"""One loop as the station knows it. Every command passes through here, whoever sends it."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable

from controller_service.loop.commands import Command, Settings, WrongModeError, judge
from controller_service.loop.cycle import Start
from controller_service.loop.modes import Mode
from controller_service.loop.record import Record, offline_record
from controller_service.loop.setup import LoopSetup
from controller_service.messages import Apply, LoopLaunch, Report, SettingsChanged, Timing
from controller_service.station.store import SettingsStore, StorageError

log = logging.getLogger(__name__)

_TRUST_REPORT_WALL_S = 1.5
"""Longer than the control process can go without a report while all is well."""
_ACKNOWLEDGE_WALL_S = 5.0
_STARTING = "the control process is starting"


class Desk:
    def __init__(
        self,
        setup: LoopSetup,
        settings: Settings,
        plant_url: str,
        store: SettingsStore,
        start: Start,
    ) -> None:
        self.setup = setup
        self.settings = settings
        self.plant_url = plant_url
        self.timing = Timing()
        self.sampled_utc: float | None = None
        self._store = store
        self._start = start
        self._stored = settings
        self._one_at_a_time = asyncio.Lock()
        self._forward: Callable[[Apply], None] | None = None
        self._answer: asyncio.Future[str | None] | None = None
        self._report: Report | None = None
        self._record = offline_record(setup, settings, _STARTING)
        self._changed = asyncio.Event()
        self._needs_storing = asyncio.Event()

    @property
    def name(self) -> str:
        return self.setup.config.name

    @property
    def record(self) -> Record:
        """The last sample, unless the control process has since fallen silent."""
        if self._report is not None and not self._is_fresh():
            return offline_record(self.setup, self.settings, "the control process does not answer")
        return self._record

    @property
    def speed(self) -> float | None:
        return self._report.speed if self._report and self._is_fresh() else None

    @property
    def is_connected(self) -> bool:
        return self.record.actual_mode is not Mode.OFFLINE

    async def changed(self) -> None:
        """Wait for the next sample or command."""
        await self._changed.wait()

    async def submit(self, command: Command) -> None:
        """Judge a command, store it, then pass it on. If this raises, nothing has changed."""
        # Shielded: a client that hangs up must not leave a command stored but not passed on.
        await asyncio.shield(self._submit(command))

    async def keep_stored(self) -> None:
        """Store what the loop changes by itself: a latched fault, and what its law has learned."""
        while await self._needs_storing.wait():
            self._needs_storing.clear()
            await self.store_changes()

    async def store_changes(self) -> None:
        async with self._one_at_a_time:
            if (settings := self.settings) != self._stored:
                try:
                    await self._store.save(self.name, settings)
                    self._stored = settings
                except StorageError as error:
                    log.error("%s: %s", self.name, error)

    def attach(self, forward: Callable[[Apply], None]) -> LoopLaunch:
        """A control process has been started: say what it is to run."""
        self._forward = forward
        start, self._start = self._start, Start()
        setup = self.setup
        designs = {name: loaded.design for name, loaded in setup.designs.items()}
        return LoopLaunch(
            setup.config,
            setup.folder,
            designs,
            setup.check_setpoints,
            self.plant_url,
            self.settings,
            start,
        )

    def detach(self, reason: str) -> None:
        self._forward = self._report = None
        self._show(offline_record(self.setup, self.settings, reason))
        self._resolve("the control process stopped before it took the outputs")

    def receive(self, message: Report | SettingsChanged) -> None:
        if isinstance(message, Report):
            self._report, self.timing = message, message.timing
            if message.record is not None:
                self.sampled_utc = message.utc
                self._show(message.record)
        elif message.settings.revision >= self.settings.revision:
            self.settings = message.settings
            self._needs_storing.set()
            self._resolve(message.refusal)

    async def _submit(self, command: Command) -> None:
        async with self._one_at_a_time:
            settings = judge(self.setup, self.settings, command, self.is_connected)
            await self._store.save(self.name, settings)
            self.settings = self._stored = settings
            refusal = await self._pass_on(command)
            self._notify()
        # All else is stored and will act. Outputs are not stored, so they can still fall through.
        if refusal and command.outputs:
            raise WrongModeError(refusal)

    async def _pass_on(self, command: Command) -> str | None:
        if self._forward is None:
            return "the control process is not running"
        self._answer = asyncio.get_running_loop().create_future()
        self._forward(Apply(self.name, command))
        if self._is_fresh():
            with contextlib.suppress(TimeoutError):
                return await asyncio.wait_for(self._answer, _ACKNOWLEDGE_WALL_S)
        return None

    def _resolve(self, refusal: str | None) -> None:
        if self._answer is not None and not self._answer.done():
            self._answer.set_result(refusal)

    def _is_fresh(self) -> bool:
        report = self._report
        return report is not None and time.monotonic() - report.monotonic < _TRUST_REPORT_WALL_S

    def _show(self, record: Record) -> None:
        last, self._record = self._record, record
        if (record.actual_mode, record.reason) != (last.actual_mode, last.reason):
            level = logging.INFO if record.actual_mode == record.mode else logging.WARNING
            reason = f" ({record.reason})" if record.reason else ""
            log.log(level, "%s: mode is %s%s", self.name, record.actual_mode, reason)
        if record.design != last.design:
            log.info("%s: design is %s", self.name, record.design)
        self._notify()

    def _notify(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()
