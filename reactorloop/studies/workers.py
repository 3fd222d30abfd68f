"""Runs on all cores, with results in order and only a few of them in memory at a time."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import TypeVar

from reactor_core.errors import CheckFailedError

TaskT = TypeVar("TaskT")
ResultT = TypeVar("ResultT")

_TASKS_PER_WORKER = 4


def count_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def map_in_order(
    function: Callable[[TaskT], ResultT], tasks: Iterable[TaskT], count: int, jobs: int | None
) -> Iterator[ResultT]:
    """`function` of each of the `count` tasks, on every core, or on at most `jobs` of them."""
    workers = min(count, count_cores(), jobs or count)
    if workers <= 1:
        yield from map(function, tasks)
        return
    # The matrices are tiny: a pool of BLAS threads would only compete with the other workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Not forked, since the progress bar has a thread.
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _end_with_parent)
    pending: deque[Future[ResultT]] = deque()
    try:
        for task in tasks:
            pending.append(pool.submit(function, task))
            if len(pending) >= workers * _TASKS_PER_WORKER:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except BrokenProcessPool:
        raise CheckFailedError(
            "a worker process died, perhaps for lack of memory; try --jobs 1"
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _end_with_parent() -> None:
    """Ctrl-C ends a worker without a traceback, and so does the death of its parent."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, name="lifeline", daemon=True).start()
