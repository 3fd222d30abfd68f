"""A log's time column, as numbers, clock readings or dates, turned into seconds."""

import math
import re
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import numpy as np
from dateutil import parser  # type: ignore[import-untyped]

from reactor_core.errors import BadInputError, quote
from reactor_core.numerics import Array

_UNITS_S = {
    "ns": 1e-9,
    **dict.fromkeys(["us", "µs", "μs"], 1e-6),
    **dict.fromkeys(["ms", "msec", "millis", "milliseconds"], 1e-3),
    **dict.fromkeys(["s", "sec", "secs", "seconds"], 1.0),
    **dict.fromkeys(["min", "mins", "minute", "minutes"], 60.0),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], 3600.0),
    **dict.fromkeys(["d", "day", "days"], 86_400.0),
}
_CLOCK = re.compile(r"\d+(:\d\d){1,2}([.,]\d+)?")
_YEAR_FIRST = re.compile(r"\d{4}")
_NO_DATE = datetime(1904, 1, 1)
_DATES_PROBED = 200
_SPREADSHEET_DAYS = (25_000, 75_000)
_UNIX_MILLISECONDS = 1e11
_UNIT_REMEDY = "say which with --time-unit"
_SUMMER_TIMES = (
    *(("CET", "CEST"), ("MEZ", "MESZ"), ("EET", "EEST"), ("WET", "WEST"), ("UTC", "BST")),
    *((f"{zone}ST", f"{zone}DT") for zone in ("A", "E", "C", "M", "P", "AK", "AE", "AC", "NZ")),
)
"""Names of one zone, the second an hour ahead."""


class _Moment(NamedTuple):
    time_s: float
    zone: str
    """In which `time_s` counts. Empty if the text has none."""


def stated_unit_s(*titles: str) -> float | None:
    """The unit that a title ends in, as in `time_min` or `Elapsed [h]`."""
    words = [word for title in titles for word in re.findall(r"[^\W\d_]+", title.lower())[-1:]]
    return next((_UNITS_S[word] for word in words if word in _UNITS_S), None)


def from_numbers(values: Array, unit_s: float | None) -> Array:
    """Seconds, unless a unit is stated or the numbers look like a date in another."""
    if unit_s is None:
        if _SPREADSHEET_DAYS[0] < values[0] < _SPREADSHEET_DAYS[1] and np.ptp(values) < 10:
            raise BadInputError(f"{values[0]:g} may be seconds, or a date in days; {_UNIT_REMEDY}")
        if values[0] > _UNIX_MILLISECONDS:
            raise BadInputError(f"{values[0]:.0f} may be milliseconds; {_UNIT_REMEDY}")
    return values * (unit_s or 1.0)


def from_texts(texts: Sequence[str], unit_s: float | None, day_first: bool | None) -> Array:
    """From the earliest. NaN for a text that is not a time."""
    if _CLOCK.fullmatch(texts[0]):
        if texts[0].count(":") == 1 and unit_s is None:
            raise BadInputError(
                f"{quote(texts[0])} may be minutes and seconds, or hours and minutes; "
                "give the unit of its last part, with --time-unit s or --time-unit min"
            )
        last_part_s = 1.0 if texts[0].count(":") == 2 else unit_s or 1.0
        time_s = np.array([_clock(text) for text in texts]) * last_part_s
        has_date = False
    else:
        time_s = _timestamps(texts, _is_day_first(texts) if day_first is None else day_first)
        has_date = bool((time_s > _moment("1904-01-02", False).time_s).any())
    known = np.isfinite(time_s)
    if not has_date:  # it may run through midnight
        time_s[known] = np.unwrap(time_s[known], period=_UNITS_S["d"])
    return np.asarray(time_s - np.min(time_s[known], initial=math.inf))


def _clock(text: str) -> float:
    if not _CLOCK.fullmatch(text):
        return math.nan
    parts = reversed(text.replace(",", ".").split(":"))
    return float(sum(float(part) * 60**place for place, part in enumerate(parts)))


def _is_day_first(texts: Sequence[str]) -> bool:
    """The reading in which time runs one way. Within one day, either will do."""
    probed = [*texts[:: math.ceil(len(texts) / _DATES_PROBED)], texts[-1]]
    readings = (_timestamps(probed, day_first) for day_first in (True, False))
    by_day, by_month = (np.diff(times[np.isfinite(times)]) for times in readings)
    if np.array_equal(by_day, by_month):
        return True
    day_is_ordered, month_is_ordered = (
        bool((steps >= 0).all() or (steps <= 0).all()) for steps in (by_day, by_month)
    )
    if day_is_ordered == month_is_ordered:
        raise BadInputError(
            f"the dates from {quote(texts[0])} to {quote(texts[-1])} can be read in two ways; "
            "give --day-first or --month-first"
        )
    return day_is_ordered


def _timestamps(texts: Sequence[str], day_first: bool) -> Array:
    """A zone that is only named has no known offset. That cancels, but for summer time's hour."""
    moments = [_moment(text, day_first) for text in texts]
    time_s = np.array([moment.time_s for moment in moments])
    zones = {moment.zone for moment in moments if moment.zone}
    if len(zones) < 2:
        return time_s
    for winter, summer in _SUMMER_TIMES:
        if zones == {winter, summer}:
            time_s[[moment.zone == summer for moment in moments]] -= _UNITS_S["h"]
            return time_s
    raise BadInputError(
        f"its times are in the zones {', '.join(sorted(zones))}, whose difference is not known; "
        "export them in UTC or with offsets such as +01:00, or cut the file where the zone changes"
    )


def _moment(text: str, day_first: bool) -> _Moment:
    zone = ""

    def note_zone(name: str | None, offset_s: int | None) -> int:
        nonlocal zone
        zone = (name or "") if offset_s is None else "UTC"
        return offset_s or 0

    day_first = day_first and not _YEAR_FIRST.match(text)
    try:
        moment = parser.parse(text, default=_NO_DATE, dayfirst=day_first, tzinfos=note_zone)
        return _Moment(moment.timestamp(), zone)
    except (ValueError, ArithmeticError):
        return _Moment(math.nan, "")
