"""From the raw values of a loop's tags to a `Scan`. What it remembers outlives a connection."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from controller_service.config import FLAGS, TagMap
from controller_service.loop.record import Scan
from reactor_core.errors import ReactorLoopError
from reactor_core.link import Address, RawValue
from reactor_core.link.tags import Tag
from reactor_core.signals import NO_READING, Quality, Reading, Signal

_STUCK_AFTER_WALL_S = 0.5
_COUNTER_STUCK_AFTER_WALL_S = 1.0
_OVERRANGE = 0.1
"""How far beyond its range, in spans, a reading is still believed: noise crosses zero too."""
_NUMBERS = (float, int)
_GOOD, _BAD = Quality.GOOD, Quality.BAD
"""Looking a member up in its enumeration takes longer than the comparison."""


class PlantClock:
    """The plant's own time where it publishes one that moves, and ours times its speed if not."""

    def __init__(self) -> None:
        self.published: float | None = None
        self._reckoned_s = 0.0
        self._read_at: float | None = None
        self._moved_at = 0.0

    def read(self, now: float, published: float | None, speed: float) -> tuple[float, bool]:
        """The time, and whether the plant claims to run while its clock stands still."""
        if self._read_at is not None:
            self._reckoned_s += speed * (now - self._read_at)
        self._read_at = now
        if published is None:
            return self._reckoned_s, False
        if published != self.published or speed == 0:
            self.published, self._reckoned_s, self._moved_at = published, published, now
        is_stuck = now - self._moved_at > _STUCK_AFTER_WALL_S
        return self._reckoned_s if is_stuck else published, is_stuck


class MappingError(ReactorLoopError):
    """A tag holds another kind of value than the map takes it for. That is no failed sensor."""

    def __init__(self, message: str, scan: Scan) -> None:
        super().__init__(message)
        self.scan = scan
        """What the other tags said."""


