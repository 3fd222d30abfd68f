"""Keeps one loop's settings and alarm states on the disk, and knows when that fails."""

from collections.abc import Mapping

from controller_service.loop.commands import Settings
from controller_service.loop.setup import LoopSetup
from controller_service.station.annunciator import AlarmState
from controller_service.station.restore import meaning_of
from controller_service.station.store import SettingsStore, StorageError


class Keeper:
    def __init__(self, store: SettingsStore, setup: LoopSetup) -> None:
        self.failure: str | None = None
        self._store = store
        self._setup = setup
        self._loop = setup.config.name
        self._stored = store.load(self._loop)

    async def save(self, settings: Settings, alarms: Mapping[str, AlarmState]) -> None:
        """Store settings that will take effect only if this does not raise."""
        meaning, is_probe = meaning_of(self._setup, settings), self.failure is not None
        try:
            await self._store.save(self._loop, settings, meaning, alarms, is_probe=is_probe)
        except StorageError as error:
            self.failure = self.failure or str(error)
            raise
        self._stored, self.failure = settings, None

    async def catch_up(self, settings: Settings, alarms: Mapping[str, AlarmState]) -> None:
        """Store settings that are in effect whatever the disk does."""
        try:
            await self.save(settings, alarms)
        except StorageError as error:
            if self._stored and _mode_of(self._stored) != _mode_of(settings):
                try:
                    await self._store.mark_out_of_date(self._loop)
                except StorageError:
                    self.failure = f"{error}; a restart would resume {self._stored.mode}"


def _mode_of(settings: Settings) -> tuple[str, bool]:
    return settings.mode, settings.failsafe_reason is not None
