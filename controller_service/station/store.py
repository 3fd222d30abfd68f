"""The data folder, and in it the settings and alarm states that survive a restart.

`state.sqlite` is opened for each access and has no write-ahead log. So it is always one whole
file, it can be read on a full disk, and nothing is ever written to a file that has lost its name.
"""

import asyncio
import fcntl
import json
import logging
import os
import sqlite3
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import TextIO

from pydantic import RootModel

from controller_service.loop.commands import Settings
from controller_service.loop.setup import LoopSetup
from controller_service.station.alarms import AlarmState
from controller_service.station.database import (
    BUSY_TIMEOUT_WALL_S,
    OtherFormatError,
    StorageError,
    has_tables,
    is_damage,
)
from controller_service.station.history import layout
from controller_service.station.restore import Meaning, meaning_of
from reactor_core.errors import BadInputError
from reactor_core.files import SchemaT, parse

log = logging.getLogger(__name__)
_FILE_NAME = "state.sqlite"
_LOCK_NAME = "lock"
_FORMAT = 1
_TABLES = ("settings", "alarms", "meanings")
"""Each has a JSON document for each loop. Release 0.1.0 wrote no `meanings`."""

_Documents = dict[tuple[str, str], bytes]
"""By table and loop."""
_AlarmStates = RootModel[dict[str, AlarmState]]
_Meaning = RootModel[dict[str, str]]


@dataclass
class _Batch:
    changes: _Documents = field(default_factory=dict)
    is_probe: bool = False
    written: asyncio.Task[None] | None = None


