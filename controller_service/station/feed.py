"""Hands each item to whoever has subscribed, at once and on the event loop."""

import logging
from collections.abc import Callable
from typing import Generic, TypeVar

log = logging.getLogger(__name__)

ItemT = TypeVar("ItemT")


class Feed(Generic[ItemT]):
    def __init__(self) -> None:
        self._listeners: list[Callable[[ItemT], None]] = []

    def subscribe(self, listener: Callable[[ItemT], None]) -> Callable[[], None]:
        """The listener must not block. Call the result to unsubscribe."""
        self._listeners.append(listener)
        return lambda: self._listeners.remove(listener)

    def publish(self, item: ItemT) -> None:
        for listener in tuple(self._listeners):
            try:
                listener(item)
            except Exception:  # a display that fails must not take the station with it
                log.exception("a subscriber failed")
