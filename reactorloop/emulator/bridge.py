"""Joins a running emulator to a PLC that is itself a server. It is a client of both."""

import asyncio
import logging
import math
import statistics
import time
from collections.abc import Awaitable, Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from reactor_core.errors import LinkError, ReactorLoopError, SessionRefusedError, located
from reactor_core.files import load_toml
from reactor_core.link import Address, Demands, Link, RawValue
from reactor_core.link.connect import OpenLink, link_opener
from reactor_core.link.tags import Tag
from reactor_core.opcua import plant_tags as ids
from reactor_core.signals import Quality, Signal
from reactor_core.system.network import CONNECT_TIMEOUT_WALL_S
from reactor_core.system.pacing import Pacer
from reactorloop.emulator.bridge_map import BridgeMap
from reactorloop.emulator.login import current_login
from reactorloop.emulator.remote import connect

T = TypeVar("T")

REPORT_EVERY_WALL_S = 10.0
_RETRY_WALL_S = 0.2
_RETRY_SLOWLY_WALL_S = 1.5
"""For a server that is there, but refuses us or lacks a tag."""
_ROUNDING = 1e-6
"""In spans. A Float or a scale may put an input at its limit this far beyond it."""

_log = logging.getLogger(__name__)


async def run_bridge(file: Path, plant_url: str, stop: asyncio.Event) -> None:
    """Until `stop` is set. Either side may start later, and may come and go."""
    tags = load_toml(BridgeMap, file)
    stopping, asking = asyncio.create_task(stop.wait()), asyncio.create_task(_signals_of(plant_url))
    await asyncio.wait([stopping, asking], return_when=asyncio.FIRST_COMPLETED)
    if asking.cancel():
        return
    measurements, inputs = asking.result()
    with located(file):
        tags.require_signals(measurements, inputs)
    if unmapped := [name for name in inputs if name not in tags.inputs]:
        _log.warning("The PLC does not drive %s", ", ".join(unmapped))
    await _Bridge(tags, plant_url, measurements, inputs).run(stopping)


async def _signals_of(plant_url: str) -> tuple[dict[str, Signal], dict[str, Signal]]:
    trouble = _Trouble()
    while True:
        try:
            async with connect(plant_url, CONNECT_TIMEOUT_WALL_S) as remote:
                return await remote.signals("Measurements"), await remote.signals("Inputs")
        except ReactorLoopError as error:
            trouble.note(f"Waiting for the emulator: {error}")
            await asyncio.sleep(_RETRY_WALL_S)


class _Trouble:
    """Logs when it begins, changes and ends, and not at every period."""

    def __init__(self, at_its_end: str = "") -> None:
        self._at_its_end = at_its_end
        self._present: str | None = None

    def note(self, trouble: str | None) -> None:
        if trouble and trouble != self._present:
            _log.warning("%s", trouble)
        elif self._present and not trouble:
            _log.info("%s", self._at_its_end)
        self._present = trouble


class _Side:
    """One server. While it is away, what is asked of it returns None at once."""

    def __init__(
        self, name: str, open_link: OpenLink, reads: Collection[Address], writes: Demands
    ) -> None:
        self._name, self._open_link = name, open_link
        self._reads, self._writes = tuple(reads), writes
        self._link: Link | None = None
        self._losses: asyncio.Queue[LinkError] = asyncio.Queue()
        self._refused: dict[Address, str] = {}
        self._refusals = _Trouble(f"The {name} accepts our writes again")

    async def keep_connected(self) -> None:
        absence = _Trouble()
        while True:
            try:
                async with self._open_link() as link:
                    while problems := await link.inspect(self._reads, self._writes):
                        reasons = "; ".join(dict.fromkeys(problems.values()))
                        absence.note(f"Waiting for the {self._name}: {reasons}")
                        await asyncio.sleep(_RETRY_SLOWLY_WALL_S)
                    _log.info("Connected to the %s", self._name)
                    self._link, absence = link, _Trouble()
                    raise await self._losses.get()
            except LinkError as error:
                absence.note(f"Waiting for the {self._name}: {error}")
                is_refused = isinstance(error, SessionRefusedError)
                await asyncio.sleep(_RETRY_SLOWLY_WALL_S if is_refused else _RETRY_WALL_S)

    async def read(self) -> dict[Address, RawValue] | None:
        return await self._ask(lambda link: link.read(self._reads))

    async def write(self, values: Mapping[Address, float]) -> bool:
        """Whether all were accepted."""
        if not values:
            return True
        if (refused := await self._ask(lambda link: link.write(values))) is None:
            return False
        self._refused = {a: why for a, why in self._refused.items() if a not in values} | refused
        reasons = ", ".join(f"{address}: {why}" for address, why in self._refused.items())
        self._refusals.note(reasons and f"The {self._name} refuses our writes ({reasons})")
        return not refused

    async def _ask(self, request: Callable[[Link], Awaitable[T]]) -> T | None:
        if self._link is None:
            return None
        try:
            return await request(self._link)
        except LinkError as error:
            self._link = None
            self._losses.put_nowait(error)
            return None


