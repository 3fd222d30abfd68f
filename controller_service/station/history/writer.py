"""Appends to the history file. One thread owns it."""

import json
import sqlite3
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from controller_service.config import HistoryConfig
from controller_service.station.database import BUSY_TIMEOUT_WALL_S, has_tables
from controller_service.station.history import layout, retention
from controller_service.station.history.events import LogEntry, bounded
from controller_service.station.history.layout import StoredRecord

_CLOCK_STEP_US = 10_000_000
_LONGEST_NAME = 100
_WAL_KEPT_BYTES = 4 * 2**20


class StampedEvent(NamedTuple):
    event: LogEntry
    utc_us: int
    monotonic_us: int


@dataclass
class _Segment:
    id: int
    run: str | None
    columns: tuple[str, ...]
    offset_us: int
    last_us: int

    def takes(self, sample: StoredRecord, offset_us: int) -> bool:
        return (
            sample.utc_us > self.last_us
            and abs(offset_us - self.offset_us) < _CLOCK_STEP_US
            and sample.run in (None, self.run)
            and (sample.columns == self.columns or set(sample.columns) <= set(self.columns))
        )


class HistoryWriter:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._database = sqlite3.connect(path, BUSY_TIMEOUT_WALL_S)
        self._segments: dict[str, _Segment] = {}
        try:
            _prepare(self._database)
            uptime_us = retention.last_uptime_us(self._database)
        except sqlite3.Error:
            self.close()
            raise
        self._inodes = {file: _inode(file) for file in self._files()}
        self._size = path.stat().st_size
        self._uptime_lead_us = uptime_us - time.monotonic_ns() // 1000

    def has_lost_its_file(self) -> bool:
        """Whether it was removed, replaced or cut short, which SQLite does not notice."""
        if any(_inode(file) != inode for file, inode in self._inodes.items()):
            return True
        return self._path.stat().st_size < self._size

    def abandon(self) -> None:
        """Close, without letting our write-ahead log reach a file that it does not belong to."""
        path, *logs = self._files()
        is_in_place = _inode(path) == self._inodes[path]
        is_overwritten = is_in_place and all(_inode(log) == self._inodes[log] for log in logs)
        if is_overwritten:
            # Closing would write the log into the file, unless that has moved.
            aside = path.rename(path.with_name(f"{path.name}.closing"))
            self.close()
            aside.rename(path)
        else:
            with suppress(sqlite3.Error):  # so that a file that was moved away is complete
                self._database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            self.close()
        for log in logs:
            if _inode(log) == self._inodes[log]:
                log.unlink(missing_ok=True)

    def write(self, samples: Sequence[StoredRecord], events: Sequence[StampedEvent]) -> None:
        """All or nothing. Samples survive the end of the process, and events a power cut too."""
        self._database.execute(f"PRAGMA synchronous = {'FULL' if events else 'NORMAL'}")
        try:
            with self._database:
                self._write_samples(samples)
                self._database.executemany(
                    "INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                    map(self._event_row, events),
                )
        except sqlite3.Error:
            self._segments.clear()  # they may have been rolled back
            raise
        finally:
            self._note_size()

    def prune(self, limits: HistoryConfig) -> bool:
        """Drop a little of what is beyond the limits, and say whether there may be more."""
        uptime_us = time.monotonic_ns() // 1000 + self._uptime_lead_us
        in_use = [segment.id for segment in self._segments.values()]
        try:
            return retention.prune(self._database, limits, uptime_us, in_use)
        finally:
            self._note_size()

    def close(self) -> None:
        self._database.close()

    def _note_size(self) -> None:
        """Our own commits shrink the file too, but only to the pages that it is to have."""
        with suppress(FileNotFoundError, sqlite3.Error):
            size = self._path.stat().st_size
            needed = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
            if size >= self._size or (size,) == self._database.execute(needed).fetchone():
                self._size = size

    def _files(self) -> list[Path]:
        return [Path(f"{self._path}{suffix}") for suffix in ("", "-wal", "-shm")]

    def _write_samples(self, samples: Sequence[StoredRecord]) -> None:
        rows, ends = [], {}
        for sample in samples:
            segment = self._segment_for(sample)
            ends[segment.id] = segment.last_us = sample.utc_us
            words = (sample.mode, sample.actual_mode, sample.design, sample.qualities)
            numbers = sample.numbers(segment.columns)
            rows.append((segment.id, sample.utc_us, sample.time_s, *words, numbers))
        self._database.executemany("INSERT INTO samples VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)
        self._database.executemany("UPDATE segments SET last_us = ?2 WHERE id = ?1", ends.items())

    def _segment_for(self, sample: StoredRecord) -> _Segment:
        offset_us = sample.monotonic_us + self._uptime_lead_us - sample.utc_us
        last = self._segments.get(sample.loop)
        if last is not None and last.takes(sample, offset_us):
            return last
        columns = tuple(dict.fromkeys([*sample.columns, *(last.columns if last else ())]))
        described = (sample.loop, _short(sample.run), json.dumps(columns))
        self._database.execute(
            "INSERT INTO segments VALUES (NULL, ?, ?, ?, ?, ?, ?)",
            (*described, sample.utc_us, sample.utc_us, offset_us),
        )
        (new_id,) = self._database.execute("SELECT last_insert_rowid()").fetchone()
        segment = _Segment(new_id, sample.run, columns, offset_us, sample.utc_us)
        self._segments[sample.loop] = segment
        return segment

    def _event_row(self, stamped: StampedEvent) -> tuple[object, ...]:
        event, actor = stamped.event, stamped.event.actor
        who = (actor.user, actor.address, actor.channel) if actor else (None, None, None)
        return (
            stamped.utc_us,
            stamped.monotonic_us + self._uptime_lead_us,
            event.kind,
            event.loop,
            bounded(event.text),
            *map(_short, who),
            event.refusal and bounded(event.refusal),
            event.alarm,
        )


def _prepare(database: sqlite3.Connection) -> None:
    """A file that we cannot read is left untouched."""
    is_new = not has_tables(database, layout.FORMAT)
    if is_new:
        database.execute("PRAGMA auto_vacuum = INCREMENTAL")
    database.execute("PRAGMA journal_mode = WAL")
    database.execute(f"PRAGMA journal_size_limit = {_WAL_KEPT_BYTES}")
    if is_new:
        version = f"PRAGMA user_version = {layout.FORMAT}"
        database.executescript(f"BEGIN; {layout.SCHEMA}; {version}; COMMIT;")


def _inode(path: Path) -> int | None:
    try:
        return path.stat().st_ino
    except FileNotFoundError:
        return None


def _short(name: str | None) -> str | None:
    return name and bounded(name, _LONGEST_NAME)
