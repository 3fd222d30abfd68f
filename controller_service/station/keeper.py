"""Keeps one loop's settings and alarm states on the disk, and knows when that fails."""

from collections.abc import Mapping

from controller_service.loop.commands import Settings
from controller_service.station.annunciator import AlarmState
from controller_service.station.store import SettingsStore, StorageError


class Keeper:
    def __init__(
        self, store: SettingsStore, loop: str, settings: Settings, alarms: Mapping[str, AlarmState]
    ) -> None:
        self.failure: str | None = None
        self._store = store
        self._loop = loop
        self._settings = settings
        self._alarms = dict(alarms)

    async def save(self, settings: Settings) -> None:
        try:
            await self._store.save(self._loop, settings)
        except StorageError as error:
            self.failure = str(error)
            raise
        self._settings = settings

    async def catch_up(self, settings: Settings, alarms: Mapping[str, AlarmState]) -> None:
        """Store whatever has changed. After a failure, this is also the probe of the disk."""
        alarms = dict(alarms)
        try:
            if self.failure or settings != self._settings:
                await self.save(settings)
            if alarms != self._alarms:
                await self._store.save_alarms(self._loop, alarms)
            self._alarms, self.failure = alarms, None
        except StorageError as error:
            self.failure = str(error)