class _Delivery(NamedTuple):
    """A sample of the plant that the PLC has accepted whole."""

    time_s: float
    asked_at: float


class _Bridge:
    def __init__(
        self,
        tags: BridgeMap,
        plant_url: str,
        measurements: Mapping[str, Signal],
        inputs: Mapping[str, Signal],
    ) -> None:
        self._tags, self._inputs = tags, inputs
        shown = [ids.TIME, *map(ids.measurement, tags.measurements)]
        shown += map(ids.setpoint, tags.setpoints)
        commands = {_on_plant(ids.command(n)): (inputs[n].low, inputs[n].high) for n in tags.inputs}
        self._plant = _Side(
            "emulator",
            link_opener(plant_url, "bridge", tags.timeout_wall_s, current_login.get()),
            [*map(_on_plant, shown)],
            {**commands, _on_plant(ids.HEARTBEAT): None},
        )
        self._plc = _Side(
            "PLC",
            link_opener(tags.plc_url, "bridge", tags.timeout_wall_s),
            [*map(tags.address, tags.read_tags())],
            tags.demands(measurements),
        )
        self._shown_valid: dict[str, bool] = {}
        """By measurement, as far as we know what the PLC has."""
        self._bad_inputs = _Trouble("The PLC's outputs are good again")
        self._count: float | None = None
        self._counted_at = -math.inf
        self._timing = _Timing()

    async def run(self, stopping: asyncio.Future[Any]) -> None:
        async with asyncio.TaskGroup() as group:
            sides = [group.create_task(side.keep_connected()) for side in (self._plant, self._plc)]
            await self._cycle_until(stopping)
            await self._show_plc({})  # it must not go on with the last good values
            self._timing.report()
            for side in sides:
                side.cancel()

    async def _cycle_until(self, stopping: asyncio.Future[Any]) -> None:
        """The PLC gets half a period to answer. Asked at once, it would answer a period late."""
        pacer = Pacer(self._tags.period_wall_s, time.monotonic())
        while not stopping.done():
            delivery = await self._to_plc()
            halfway = pacer.deadline + pacer.period / 2
            await asyncio.wait([stopping], timeout=halfway - time.monotonic())
            is_whole = delivery and (not self._tags.inputs or await self._to_plant(delivery))
            now = time.monotonic()
            latency_wall_s = now - delivery.asked_at if delivery and is_whole else None
            self._timing.note(now, latency_wall_s, pacer.advance(now))
            await asyncio.wait([stopping], timeout=pacer.deadline - now)

    async def _to_plc(self) -> _Delivery | None:
        asked_at, raws = time.monotonic(), await self._plant.read() or {}
        good = {address: n for address, raw in raws.items() if (n := _number(raw)) is not None}
        is_accepted = await self._show_plc(good)
        time_s = good.get(_on_plant(ids.TIME))
        return _Delivery(time_s, asked_at) if is_accepted and time_s is not None else None

    async def _show_plc(self, good: Mapping[Address, float]) -> bool:
        """A flag falls before its value goes bad, and rises only once its value is there."""
        valid = {n: _on_plant(ids.measurement(n)) in good for n in self._tags.measurements}
        news = {
            n: is_valid for n, is_valid in valid.items() if is_valid != self._shown_valid.get(n)
        }
        falling = {name: False for name, is_valid in news.items() if not is_valid}
        rising = {name: True for name, is_valid in news.items() if is_valid}
        steady = {name: is_valid for name, is_valid in valid.items() if name not in rising}
        await self._plc.write(self._flags(falling))
        is_accepted = await self._plc.write(self._values(good) | self._flags(steady))
        if is_accepted and await self._plc.write(self._flags(rising)):
            self._shown_valid = valid
            return True
        # The PLC may be left with an old value.
        await self._plc.write(self._flags(dict.fromkeys(valid, False)))
        self._shown_valid = {}
        return False

    def _values(self, good: Mapping[Address, float]) -> dict[Address, float]:
        tags = self._tags
        sources: list[tuple[str, Tag]] = [
            *((ids.measurement(name), tag) for name, tag in tags.measurements.items()),
            *((ids.setpoint(name), tag) for name, tag in tags.setpoints.items()),
            *([(ids.TIME, tags.heartbeat)] if tags.heartbeat else []),
        ]
        return {tags.address(tag): tag.bad_value for tag in tags.measurements.values()} | {
            tags.address(tag): tag.to_raw(good[_on_plant(source)])
            for source, tag in sources
            if _on_plant(source) in good
        }

    def _flags(self, valid: Mapping[str, bool]) -> dict[Address, float]:
        flags = self._tags.flags
        return {
            self._tags.address(flags[n]): flags[n].to_raw(valid[n]) for n in valid if n in flags
        }

    async def _to_plant(self, answered: _Delivery) -> bool:
        """All inputs with the heartbeat, or nothing, and then the emulator's watchdog acts."""
        if (raws := await self._plc.read()) is None:
            return False
        values, troubles = {}, [] if self._is_running(raws) else ["its counter is not seen to move"]
        for name, tag in self._tags.inputs.items():
            raw, signal = raws[self._tags.address(tag)], self._inputs[name]
            if (number := _number(raw)) is None:
                is_good = raw.quality is Quality.GOOD
                troubles.append(f"{name} is {'no finite number' if is_good else raw.status}")
                continue
            value = tag.from_raw(number)
            if abs(value - signal.clip(value)) > _ROUNDING * signal.span:
                troubles.append(f"{name} is outside {signal.low:g} to {signal.high:g}")
            values[_on_plant(ids.command(name))] = signal.clip(value)
        reasons = ", ".join(troubles)
        self._bad_inputs.note(reasons and f"The PLC's outputs are not passed on: {reasons}")
        heartbeat = {_on_plant(ids.HEARTBEAT): answered.time_s}
        return not troubles and await self._plant.write(values | heartbeat)

    def _is_running(self, raws: Mapping[Address, RawValue]) -> bool:
        """The PLC's program, as far as we can tell. A counter must first be seen to change."""
        if self._tags.counter is None:
            return True
        now, count = time.monotonic(), _number(raws[self._tags.address(self._tags.counter)])
        if count is not None:
            if self._count not in (None, count):
                self._counted_at = now
            self._count = count
        return now - self._counted_at <= self._tags.stale_after_wall_s


class _Timing:
    def __init__(self) -> None:
        self._latencies_wall_s: list[float] = []
        self._overruns = 0
        self._began_at = time.monotonic()

    def note(self, now: float, latency_wall_s: float | None, overruns: int) -> None:
        self._overruns += overruns
        if latency_wall_s is not None:
            self._latencies_wall_s.append(latency_wall_s)
        if now - self._began_at >= REPORT_EVERY_WALL_S:
            self.report()

    def report(self) -> None:
        now, latencies = time.monotonic(), self._latencies_wall_s
        if latencies:
            _log.info(
                "%d exchanges in %.1f s: latency %.1f ms (median), %.1f ms at most; %d overruns",
                len(latencies),
                now - self._began_at,
                1000 * statistics.median(latencies),
                1000 * max(latencies),
                self._overruns,
            )
        self._latencies_wall_s, self._overruns, self._began_at = [], 0, now


def _on_plant(tag_id: str) -> Address:
    return Address(ids.NAMESPACE, f"s={tag_id}")


def _number(raw: RawValue) -> float | None:
    """None unless it is good and finite."""
    if raw.quality is Quality.GOOD and isinstance(raw.value, int | float):
        return float(raw.value) if math.isfinite(raw.value) else None
    return None
