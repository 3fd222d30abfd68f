"""Starts the control process, carries its messages, and replaces it if it dies or hangs."""

import asyncio
import contextlib
import logging
import socket
from collections import Counter
from collections.abc import Iterable, Mapping

from controller_service.loop.modes import FATAL_STEP
from controller_service.runtime.law_timer import StepMark
from controller_service.runtime.messages import Channel, Launch
from controller_service.station.proxy import LoopProxy
from reactor_core.system.processes import spawn, stop_child
from reactor_core.system.scheduling import Scheduling

_STRIKES = 2
"""Once may be chance: a signal from outside can land in any step."""

log = logging.getLogger(__name__)

_CHECK_EVERY_WALL_S = 0.5
_SILENT_CHECKS_AT_START = 120
_SILENT_CHECKS = 10
_HEAD_START_WALL_S = 3.0
_RESTART_AFTER_WALL_S = (0.0, 0.5, 2.0, 5.0)
"""By the number of starts in a row that never came to a report."""


class CrashCounter:
    def __init__(self, loops: Iterable[str]) -> None:
        self.mark = StepMark.create()
        self._loops = list(loops)
        self._strikes: Counter[str] = Counter()

    def culprit(self) -> str | None:
        """Ask once after each end of the control process."""
        number, self.mark.number = self.mark.number, None
        if number is None:
            self._strikes.clear()
            return None
        self._strikes[name := self._loops[number]] += 1
        return name if self._strikes[name] >= _STRIKES else None

    def close(self) -> None:
        self.mark.close()


class Supervisor:
    def __init__(
        self,
        proxies: Mapping[str, LoopProxy],
        extra_timeout_wall_s: float = 0.0,
        scheduling: Scheduling | None = None,
    ) -> None:
        self._scheduling = scheduling or Scheduling()
        self._has_reported = asyncio.Event()
        self._proxies = proxies
        self._extra_checks = round(extra_timeout_wall_s / _CHECK_EVERY_WALL_S)
        self._messages = 0

    async def give_head_start(self) -> None:
        """Leave the processor to the control process until it runs, or has had its chance."""
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._has_reported.wait(), _HEAD_START_WALL_S)

    async def run(self) -> None:
        """Keep a control process running until cancelled."""
        with contextlib.closing(CrashCounter(self._proxies)) as crashes:
            await self._keep_running(crashes)

    async def _keep_running(self, crashes: CrashCounter) -> None:
        failed_starts = 0
        while True:
            reason = await self._run_one(crashes.mark.descriptor)
            log.error("%s; starting another", reason)
            for proxy in self._proxies.values():
                proxy.detach(reason)
            if culprit := crashes.culprit():
                self._proxies[culprit].latch(FATAL_STEP)
            failed_starts = 0 if self._messages else failed_starts + 1
            await asyncio.sleep(_RESTART_AFTER_WALL_S[min(failed_starts, 3)])

    async def _run_one(self, mark_descriptor: int) -> str:
        """Run a control process to its end, and say what the end was."""
        self._messages = 0
        ours, theirs = socket.socketpair()
        channel = await Channel.over(ours)
        with theirs:
            descriptor = theirs.fileno()
            child = await spawn(
                "controller_service.runtime",
                str(descriptor),
                pass_fds=[descriptor, mark_descriptor],
            )
        loops = tuple(proxy.attach(channel.send) for proxy in self._proxies.values())
        channel.send(Launch(loops, self._scheduling, mark_descriptor))
        relay = asyncio.create_task(self._relay(channel))
        try:
            has_hung = await self._watch(relay)
        finally:
            relay.cancel()
            status = await stop_child(child, grace_wall_s=0.5)
            channel.close()
        return "the control process hung" if has_hung else f"the control process ended ({status})"

    async def _relay(self, channel: Channel) -> None:
        while isinstance(message := await channel.receive(), list):
            self._messages += 1
            self._has_reported.set()
            for news in message:
                self._proxies[news.loop].receive(news)

    async def _watch(self, relay: asyncio.Task[None]) -> bool:
        """Silence is counted in checks, not seconds, so that a stall of our own kills nobody."""
        silent_checks = -self._extra_checks
        while silent_checks < (_SILENT_CHECKS if self._messages else _SILENT_CHECKS_AT_START):
            heard = self._messages
            await asyncio.wait([relay], timeout=_CHECK_EVERY_WALL_S)
            if relay.done():
                relay.result()
                return False
            silent_checks = silent_checks + 1 if self._messages == heard else -self._extra_checks
        return True
