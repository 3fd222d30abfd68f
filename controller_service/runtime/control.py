"""The control process: every loop on one thread. Wake, read, step, write, report."""

import asyncio
import contextlib
import os
import signal
import socket
import sys
import time
from collections.abc import Iterable, Mapping

from controller_service.loop.active_law import describe_failure
from controller_service.loop.loop import Loop
from controller_service.loop.record import Record
from controller_service.runtime.driver import Driver
from controller_service.runtime.law_timer import LawTimer, StepMark
from controller_service.runtime.messages import (
    TRUST_REPORT_WALL_S,
    Channel,
    Launch,
    LoopLaunch,
    Order,
    Outbox,
    Reload,
    Reloaded,
    Report,
    ResetTrip,
    SettingsChanged,
    Timing,
    TripAnswer,
)
from controller_service.runtime.pacing import (
    SCAN_EVERY_WALL_S,
    Timer,
    punctual_event_loop,
    take_over_garbage_collection,
)
from controller_service.runtime.trip_reset import end_broken_pulse, reset_trip
from reactor_core.errors import LinkError, ReactorLoopError, SessionRefusedError
from reactor_core.link import Address, Link
from reactor_core.link.connect import link_opener

_RETRY_WALL_S = 0.2
_RETRY_REFUSED_WALL_S = (1.0, 1.5)
"""After the first refusal, and after later ones: a plant that takes us again is back within 2 s."""
_INSPECT_AGAIN_WALL_S = 1.0
_REPORT_EVERY_WALL_S = 0.5
_OLDEST_READ_TIMEOUTS = 2
"""However many requests a read takes, no output is made from older values."""
_OVERDUE_TIMEOUTS = 4
"""Such a read, and as long again for the write."""
_GATHER_WALL_S = 0.025
"""The reports of a fast loop go to the station together."""
_YIELD_WALL_S = 1e-4
"""How soon a thread that builds laws hands the interpreter back. A cycle asks for it many times."""
_BUILD_WALL_S = 5.0
"""Commands wait while designs are built, and the station waits for their answers."""


