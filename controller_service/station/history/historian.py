"""Takes samples and events without ever waiting, and stores them in batches on its own thread."""

import asyncio
import contextlib
import logging
import shutil
import sqlite3
import threading
import time
from concurrent.futures import Future
from pathlib import Path

from controller_service.config import HistoryConfig
from controller_service.loop.record import Record
from controller_service.station.database import is_damage
from controller_service.station.history.events import LogEntry
from controller_service.station.history.layout import FILE_NAME, StoredRecord
from controller_service.station.history.queries import HistoryQueries
from controller_service.station.history.writer import HistoryWriter, StampedEvent
from reactor_core.errors import ReactorLoopError

log = logging.getLogger(__name__)

MAX_WAITING_SAMPLES = 50_000
MAX_WAITING_EVENTS = 10_000
_BATCH_ROWS = 5000
_BATCH_EVERY_WALL_S = 0.25
_PRUNE_EVERY_WALL_S = 1.0
_HUNG_AFTER_WALL_S = 10.0
_ANNOUNCE_LOSS_WALL_S = 5.0
_LOST = f"{FILE_NAME} was removed or replaced; what it held may be missing from the history"


class Historian:
    """Whatever the disk does, this only sets `failure`, keeps what it can, and tries again."""

    def __init__(self, folder: Path, limits: HistoryConfig) -> None:
        self.path = folder / FILE_NAME
        self.queries = HistoryQueries(self.path)
        self._file = self.queries.file
        self.dropped = 0
        """Samples and events for which the queue had no room."""
        self._limits = limits
        self._failure: str | None = None
        self._writer: HistoryWriter | None = None
        # These lists are only appended to, and only the thread removes from their fronts.
        self._samples: list[StoredRecord] = []
        self._events: list[StampedEvent] = []
        self._flushes: list[Future[None]] = []
        self._loops_with_gaps: set[str] = set()
        self._prune_at = self._announce_loss_until = 0.0
        self._round_began = time.monotonic()
        self._is_closing = False
        self._wake = threading.Event()
        self._wake.set()
        self._thread = threading.Thread(target=self._run, name="history", daemon=True)
        self._thread.start()

    @property
    def failure(self) -> str | None:
        if time.monotonic() - self._round_began > _HUNG_AFTER_WALL_S:
            return "the history cannot be stored: the disk does not answer"
        loss = _LOST if time.monotonic() < self._announce_loss_until else None
        return self._failure or self._file.damage or loss

    @property
    def waiting(self) -> int:
        return len(self._samples) + len(self._events)

    def add_sample(self, loop: str, record: Record, utc: float, monotonic: float) -> None:
        if len(self._samples) >= MAX_WAITING_SAMPLES:
            self.dropped += 1
            self._loops_with_gaps.add(loop)
            return
        sample = StoredRecord.of(loop, record, utc, monotonic)
        if loop in self._loops_with_gaps:
            self._loops_with_gaps.remove(loop)
            self._samples.append(sample.gap_before())
        self._samples.append(sample)

    def add_event(self, event: LogEntry) -> None:
        if len(self._events) >= MAX_WAITING_EVENTS:
            self.dropped += 1
            return
        utc_us = time.time_ns() // 1000 if event.utc is None else round(event.utc * 1e6)
        self._events.append(StampedEvent(event, utc_us, time.monotonic_ns() // 1000))

    async def flush(self) -> None:
        """Wait until all that was added is stored, or the attempt has failed."""
        if time.monotonic() - self._round_began > _HUNG_AFTER_WALL_S or self._is_closing:
            return
        done: Future[None] = Future()
        done.set_running_or_notify_cancel()  # so that a caller who gives up cannot cancel it
        self._flushes.append(done)
        self._wake.set()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(asyncio.wrap_future(done), _HUNG_AFTER_WALL_S)

    def close(self) -> None:
        self.queries.close()
        self._is_closing = True
        self._wake.set()
        self._thread.join(_HUNG_AFTER_WALL_S)

    def _run(self) -> None:
        is_last_round = False
        while not is_last_round:
            self._wake.wait(_BATCH_EVERY_WALL_S)
            self._wake.clear()
            is_last_round, self._round_began = self._is_closing, time.monotonic()
            flushes = len(self._flushes)
            self._failure = self._attempt()
            for _ in range(flushes):
                self._flushes.pop(0).set_result(None)
        if self._writer is not None:
            self._writer.close()

    def _attempt(self) -> str | None:
        """Store what waits, and say what went wrong, if anything did."""
        has_work = self.waiting > 0
        try:
            failure = self._store()
        except (sqlite3.Error, OSError, ReactorLoopError) as error:
            if is_damage(error):
                return str(self._file.note_damage(error))
            return f"the history cannot be stored: {error}"
        except Exception as error:  # a fault of ours must raise the alarm too
            if self._failure is None:
                log.exception("the historian failed")
            return f"the history cannot be stored: {error!r}"
        # Only a write that succeeds shows that the disk is well again.
        return failure if failure or has_work or self.waiting else self._failure

    def _store(self) -> str | None:
        writer = self._open_writer()
        if time.monotonic() >= self._prune_at:
            self._prune(writer)
        # Samples leave the last of the disk to the settings and the event log.
        has_room = shutil.disk_usage(self.path.parent).free >= self._limits.keep_free_mb * 1e6
        events, to_go = self._events[:], len(self._samples) if has_room else 0
        while events or to_go:
            samples = self._samples[: min(to_go, _BATCH_ROWS)]
            writer.write(samples, events)
            del self._samples[: len(samples)], self._events[: len(events)]
            events, to_go, self._round_began = [], to_go - len(samples), time.monotonic()
        if not has_room:
            return f"samples are not stored: less than {self._limits.keep_free_mb:g} MB is free"
        return None

    def _open_writer(self) -> HistoryWriter:
        if self._writer is not None and self._writer.has_lost_its_file():
            lost, self._writer = self._writer, None
            self._file.generation += 1
            self._announce_loss_until = time.monotonic() + _ANNOUNCE_LOSS_WALL_S
            log.warning(_LOST)
            self.add_event(LogEntry("service", None, _LOST))
            lost.abandon()
        if self._writer is None:
            self._writer = HistoryWriter(self.path)
            # At the first attempt it is still the file in which a reader may have found damage.
            if self._failure or self._file.generation:
                self._file.damage = None
        return self._writer

    def _prune(self, writer: HistoryWriter) -> None:
        try:
            if writer.prune(self._limits):
                self._wake.set()
                return
        except sqlite3.Error as error:
            if not is_damage(error):
                raise
            self._file.note_damage(error)  # among old samples, it need not keep new ones out
        self._prune_at = time.monotonic() + _PRUNE_EVERY_WALL_S
