"""The control process: every loop on one thread. Wake, read, step, write, report."""

import asyncio
import contextlib
import os
import signal
import socket
import time
from collections.abc import Callable, Mapping, Sequence

from controller_service.loop.active_law import describe_failure
from controller_service.loop.commands import Command
from controller_service.loop.loop import Loop
from controller_service.loop.record import Record
from controller_service.runtime.driver import Driver
from controller_service.runtime.law_timer import LawTimer
from controller_service.runtime.messages import (
    Channel,
    Launch,
    LoopLaunch,
    Message,
    Reload,
    Reloaded,
    Report,
    SettingsChanged,
    Timing,
)
from controller_service.runtime.pacing import (
    SCAN_EVERY_WALL_S,
    Timer,
    punctual_event_loop,
    take_over_garbage_collection,
)
from reactor_core.errors import LinkError, SessionRefusedError
from reactor_core.link import Address, Link, RawValue
from reactor_core.link.connect import link_opener

_RETRY_WALL_S = 0.2
_RETRY_REFUSED_WALL_S = (1.0, 1.5)
"""After the first refusal, and after later ones: a plant that takes us again is back within 2 s."""
_INSPECT_AGAIN_WALL_S = 1.0
_REPORT_EVERY_WALL_S = 0.5
_BUILD_WALL_S = 5.0
"""Commands wait while designs are built, and the station waits for their answers."""


class PlantRunner:
    def __init__(
        self,
        launches: Sequence[LoopLaunch],
        timer: Timer,
        send: Callable[[Message], None],
        periods_wall_s: dict[str, float],
    ) -> None:
        """`periods_wall_s` is shared: those of all loops in the process that are sampling."""
        self._timer, self._send, self._periods_wall_s = timer, send, periods_wall_s
        started_at, first = time.monotonic(), launches[0]
        self._drivers: dict[str, Driver] = {}
        self._law_timers: dict[str, LawTimer] = {}
        for launch in launches:
            name, alarms = launch.config.name, launch.active_alarms
            loop = Loop(launch.set_up(), launch.settings, launch.start, alarms)
            self._drivers[name] = Driver(loop, started_at, alarms)
            self._law_timers[name] = LawTimer(launch.extra_timeout_wall_s, launch.mark_descriptor)
        timeout_wall_s = max(
            each.config.timeout_wall_s + each.extra_timeout_wall_s for each in launches
        )
        self._url = first.plant_url
        self._open_link = link_opener(
            self._url, "controller", timeout_wall_s, first.plant_credentials
        )
        self._mapped: dict[str, Driver] = {}
        """The loops whose tags this session has found."""
        self._reported_at = dict.fromkeys(self._drivers, started_at)
        self._has_tried = False

    def apply(self, name: str, command: Command) -> None:
        self._send(SettingsChanged(name, *self._drivers[name].command(command)))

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
        self._send(Reloaded(reload.loop, refusal))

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
                self._mapped[name] = driver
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
        for name, driver in due.items():
            writes.update(self._scan(name, driver, woke, raws))
        is_running = any(driver.speed for driver in due.values())
        refused: Mapping[Address, str] = {}
        if writes and is_running and time.monotonic() - woke > link.read_limit_wall_s(addresses):
            for driver in due.values():
                driver.drop()
        elif writes:
            refused = await link.write(writes)
        ended = time.monotonic()
        for name, driver in due.items():
            self._report(name, *driver.finish(ended, refused))

    def _scan(
        self, name: str, driver: Driver, woke: float, raws: Mapping[Address, RawValue]
    ) -> Mapping[Address, float]:
        timer, period_wall_s = self._law_timers[name], driver.period_wall_s
        others = [period for other, period in self._periods_wall_s.items() if other != name]
        timer.allow(period_wall_s, others, driver.loop.can_fall_back)
        began = time.monotonic()
        with timer:
            writes = driver.scan(woke, raws)
        if period_wall_s is not None and driver.has_sampled:
            timer.note_sample(time.monotonic() - began > period_wall_s)
        return writes

    async def _report_while_waiting(self) -> None:
        """A slow plant must not look like a control process that hangs."""
        while True:
            await asyncio.sleep(_REPORT_EVERY_WALL_S)
            for name, driver in self._drivers.items():
                if time.monotonic() - self._reported_at[name] < _REPORT_EVERY_WALL_S:
                    continue
                if self._has_tried or name in self._mapped:
                    self._report(name, *driver.waiting())
                else:
                    self._report(name, *driver.disconnect(f"connecting to {self._url}"))

    def _report(self, name: str, record: Record | None, timing: Timing) -> None:
        driver = self._drivers[name]
        now = self._reported_at[name] = time.monotonic()
        if timing.period_wall_s is None:
            self._periods_wall_s.pop(name, None)
        else:
            self._periods_wall_s[name] = timing.period_wall_s
        if settings := driver.unsaved_settings(now):
            self._send(SettingsChanged(name, settings))
        self._send(Report(name, record, driver.speed, timing, time.time(), now))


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

    def send(message: Message) -> None:
        # A station that has stopped reading costs reports, never samples or memory.
        if not (isinstance(message, Report) and channel.is_backed_up):
            channel.send(message)

    timer = Timer()
    by_plant: dict[str, list[LoopLaunch]] = {}
    for loop in launch.loops:
        by_plant.setdefault(loop.plant_url, []).append(loop)
    periods: dict[str, float] = {}
    runners = {url: PlantRunner(loops, timer, send, periods) for url, loops in by_plant.items()}
    runner_of = {loop.config.name: runners[loop.plant_url] for loop in launch.loops}
    take_over_garbage_collection()
    with launch.scheduling.applied():
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(runner.run()) for runner in runners.values()]
            while isinstance(message := await channel.receive(), tuple | Reload):
                if isinstance(message, Reload):
                    await runner_of[message.loop].reload(message)
                else:
                    runner_of[message[0]].apply(*message)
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
