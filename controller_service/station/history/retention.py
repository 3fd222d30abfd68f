"""Keeps the history within its age and size, in steps too small to hold up new samples."""

import sqlite3
from collections.abc import Collection

from controller_service.config import HistoryConfig

_STEP_ROWS = 1000
_BYTES_PER_EVENT = 4096
"""Far more than an event takes, so that a flood of them cannot crowd the samples out."""
_US_PER_DAY = 86_400_000_000


def last_uptime_us(database: sqlite3.Connection) -> int:
    (uptime_us,) = database.execute(
        "SELECT max(coalesce((SELECT max(last_us + offset_us) FROM segments), 0),"
        " coalesce((SELECT uptime_us FROM events ORDER BY id DESC LIMIT 1), 0))"
    ).fetchone()
    return int(uptime_us)


def prune(
    database: sqlite3.Connection, limits: HistoryConfig, uptime_us: int, in_use: Collection[int]
) -> bool:
    """One step. It says whether another may be needed."""
    oldest_kept_us = uptime_us - round(limits.max_age_days * _US_PER_DAY)
    most_bytes = round(limits.max_size_mb * 1e6)
    pages, free_pages, page_bytes = (
        database.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("page_count", "freelist_count", "page_size")
    )
    is_too_large = (pages - free_pages) * page_bytes > most_bytes
    with database:
        has_more = _drop_samples(database, None if is_too_large else oldest_kept_us, in_use)
        has_more |= _drop_events(database, oldest_kept_us, most_bytes // _BYTES_PER_EVENT)
    if free_pages and pages * page_bytes > most_bytes:
        database.executescript(f"PRAGMA incremental_vacuum({_STEP_ROWS})")
        has_more |= database.execute("PRAGMA page_count").fetchone()[0] < pages
    return has_more


def _drop_samples(
    database: sqlite3.Connection, before_uptime_us: int | None, in_use: Collection[int]
) -> bool:
    """From the oldest segment: its first rows, as far as they are older than the given uptime."""
    segments = database.execute(
        "SELECT id, first_us, last_us, offset_us FROM segments ORDER BY first_us + offset_us"
        " LIMIT ?",
        [len(in_use) + 1],
    ).fetchall()
    for segment, first_us, last_us, offset_us in segments:
        if first_us > last_us and segment in in_use:
            continue  # emptied, but its loop will go on with it
        beyond_step = database.execute(
            "SELECT utc_us FROM samples WHERE segment = ? ORDER BY utc_us LIMIT 1 OFFSET ?",
            (segment, _STEP_ROWS),
        ).fetchone()
        step_end_us = beyond_step[0] if beyond_step else last_us + 1
        end_us = step_end_us
        if before_uptime_us is not None:
            end_us = min(end_us, before_uptime_us - offset_us)
        if end_us < first_us:
            return False
        database.execute("DELETE FROM samples WHERE segment = ? AND utc_us < ?", (segment, end_us))
        if end_us > last_us and segment not in in_use:
            database.execute("DELETE FROM segments WHERE id = ?", [segment])
        else:
            database.execute("UPDATE segments SET first_us = ? WHERE id = ?", (end_us, segment))
        return bool(end_us == step_end_us)
    return False


def _drop_events(database: sqlite3.Connection, before_uptime_us: int, most: int) -> bool:
    dropped = database.execute(
        "DELETE FROM events WHERE id < (SELECT min(id) FROM events) + ?"
        " AND (uptime_us < ? OR id <= (SELECT max(id) FROM events) - ?)",
        (_STEP_ROWS, before_uptime_us, most),
    )
    return dropped.rowcount == _STEP_ROWS