class Scanner:
    def __init__(self, tags: TagMap, suspect: Collection[str] = ()) -> None:
        """`suspect`: measurements that are taken for stale until they are seen to change."""

        def located(named: Mapping[str, Tag]) -> list[tuple[str, Tag, Address]]:
            return [(name, tag, tags.address(tag)) for name, tag in named.items()]

        self._measurements = located(tags.measurements)
        self._outputs = located(tags.outputs)
        self._read_backs = located(tags.outputs | tags.applied)
        self._has_read_backs = bool(tags.applied)
        self._status = located(tags.status)
        everything = (*self._measurements, *self._read_backs, *self._outputs, *self._status)
        self.addresses = tuple(dict.fromkeys(address for _, _, address in everything))
        self.clock = PlantClock()
        by_default = _COUNTER_STUCK_AFTER_WALL_S if tags.counter else None
        self._stale_after_wall_s = tags.stale_after_wall_s or by_default
        self._has_counter = tags.counter is not None
        self._count: object = None
        self._suspect = suspect
        self._changes: dict[str, tuple[object, float]] = {}
        """Of each measurement: its last value and stamp, and when we first saw them."""
        self._speed, self._run_id = 1.0, ""
        self._misfits: list[str] = []

    def scan(self, now: float, raws: Mapping[Address, RawValue]) -> Scan:
        """`now` is on our own monotonic clock, since the server's may be set to anything."""
        self._misfits = []
        status, unreadable = self._read_status(raws)
        self._speed = status.get("speed", self._speed)
        self._run_id = str(status.get("run_id", self._run_id))
        self._count = status.get("counter", self._count)
        time_s, is_stuck = self.clock.read(now, status.get("time"), self._speed)
        readings, is_frozen = {}, is_stuck
        for name, tag, address in self._measurements:
            value = self._number(tag, address, raw := raws[address])
            reading = NO_READING if value is None else Reading(value, raw.quality)
            is_stale = value is not None and self._is_stale(name, raw, now)
            is_frozen |= is_stale and self._has_counter
            readings[name] = reading.aged() if is_stale or is_stuck else reading
        reason = status.get("trip_reason") or "no reason given"
        commanded = self._good(self._outputs, raws)
        scan = Scan(
            time_s,
            readings,
            applied=self._good(self._read_backs, raws) if self._has_read_backs else commanded,
            commanded=commanded,
            run_id=self._run_id,
            speed=self._speed,
            trip_reason=str(reason) if status.get("trip") else None,
            watchdog_tripped=status.get("watchdog_tripped", False),
            is_remote=status.get("remote", True),
            unreadable=unreadable,
            is_frozen=is_frozen,
        )
        if self._misfits:
            raise MappingError("; ".join(dict.fromkeys(self._misfits)), scan)
        return scan

    def _read_status(
        self, raws: Mapping[Address, RawValue]
    ) -> tuple[dict[str, Any], tuple[str, ...]]:
        status: dict[str, Any] = {}
        unreadable = []
        for key, tag, address in self._status:
            raw = raws[address]
            is_known = raw.quality is _GOOD and raw.value is not None
            if key in ("run_id", "trip_reason"):
                if is_known:
                    status[key] = raw.value
                is_known = is_known or key == "trip_reason"
            elif key == "counter":
                value = self._number(tag, address, raw, may_be_boolean=True)
                if is_known := is_known and value is not None and math.isfinite(value):
                    status[key] = value
            elif key in FLAGS:
                value = self._number(tag, address, raw, may_be_boolean=True)
                is_set = value is not None and not math.isnan(value) and value != 0
                is_known = is_known and (is_set or value == 0)
                # A trip that the PLC is not certain of is a trip all the same.
                if is_known or (is_set and key == "trip"):
                    status[key] = is_set
            else:
                value = self._number(tag, address, raw)
                if is_known := is_known and value is not None and 0 <= value < math.inf:
                    status[key] = value
            if not is_known:
                unreadable.append(key)
        return status, tuple(unreadable)

    def _good(
        self, tags: list[tuple[str, Tag, Address]], raws: Mapping[Address, RawValue]
    ) -> dict[str, float]:
        values = {}
        for name, tag, address in tags:
            value = self._number(tag, address, raw := raws[address])
            if value is not None and raw.quality is _GOOD:
                values[name] = value
        return values

    def _number(
        self, tag: Tag, address: Address, raw: RawValue, may_be_boolean: bool = False
    ) -> float | None:
        """None if it is bad, or no number."""
        value = raw.value
        if value is None or raw.quality is _BAD:
            return None
        if isinstance(value, _NUMBERS) and (may_be_boolean or type(value) is not bool):
            return tag.from_raw(value)
        self._misfits.append(f"the tag {address} holds {_kind_of(value)}")
        return None

    def _is_stale(self, name: str, raw: RawValue, now: float) -> bool:
        if self._stale_after_wall_s is None:
            return False
        # An input card's noise goes on while the program is stopped, so the counter alone counts.
        state = self._count if self._has_counter else (raw.stamp, raw.value)
        if name not in self._changes:
            self._changes[name] = (state, -math.inf if name in self._suspect else now)
        if self._speed == 0 or self._changes[name][0] != state:
            self._changes[name] = (state, now)
        return now - self._changes[name][1] > self._stale_after_wall_s


def _kind_of(value: object) -> str:
    if isinstance(value, list):
        return "an array, so give an `index`"
    if isinstance(value, bool | str):
        return f"{'a Boolean' if isinstance(value, bool) else 'a text'}, not a number"
    return "no number; if it is a structure, give a `member`"


def screen(signals: Mapping[str, Signal], readings: Mapping[str, Reading]) -> dict[str, Reading]:
    """Whatever its source claims, a reading that is not a plausible number is bad."""
    screened = {}
    for name, signal in signals.items():
        value, _ = reading = readings.get(name, NO_READING)
        is_in_range = value is not None and signal.low <= value <= signal.high
        screened[name] = reading if is_in_range or _is_plausible(signal, value) else NO_READING
    return screened


def plausible(signal: Signal, value: float | None) -> float | None:
    """A read-back as a command to continue from; None if it cannot be one."""
    if value is None or signal.low <= value <= signal.high:
        return value
    return signal.clip(value) if _is_plausible(signal, value) else None


def _is_plausible(signal: Signal, value: float | None) -> bool:
    margin = _OVERRANGE * signal.span
    return value is not None and signal.low - margin <= value <= signal.high + margin


def good_values(readings: Mapping[str, Reading]) -> dict[str, float]:
    return {
        name: value
        for name, (value, quality) in readings.items()
        if quality is _GOOD and value is not None
    }
