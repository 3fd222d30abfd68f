"""Format 1 of `history.sqlite`.

A loop's samples lie in segments. Within one, the signals and the plant's run stay the same and
UTC only rises, so a step of the clock or a change of the rig simply begins another. Ages are
counted in uptime, the time for which services have run on this file, which no clock can step.
"""

import functools
import math
import struct
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from controller_service.loop.record import Record
from reactor_core.signals import Quality

FILE_NAME = "history.sqlite"
FORMAT = 1
SCHEMA = """
CREATE TABLE segments (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    loop TEXT NOT NULL,
    run TEXT,
    columns TEXT NOT NULL, -- a JSON list, with the measurements first
    first_us INTEGER NOT NULL,
    last_us INTEGER NOT NULL,
    offset_us INTEGER NOT NULL -- uptime minus UTC
);
CREATE INDEX segments_by_end ON segments (loop, last_us);
CREATE TABLE samples (
    segment INTEGER NOT NULL,
    utc_us INTEGER NOT NULL,
    time_s REAL,
    mode TEXT NOT NULL,
    actual_mode TEXT NOT NULL,
    design TEXT NOT NULL,
    qualities TEXT NOT NULL, -- the first letter of each measurement's
    numbers BLOB NOT NULL, -- a little-endian double for each column, NaN if unknown
    PRIMARY KEY (segment, utc_us)
) WITHOUT ROWID;
CREATE TABLE events (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    utc_us INTEGER NOT NULL,
    uptime_us INTEGER NOT NULL,
    kind TEXT NOT NULL,
    loop TEXT,
    text TEXT NOT NULL,
    user TEXT,
    address TEXT,
    channel TEXT,
    refusal TEXT,
    alarm TEXT
)"""

MEASURED = "pv."
APPLIED = "applied."
IS_SAMPLE = "is_sample"
QUALITY_OF_LETTER = {quality.value[0]: quality for quality in Quality}
_EPOCH = datetime.fromtimestamp(0, UTC)
_MICROSECOND = timedelta(microseconds=1)


def to_us(moment: datetime) -> int:
    """A time without a zone is taken as UTC."""
    return ((moment if moment.tzinfo else moment.replace(tzinfo=UTC)) - _EPOCH) // _MICROSECOND


def from_us(utc_us: int) -> datetime:
    return _EPOCH + utc_us * _MICROSECOND


def iso_time(utc_us: int) -> str:
    return from_us(utc_us).isoformat(timespec="microseconds").replace("+00:00", "Z")


class StoredRecord(NamedTuple):
    """A record on its way to the disk."""

    loop: str
    utc_us: int
    monotonic_us: int
    run: str | None
    time_s: float | None
    mode: str
    actual_mode: str
    design: str
    qualities: str
    columns: tuple[str, ...]
    values: list[float]

    @classmethod
    def of(cls, loop: str, record: Record, utc: float, monotonic: float) -> "StoredRecord":
        values, qualities = [], ""
        for value, quality in record.measurements.values():
            values.append(math.nan if value is None else value)
            qualities += quality[0]
        groups = (record.measurements, record.setpoints, record.outputs, record.estimates)
        values += (*record.setpoints.values(), *record.outputs.values(), *record.estimates.values())
        for name in record.outputs:
            values.append(record.applied.get(name, math.nan))
        values.append(math.nan if record.time_s is None else record.is_sample)
        return cls(
            loop,
            round(utc * 1e6),
            round(monotonic * 1e6),
            record.run_id,
            record.time_s,
            record.mode,
            str(record.actual_mode),
            record.design,
            qualities,
            _columns(*map(tuple, groups)),
            values,
        )

    def gap_before(self) -> "StoredRecord":
        """A row that knows nothing, so that no trend draws a line across what was not kept."""
        return self._replace(
            utc_us=self.utc_us - 1,
            run=None,
            time_s=None,
            actual_mode="offline",
            qualities=Quality.BAD[0] * len(self.qualities),
            values=[math.nan] * len(self.values),
        )

    def numbers(self, columns: tuple[str, ...]) -> bytes:
        values = self.values
        if columns != self.columns:
            known = dict(zip(self.columns, values, strict=True))
            values = [known.get(column, math.nan) for column in columns]
        return struct.pack(f"<{len(values)}d", *values)


@functools.cache
def _columns(*groups: tuple[str, ...]) -> tuple[str, ...]:
    """From the names of the measurements, the set-points, the outputs and the estimates."""
    kinds = zip((MEASURED, "sp.", "out.", "est.", APPLIED), (*groups, groups[2]), strict=True)
    return (*(kind + name for kind, names in kinds for name in names), IS_SAMPLE)
