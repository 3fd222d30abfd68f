"""Real-time priority and CPU pinning. Both are wishes: a process that is refused them runs on."""

import asyncio
import logging
import os
import resource
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

log = logging.getLogger(__name__)

MOST_CPU_SHARE = 0.45
"""Under a half, because the emulator and the control process can fill one core between them."""
_JUDGE_EVERY_CPU_S = 0.2
_WARN_EVERY_WALL_S = 60.0
_KILL_AFTER_CPU_US = 2_000_000


@dataclass(frozen=True)
class Scheduling:
    realtime_priority: int | None = None
    cpu: int | None = None

    @contextmanager
    def applied(self) -> Iterator[None]:
        """To the main thread, from its event loop. Enter it once the heavy start-up is over."""
        with ExitStack() as held:
            if sys.platform == "linux":
                if self.cpu is not None:
                    _pin(self.cpu)
                if self.realtime_priority is not None:
                    held.enter_context(_realtime(self.realtime_priority))
            elif self != Scheduling():
                log.warning("real-time priority and CPU pinning need Linux; running without them")
            yield


def _pin(cpu: int) -> None:
    try:
        os.sched_setaffinity(0, {cpu})
    except OSError:
        allowed = ", ".join(map(str, sorted(os.sched_getaffinity(0))))
        log.warning("CPU %d is not among those permitted (%s); running unpinned", cpu, allowed)
    else:
        log.info("pinned to CPU %d", cpu)


def set_priority(priority: int) -> bool:
    """Whether it was permitted. 0 is normal priority, which new threads always get."""
    policy = os.SCHED_FIFO if priority else os.SCHED_OTHER
    try:
        os.sched_setscheduler(0, policy | os.SCHED_RESET_ON_FORK, os.sched_param(priority))
    except OSError:
        return False
    return True


@contextmanager
def _realtime(priority: int) -> Iterator[None]:
    if not set_priority(priority):
        log.warning(
            "real-time priority %d is not permitted; running at normal priority. It needs "
            "CAP_SYS_NICE or `ulimit -r %d` (systemd: LimitRTPRIO; Docker: --ulimit rtprio)",
            *(priority, priority),
        )
        yield
        return
    log.info("running at real-time priority %d", priority)
    # No signal handler runs while native code spins; then the kernel ends the process.
    if resource.getrlimit(resource.RLIMIT_RTTIME)[1] == resource.RLIM_INFINITY:
        resource.setrlimit(resource.RLIMIT_RTTIME, (_KILL_AFTER_CPU_US, _KILL_AFTER_CPU_US))
    signal.signal(signal.SIGPROF, _Governor(priority).judge)
    signal.setitimer(signal.ITIMER_PROF, _JUDGE_EVERY_CPU_S, _JUDGE_EVERY_CPU_S)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        set_priority(0)


class _Governor:
    """Gives the priority up while the process is too busy, since it would starve the machine.

    Its timer counts CPU time and interrupts any Python code, so it also catches a law that hangs.
    """

    def __init__(self, priority: int) -> None:
        self._priority = priority
        self._loop = asyncio.get_running_loop()
        self._wall_s, self._cpu_s = time.monotonic(), time.thread_time()
        self._quiet_until = 0.0

    def judge(self, *_: object) -> None:
        wall_s, cpu_s = time.monotonic(), time.thread_time()
        share = (cpu_s - self._cpu_s) / (wall_s - self._wall_s)
        self._wall_s, self._cpu_s = wall_s, cpu_s
        set_priority(0 if share > MOST_CPU_SHARE else self._priority)
        if share > MOST_CPU_SHARE and wall_s > self._quiet_until:
            self._quiet_until = wall_s + _WARN_EVERY_WALL_S
            # Not from here: the signal may have interrupted another line of the log.
            self._loop.call_soon_threadsafe(
                log.warning,
                f"using {share:.0%} of a core; at normal priority for as long as that is "
                f"above {MOST_CPU_SHARE:.0%}",
            )
