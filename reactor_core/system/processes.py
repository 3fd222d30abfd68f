"""Child processes that cannot outlive their parent, however it dies."""

import asyncio
import contextlib
import os
import signal
import sys
import threading
import time
from collections.abc import Sequence

_LIFELINE = "_REACTORLOOP_LIFELINE"
_GRACE_WALL_S = 5.0

Child = asyncio.subprocess.Process


async def spawn(module: str, *arguments: str, pass_fds: Sequence[int] = ()) -> Child:
    """Run a module of ours. Its standard input is a pipe that closes when we die.

    It gets a process group of its own, so that Ctrl-C reaches us alone and we stop it in order.
    """
    return await asyncio.create_subprocess_exec(
        *(sys.executable, "-P", "-m", module, *arguments),
        stdin=asyncio.subprocess.PIPE,
        # The matrices are tiny: a pool of BLAS threads would only compete with the loop.
        env={"OPENBLAS_NUM_THREADS": "1", **os.environ, _LIFELINE: "1"},
        pass_fds=pass_fds,
        process_group=0,
    )


async def stop_child(child: Child, grace_wall_s: float = _GRACE_WALL_S) -> int:
    """Ask a child to end, make it end if it does not, and return its exit status."""
    _signal(child, signal.SIGTERM)
    try:
        await asyncio.wait_for(child.wait(), grace_wall_s)
    except TimeoutError:
        _signal(child, signal.SIGKILL)
    if child.stdin is not None:
        child.stdin.close()
    return await child.wait()


def _signal(child: Child, number: int) -> None:
    # `send_signal` would first reap a child that has just died, and lose its exit status.
    if child.returncode is None:
        with contextlib.suppress(ProcessLookupError):
            os.kill(child.pid, number)


def exit_with_parent(grace_wall_s: float = _GRACE_WALL_S) -> None:
    """In a child of `spawn`, watch the pipe from a thread, which works even if the rest hangs."""

    def watch() -> None:
        while os.read(sys.stdin.fileno(), 1):
            pass
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(grace_wall_s)
        os._exit(1)

    if os.environ.pop(_LIFELINE, None):
        threading.Thread(target=watch, name="lifeline", daemon=True).start()


def stop_on_signals() -> asyncio.Event:
    """An event that Ctrl-C, SIGTERM or a closed terminal sets."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    if signal.getsignal(signal.SIGHUP) is not signal.SIG_IGN:  # as under nohup
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, stop.set)
    return stop
