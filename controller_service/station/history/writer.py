"""Appends to the history file. One thread owns it."""

import json
import sqlite3
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from controller_service.config import HistoryConfig
from controller_service.station.events import Event, bounded
from controller_service.station.history import layout, retention
from controller_service.station.history.layout import Sample
from controller_service.station.store import open_database

_CLOCK_STEP_US = 10_000_000
_LONGEST_NAME = 100
_WAL_KEPT_BYTES = 4 * 2**20


class StampedEvent(NamedTuple):
    event: Event
    utc_us: int
    monotonic_us: int


@dataclass
class _Segment:
    id: int
    run: str | None
    columns: tuple[str, ...]
    offset_us: int
    last_us: int

    def takes(self, sample: Sample, offset_us: int) -> bool:
        return (
            sample.utc_us > self.last_us
            and abs(offset_us - self.offset_us) < _CLOCK_STEP_US
            and sample.run in (None, self.run)
            and all(column in self.columns for column in sample.values)
        )


class HistoryWriter:
    def __init__(self, path: Path) -> None:
        self._database = open_database(path, layout.FORMAT, layout.SCHEMA)
        self._segments: dict[str, _Segment] = {}
        try:
            self._database.execute(f"PRAGMA journal_size_limit = {_WAL_KEPT_BYTES}")
            uptime_us = retention.last_uptime_us(self._database)
        except sqlite3.Error:
            self.close()
            raise
        self._uptime_lead_us = uptime_us - time.monotonic_ns() // 1000

    def write(self, samples: Sequence[Sample], events: Sequence[StampedEvent]) -> None:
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

    def prune(self, limits: HistoryConfig) -> bool:
        """Drop a little of what is beyond the limits, and say whether there may be more."""
        uptime_us = time.monotonic_ns() // 1000 + self._uptime_lead_us
        in_use = [segment.id for segment in self._segments.values()]
        return retention.prune(self._database, limits, uptime_us, in_use)

    def close(self) -> None:
        self._database.close()

    def _write_samples(self, samples: Sequence[Sample]) -> None:
        rows, ends = [], {}
        for sample in samples:
            segment = self._segment_for(sample)
            ends[segment.id] = segment.last_us = sample.utc_us
            words = (sample.mode, sample.actual_mode, sample.design, sample.qualities)
            numbers = sample.numbers(segment.columns)
            rows.append((segment.id, sample.utc_us, sample.time_s, *words, numbers))
        self._database.executemany("INSERT INTO samples VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)
        self._database.executemany("UPDATE segments SET last_us = ?2 WHERE id = ?1", ends.items())

    def _segment_for(self, sample: Sample) -> _Segment:
        offset_us = sample.monotonic_us + self._uptime_lead_us - sample.utc_us
        last = self._segments.get(sample.loop)
        if last is not None and last.takes(sample, offset_us):
            return last
        columns = tuple(dict.fromkeys([*(last.columns if last else ()), *sample.values]))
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


def _short(name: str | None) -> str | None:
    return name and bounded(name, _LONGEST_NAME)
