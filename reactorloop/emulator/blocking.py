"""Calling asynchronous code from plain code."""

import asyncio
from collections.abc import Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractAsyncContextManager, AsyncExitStack, contextmanager
from contextvars import copy_context
from typing import Any, TypeVar

T = TypeVar("T")


def run_to_end(coroutine: Coroutine[Any, Any, T]) -> T:
    """`asyncio.run`, but also where an event loop is already running, as in a notebook."""
    if not _has_running_loop():
        return asyncio.run(coroutine)
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(copy_context().run, asyncio.run, coroutine).result()


@contextmanager
def entered(context: AbstractAsyncContextManager[T]) -> Iterator[T]:
    """`async with`, on a thread and event loop of its own. That loop rests during the block."""
    with ThreadPoolExecutor(1) as thread:
        runner, stack = asyncio.Runner(), AsyncExitStack()
        try:
            yield thread.submit(runner.run, stack.enter_async_context(context)).result()
        finally:
            thread.submit(runner.run, stack.aclose()).result()
            thread.submit(runner.close).result()


def _has_running_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
