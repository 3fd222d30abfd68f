"""The data folder, and in it the settings and alarm states that survive a restart."""

import asyncio
import fcntl
import json
import sqlite3
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from pydantic import RootModel

from controller_service.loop.commands import Settings
from controller_service.station.annunciator import AlarmState
from reactor_core.errors import BadInputError, ReactorLoopError, located
from reactor_core.files import parse

_FORMAT = 1
_SCHEMA = """
CREATE TABLE settings (loop TEXT PRIMARY KEY, document TEXT NOT NULL);
CREATE TABLE alarms (loop TEXT PRIMARY KEY, document TEXT NOT NULL)"""
_BUSY_TIMEOUT_WALL_S = 1.0

_Table = Literal["settings", "alarms"]
_AlarmStates = RootModel[dict[str, AlarmState]]


class StorageError(ReactorLoopError):
    """The disk is full or failing."""


@contextmanager
def claim_folder(folder: Path) -> Iterator[None]:
    """Create the data folder and hold it against a second service. The lock dies with us."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / "lock").open("a")
    except OSError as error:
        raise BadInputError(
            f"cannot use the data folder {folder}: {error.strerror}; choose another with --data-dir"
        ) from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise BadInputError(
                f"another controller is using the data folder {folder}; stop it, or choose "
                "another with --data-dir"
            ) from None
        yield


def open_database(path: Path, version: int, schema: str) -> sqlite3.Connection:
    """Open or create a database in WAL mode. One that we cannot read is left untouched."""
    database = None
    try:
        database = sqlite3.connect(path, _BUSY_TIMEOUT_WALL_S, check_same_thread=False)
        (found,) = database.execute("PRAGMA user_version").fetchone()
        if found not in (0, version):
            raise sqlite3.DatabaseError(f"it has format {found}, and this release reads {version}")
        if found == 0:
            database.execute("PRAGMA auto_vacuum = INCREMENTAL")
        database.execute("PRAGMA journal_mode = WAL")
        if found == 0:
            database.executescript(f"BEGIN; {schema}; PRAGMA user_version = {version}; COMMIT;")
    except sqlite3.Error as error:
        if database is not None:
            database.close()
        raise BadInputError(
            f"{path}: cannot open it: {error}; move it away, or choose another --data-dir"
        ) from None
    return database


class SettingsStore:
    """Writes happen in order, on a thread of their own, and are on the disk when they return."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "state.sqlite"
        self._database = open_database(self._path, _FORMAT, _SCHEMA)
        self._database.execute("PRAGMA synchronous = FULL")
        self._writer = ThreadPoolExecutor(1, "settings")

    def load(self, loop: str) -> Settings | None:
        with located(f"{self._path}: loop {loop!r}"):
            document = self._read("settings", loop)
            return None if document is None else parse(Settings, document)

    def load_alarms(self, loop: str) -> dict[str, AlarmState]:
        with located(f"{self._path}: loop {loop!r}"):
            return parse(_AlarmStates, self._read("alarms", loop) or {}).root

    async def save(self, loop: str, settings: Settings) -> None:
        await self._save("settings", loop, settings.model_dump_json())

    async def save_alarms(self, loop: str, states: Mapping[str, AlarmState]) -> None:
        document = _AlarmStates(dict(states)).model_dump_json(exclude_defaults=True)
        await self._save("alarms", loop, document)

    def close(self) -> None:
        self._writer.shutdown()
        self._database.close()

    def _read(self, table: _Table, loop: str) -> object:
        try:
            query = self._database.execute(f"SELECT document FROM {table} WHERE loop = ?", [loop])
            row = query.fetchone()
            return None if row is None else json.loads(row[0])
        except (sqlite3.Error, ValueError) as error:
            raise BadInputError(f"cannot read its {table}: {error}") from None

    async def _save(self, table: _Table, loop: str, document: str) -> None:
        def write() -> None:
            with self._database:
                self._database.execute(f"REPLACE INTO {table} VALUES (?, ?)", [loop, document])

        try:
            await asyncio.get_running_loop().run_in_executor(self._writer, write)
        except sqlite3.Error as error:
            raise StorageError(f"the {table} cannot be stored: {error}") from None