class PlantRunner:
    """The loops of one plant, on one link."""

    def __init__(
        self, launches: Mapping[int, LoopLaunch], timer: Timer, law_timer: LawTimer, outbox: Outbox
    ) -> None:
        self._timer, self._law_timer, self._outbox = timer, law_timer, outbox
        started_at, (first, *_) = time.monotonic(), launches.values()
        self._numbers = {launch.config.name: number for number, launch in launches.items()}
        self._drivers: dict[str, Driver] = {}
        for launch in launches.values():
            loop = Loop(launch.set_up(), launch.settings, launch.start, launch.active_alarms)
            self._drivers[launch.config.name] = Driver(loop, started_at, launch.active_alarms)
        self._timeout_wall_s = max(
            each.config.timeout_wall_s + each.extra_timeout_wall_s for each in launches.values()
        )
        self._url = first.plant_url
        self._open_link = link_opener(
            self._url, "controller", self._timeout_wall_s, first.plant_credentials
        )
        self._mapped: dict[str, Driver] = {}
        """The loops whose tags this session has found."""
        self._reported_at = dict.fromkeys(self._drivers, started_at)
        self._has_tried = False
        self._link: Link | None = None

    def apply(self, order: Order) -> None:
        answer = self._drivers[order.loop].command(order.command, order.design)
        self._outbox.send(SettingsChanged(order.loop, *answer))

    async def reload(self, reload: Reload) -> None:
        """Laws are built on a thread, since an import alone can take longer than a sample."""
        loop, refusal = self._drivers[reload.loop].loop, None
        try:
            async with asyncio.timeout(_BUILD_WALL_S):
                loop.reload(await asyncio.to_thread(reload.set_up, loop.setup))
        except TimeoutError:
            refusal = f"the control process could not build them within {_BUILD_WALL_S:g} s"
        except Exception as error:  # a user's law may raise anything
            refusal = f"the control process could not build them: {describe_failure(error)}"
        self._outbox.send(Reloaded(reload.loop, refusal))

    async def reset_trip(self, name: str) -> None:
        """Over the loops' own session, since a PLC may have no other to spare."""
        refusal: str | None = "the plant is not connected"
        if self._link and name in self._mapped:
            try:
                refusal = await reset_trip(self._link, self._mapped[name].loop.setup.tags)
            except ReactorLoopError as error:
                refusal = str(error)
        self._outbox.send(TripAnswer(name, refusal))

    async def run(self) -> None:
        async with asyncio.TaskGroup() as group:
            group.create_task(self._report_while_waiting())
            refusals = 0
            while True:
                is_refused = isinstance(await self._run_session(), SessionRefusedError)
                refusals = refusals + 1 if is_refused else 0
                wait_s = _RETRY_REFUSED_WALL_S[refusals > 1] if is_refused else _RETRY_WALL_S
                await self._timer.stand_by(self._url, wait_s)

    async def _run_session(self) -> LinkError:
        try:
            async with self._open_link() as link:
                self._link = link
                try:
                    await self._map_tags(link)
                    await self._drive_and_map(link)
                except LinkError as error:
                    return self._lose(error)  # before the session is closed, which can take time
        except LinkError as error:
            return self._lose(error)
        raise AssertionError("only an error ends a session")

    def _lose(self, error: LinkError) -> LinkError:
        self._mapped, self._has_tried = {}, True
        for name, driver in self._drivers.items():
            self._report(name, *driver.disconnect(str(error)))
        self._outbox.flush()
        return error

    async def _drive_and_map(self, link: Link) -> None:
        mapping = asyncio.create_task(self._keep_mapping(link))
        try:
            while True:
                if mapping.done():
                    mapping.result()
                await self._cycle(link)
                scans = (driver.next_scan_at for driver in self._mapped.values())
                wake_at = min(scans, default=time.monotonic() + SCAN_EVERY_WALL_S)
                self._outbox.flush(unless_due_after=wake_at)
                await self._timer.sleep_until(self._url, wake_at)
        finally:
            mapping.cancel()
            await asyncio.gather(mapping, return_exceptions=True)

    async def _keep_mapping(self, link: Link) -> None:
        """A tag may be missing only because the PLC's program is being loaded."""
        while len(self._mapped) < len(self._drivers):
            await asyncio.sleep(_INSPECT_AGAIN_WALL_S)
            await self._map_tags(link)

    async def _map_tags(self, link: Link) -> None:
        """A misspelt tag is no failed sensor: its loop writes nothing, and the others run."""
        waiting = {name: each for name, each in self._drivers.items() if name not in self._mapped}
        reads = [address for driver in waiting.values() for address in driver.reads]
        writes = {a: span for driver in waiting.values() for a, span in driver.writes.items()}
        problems = await link.inspect(reads, writes)
        for name, driver in waiting.items():
            own = dict.fromkeys(
                problems[a] for a in (*driver.reads, *driver.writes) if a in problems
            )
            if reason := "; ".join(own) or await _other_units(link, driver):
                self._report(name, *driver.disconnect(reason))
            else:
                await end_broken_pulse(link, driver.loop.setup.tags)
                self._mapped[name] = driver
        self._outbox.flush()
        self._has_tried = True

    async def _cycle(self, link: Link) -> None:
        woke = time.monotonic()
        due = {name: each for name, each in self._mapped.items() if each.next_scan_at <= woke}
        if not due:
            return
        if any(driver.speed == 0 for driver in due.values()):
            due = dict(self._mapped)  # all see a step of a paused plant before any has answered it
        addresses = tuple([address for driver in due.values() for address in driver.reads])
        raws = await link.read(addresses)
        writes: dict[Address, float] = {}
        with self._law_timer.ticking():
            for name, driver in due.items():
                self._law_timer.begin(self._numbers[name], driver.loop)
                writes.update(driver.scan(woke, raws))
        is_running = any(driver.speed for driver in due.values())
        refused: Mapping[Address, str] = {}
        timeouts = min(link.read_requests(addresses), _OLDEST_READ_TIMEOUTS)
        if writes and is_running and time.monotonic() - woke > timeouts * self._timeout_wall_s:
            for driver in due.values():
                driver.drop()
        elif writes:
            refused = await link.write(_heartbeats_last(writes, due.values()))
        ended = time.monotonic()
        for name, driver in due.items():
            report = driver.finish(ended, refused)
            # This process has stalled in mid-cycle, and the sample is from before that.
            if is_running and ended - max(woke, self._reported_at[name]) > TRUST_REPORT_WALL_S:
                driver.outdate()
                report = driver.waiting()
            self._report(name, *report)

    async def _report_while_waiting(self) -> None:
        """A slow plant must not look like a control process that hangs."""
        while True:
            slept_at = time.monotonic()
            await asyncio.sleep(_REPORT_EVERY_WALL_S)
            if (now := time.monotonic()) - slept_at > 2 * _REPORT_EVERY_WALL_S:
                continue  # after a stall of our own, the cycles get a chance to report first
            for name, driver in self._drivers.items():
                if (silent_wall_s := now - self._reported_at[name]) < _REPORT_EVERY_WALL_S:
                    continue
                is_overdue = now - driver.next_scan_at > _OVERDUE_TIMEOUTS * self._timeout_wall_s
                if is_overdue or silent_wall_s > TRUST_REPORT_WALL_S:
                    driver.outdate()
                if self._has_tried or name in self._mapped:
                    self._report(name, *driver.waiting())
                else:
                    self._report(name, *driver.disconnect(f"connecting to {self._url}"))
            self._outbox.flush()

    def _report(self, name: str, record: Record | None, timing: Timing) -> None:
        driver = self._drivers[name]
        now = self._reported_at[name] = time.monotonic()
        if timing.period_wall_s is None:
            self._law_timer.periods_wall_s.pop(self._numbers[name], None)
        else:
            self._law_timer.periods_wall_s[self._numbers[name]] = timing.period_wall_s
        if settings := driver.unsaved_settings(now):
            self._outbox.add(SettingsChanged(name, settings), now)
        # Whoever steps a paused plant is waiting for the report.
        due_at = now + _GATHER_WALL_S if driver.speed else now
        self._outbox.add(Report(name, record, driver.speed, timing, time.time(), now), due_at)


