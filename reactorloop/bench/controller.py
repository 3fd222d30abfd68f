"""The controller for one run: the station's desk and supervisor here, and its control process."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import replace
from pathlib import Path

from controller_service.loop.commands import WrongModeError
from controller_service.loop.record import Record
from controller_service.messages import Apply, LoopLaunch, Report, SettingsChanged
from controller_service.station.desk import Desk
from controller_service.station.store import SettingsStore
from controller_service.station.supervisor import Supervisor
from reactor_core.errors import CheckFailedError
from reactorloop.bench.plan import Plan
from reactorloop.bench.remote import PATIENCE_WALL_S
from reactorloop.bench.scenario import Event, refused


class BenchDesk(Desk):
    """Keeps every record, where an operator's desk shows the last."""

    def __init__(self, plan: Plan, url: str, store: SettingsStore, patience_wall_s: float) -> None:
        # The rig may map the tags of a real plant; this run is on the emulator.
        setup = replace(plan.loop, config=plan.loop.config.model_copy(update={"tags": None}))
        super().__init__(setup, plan.settings, url, store, plan.start)
        self._patience_wall_s = patience_wall_s
        self._unread: list[Record] = []
        self._is_online = False
        self._confirmed = SettingsChanged(self.name, plan.settings)
        self._ended: str | None = None
        self._news = asyncio.Event()

    @property
    def is_connected(self) -> bool:
        """By the last record, however long a busy machine has taken over it."""
        return self._is_online

    def attach(self, forward: Callable[[Apply], None]) -> LoopLaunch:
        return replace(super().attach(forward), patience_wall_s=self._patience_wall_s)

    def detach(self, reason: str) -> None:
        super().detach(reason)
        self._ended = reason
        self._news.set()

    def receive(self, message: Report | SettingsChanged) -> None:
        super().receive(message)
        if isinstance(message, SettingsChanged):
            self._confirmed = message
        elif message.record is not None:
            # Offline records repeat while the loop connects; only one that ends a run is news.
            if message.record.is_sample and (self._is_online or message.record.time_s is not None):
                self._unread.append(message.record)
            self._is_online = message.record.time_s is not None
        self._news.set()

    async def new_records(self, due_in_wall_s: float = 0.0) -> list[Record]:
        """Wait for one or more."""
        await self._until(lambda: bool(self._unread), due_in_wall_s)
        records, self._unread = self._unread, []
        return records

    async def carry_out(self, event: Event) -> None:
        """The controller's part of an event. The control process has it when this returns."""
        if (command := event.command) is None:
            return
        try:
            await self.submit(command)
        except WrongModeError as error:
            raise refused(event, error) from None
        await self._until(lambda: self._confirmed.settings.revision >= self.settings.revision)
        if self._confirmed.refusal:
            raise refused(event, self._confirmed.refusal)

    async def _until(self, condition: Callable[[], bool], due_in_wall_s: float = 0.0) -> None:
        try:
            async with asyncio.timeout(due_in_wall_s + PATIENCE_WALL_S):
                while not (self._ended or condition()):
                    self._news.clear()
                    await self._news.wait()
        except TimeoutError:
            self._ended = f"no sample for {PATIENCE_WALL_S:g} wall seconds: {self.record.reason}"
        if self._ended:
            raise CheckFailedError(self._ended)


@contextlib.asynccontextmanager
async def private_controller(
    plan: Plan, plant_url: str, data_dir: Path, patience_wall_s: float = 0.0
) -> AsyncIterator[BenchDesk]:
    with contextlib.closing(SettingsStore(data_dir)) as store:
        desk = BenchDesk(plan, plant_url, store, patience_wall_s)
        supervisor = asyncio.create_task(Supervisor({desk.name: desk}, patience_wall_s).run())
        try:
            yield desk
        finally:
            supervisor.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await supervisor