class SettingsStore:
    """Holds the data folder against a second service, with a lock that dies with us.

    Writes happen in order, on a thread of their own, and are on the disk when they return.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._path = folder / _FILE_NAME
        ours = (_LOCK_NAME, _FILE_NAME, layout.FILE_NAME)
        was_used = any(os.path.lexists(folder / name) for name in ours)
        self._lock = _claim(folder)
        self._why_missing = "the data folder holds no settings for this loop" if was_used else None
        self._documents: _Documents = {}
        """What the file is to hold."""
        self.is_from_first_release = False
        """That release stored a loop's settings only once they had changed."""
        try:
            self._load()
        except (sqlite3.Error, OSError) as error:
            self._lock.close()
            raise BadInputError(
                f"{self._path}: cannot open it: {error}; move it away, or choose another --data-dir"
            ) from None
        self._writer = ThreadPoolExecutor(1, "settings")
        self._turn = asyncio.Lock()
        self._batch: _Batch | None = None

    def loops(self) -> set[str]:
        return {loop for table, loop in self._documents if table == "settings"}

    def load(self, loop: str) -> Settings | None:
        """None if there are none, or none that can be read."""
        return self._parsed(Settings, "settings", loop)

    def load_meaning(self, loop: str) -> Meaning | None:
        meaning = self._parsed(_Meaning, "meanings", loop)
        return meaning.root if meaning else None

    def load_alarms(self, loop: str) -> dict[str, AlarmState]:
        states = self._parsed(_AlarmStates, "alarms", loop)
        return states.root if states else {}

    def loss(self, loop: str) -> str | None:
        """Why what is loaded is not how the loop was left, if it is not."""
        if ("settings", loop) not in self._documents:
            return self._why_missing
        if self.load(loop) is None:
            return "the stored settings are damaged"
        if ("meanings", loop) in self._documents and self.load_meaning(loop) is None:
            return "the stored units and tags are damaged"
        if self._mark(loop).exists():
            return "the last change of mode could not be stored"
        return None

    async def save(
        self,
        loop: str,
        settings: Settings,
        meaning: Meaning,
        alarms: Mapping[str, AlarmState],
        *,
        is_probe: bool = False,
    ) -> None:
        """Have the file hold these. Only a probe of the disk writes what it holds already."""
        texts = {
            "settings": settings.model_dump_json(),
            "alarms": _AlarmStates(dict(alarms)).model_dump_json(exclude_defaults=True),
            "meanings": json.dumps(meaning),
        }
        await self._commit(
            {(table, loop): text.encode() for table, text in texts.items()}, is_probe
        )

    async def verify(self) -> None:
        """Write the file again if it is no longer as we left it."""
        await self._commit({}, is_probe=False)

    async def mark_out_of_date(self, loop: str) -> None:
        """Keep a restart from resuming what is stored. An empty file fits on a full disk."""
        await self._in_order(self._mark(loop).touch)

    def close(self) -> None:
        self._writer.shutdown()
        self._lock.close()

    def _mark(self, loop: str) -> Path:
        return self._folder / f"{loop}.unstored"

    def _parsed(self, schema: type[SchemaT], table: str, loop: str) -> SchemaT | None:
        if (document := self._documents.get((table, loop))) is None:
            return None
        try:
            return parse(schema, json.loads(document))
        except (BadInputError, ValueError) as error:
            log.warning("%s: cannot read the %s %r: %s", loop, table, document, error)
            return None

    async def _commit(self, changes: _Documents, is_probe: bool) -> None:
        """What is asked for while the disk is busy goes into one transaction, however many ask."""
        batch = self._batch = self._batch or _Batch()
        batch.changes |= changes
        batch.is_probe |= is_probe
        batch.written = batch.written or asyncio.create_task(self._write_in_turn(batch))
        await asyncio.shield(batch.written)

    async def _write_in_turn(self, batch: _Batch) -> None:
        def write() -> None:
            self._write(batch.changes, batch.is_probe)
            for loop in {loop for _, loop in batch.changes}:
                if self._mark(loop).exists():
                    self._mark(loop).unlink()

        async with self._turn:
            self._batch = None
            await self._in_order(write)

    async def _in_order(self, action: Callable[[], None]) -> None:
        try:
            await asyncio.get_running_loop().run_in_executor(self._writer, action)
        except (sqlite3.Error, OSError, BadInputError) as error:
            raise StorageError(f"the settings cannot be stored: {error}") from None

    def _load(self) -> None:
        try:
            self._documents, tables = self._read()
        except (sqlite3.Error, UnicodeDecodeError) as error:
            if not is_damage(error):
                raise
            self._why_missing = (
                f"{_FILE_NAME} was damaged ({error}), and is now {self._set_aside()}"
            )
        else:
            self.is_from_first_release = tables == ["settings", "alarms"]

    def _read(self) -> tuple[_Documents, list[str]]:
        """All that the file holds, and which of our tables it has."""
        if not self._path.exists():
            return {}, []
        with closing(sqlite3.connect(self._path, BUSY_TIMEOUT_WALL_S)) as database:
            has_tables(database, _FORMAT)
            if database.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
                raise sqlite3.OperationalError("it fails SQLite's integrity check")
            names = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
            tables = [table for table in _TABLES if table in names]
            return {
                (table, loop): document
                for table in tables
                for loop, document in database.execute(
                    f"SELECT loop, CAST(document AS BLOB) FROM {table}"
                )
            }, tables

    def _write(self, changes: _Documents, is_probe: bool) -> None:
        self._hold_folder()
        found, wanted = self._read_if_ours(), self._documents | changes
        if found == wanted and not is_probe:
            return
        with closing(sqlite3.connect(self._path, BUSY_TIMEOUT_WALL_S)) as database:
            database.execute("PRAGMA journal_mode = DELETE")
            database.execute("PRAGMA synchronous = EXTRA")
            with database:
                database.execute("BEGIN IMMEDIATE")
                database.execute(f"PRAGMA user_version = {_FORMAT}")
                for table in _TABLES:
                    columns = "loop TEXT PRIMARY KEY, document TEXT NOT NULL"
                    database.execute(f"CREATE TABLE IF NOT EXISTS {table} ({columns})")
                for (table, loop), document in wanted.items() - found.items():
                    sql = f"REPLACE INTO {table} VALUES (?, CAST(? AS TEXT))"
                    database.execute(sql, (loop, document))
        if self._documents and not found:
            log.warning("%s was removed or replaced, and has been written again", self._path)
        self._documents = wanted

    def _read_if_ours(self) -> _Documents:
        """A file that is not as we left it makes way: the running loops are the truth."""
        try:
            found, _ = self._read()
            if not found or found == self._documents:
                return found
        except (sqlite3.Error, UnicodeDecodeError) as error:
            if not (is_damage(error) or isinstance(error, OtherFormatError)):
                raise
        log.warning("%s was changed from outside, and is now %s", self._path, self._set_aside())
        return {}

    def _set_aside(self) -> str:
        name = f"{_FILE_NAME}.{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}"
        for suffix in ("", "-wal", "-shm", "-journal"):
            with suppress(FileNotFoundError):
                (self._folder / f"{_FILE_NAME}{suffix}").rename(self._folder / f"{name}{suffix}")
        return name

    def _hold_folder(self) -> None:
        """A lock whose file has been removed keeps no one out, so it is taken again."""
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(self._lock.fileno()), (self._folder / _LOCK_NAME).stat()):
                return
        removed, self._lock = self._lock, _claim(self._folder)
        removed.close()


def _claim(folder: Path) -> TextIO:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / _LOCK_NAME).open("a")
    except OSError as error:
        raise BadInputError(
            f"cannot use the data folder {folder}: {error.strerror}; choose another with --data-dir"
        ) from None
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        lock.close()
        raise BadInputError(
            f"another controller is using the data folder {folder}; stop it, or choose "
            "another with --data-dir"
        ) from None
    return lock


class LoopStore:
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