def _heartbeats_last(
    writes: dict[Address, float], drivers: Iterable[Driver]
) -> dict[Address, float]:
    """In case the request must be split, since a heartbeat vouches for the outputs."""
    for driver in drivers:
        if driver.heartbeat in writes:
            writes[driver.heartbeat] = writes.pop(driver.heartbeat)
    return writes


async def _other_units(link: Link, driver: Driver) -> str | None:
    """Two rigs can share signal names but not units. Never drive the wrong emulator."""
    setup = driver.loop.setup
    if setup.config.tags is None:
        tags, signals = setup.tags, {**setup.measurements, **setup.outputs}
        for name, tag in (tags.measurements | tags.outputs).items():
            theirs, ours = await link.unit(tags.address(tag)), signals[name].unit
            if theirs not in (None, ours):
                return f"this is another plant: it has {name} in {theirs}, not {ours}"
    return None


async def _control(channel: Channel, launch: Launch) -> None:
    """Run every loop until the station goes. If one fails, all end, and the station restarts us."""
    timer, outbox = Timer(), Outbox(channel)
    extra_wall_s = max(loop.extra_timeout_wall_s for loop in launch.loops)
    law_timer = LawTimer(StepMark(launch.mark_descriptor), extra_wall_s)
    by_plant: dict[str, dict[int, LoopLaunch]] = {}
    for number, loop in enumerate(launch.loops):
        by_plant.setdefault(loop.plant_url, {})[number] = loop
    runners = {url: PlantRunner(loops, timer, law_timer, outbox) for url, loops in by_plant.items()}
    runner_of = {loop.config.name: runners[loop.plant_url] for loop in launch.loops}
    take_over_garbage_collection()
    sys.setswitchinterval(_YIELD_WALL_S)
    with launch.scheduling.applied():
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(runner.run()) for runner in runners.values()]
            while isinstance(message := await channel.receive(), Order | Reload | ResetTrip):
                if isinstance(message, Reload):
                    await runner_of[message.loop].reload(message)
                elif isinstance(message, ResetTrip):
                    group.create_task(runner_of[message.loop].reset_trip(message.loop))
                else:
                    runner_of[message.loop].apply(message)
            for task in tasks:
                task.cancel()


async def _serve(descriptor: int) -> None:
    # A copy has the lowest free number. That of a busy station can be too high for `select`.
    channel = await Channel.over(socket.socket(fileno=os.dup(descriptor)))
    os.close(descriptor)
    if isinstance(launch := await channel.receive(), Launch):
        control = asyncio.create_task(_control(channel, launch))
        # Not at once, so that the plants get their sessions back.
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, _cancel_once, control)
        with contextlib.suppress(asyncio.CancelledError):
            await control


def _cancel_once(task: asyncio.Task[None]) -> None:
    if not task.cancelling():
        task.cancel()


def serve_station(descriptor: int) -> None:
    with asyncio.Runner(loop_factory=punctual_event_loop) as runner:
        runner.run(_serve(descriptor))
