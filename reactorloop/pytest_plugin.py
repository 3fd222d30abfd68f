"""The fixture `reactorloop_emulator`. pytest loads this in every project, so it imports little."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import pytest

import reactorloop

if TYPE_CHECKING:
    from reactorloop.emulator.api import Emulator


@pytest.fixture
def reactorloop_emulator() -> Iterator[Callable[..., "Emulator"]]:
    """A function with the arguments of `reactorloop.start_emulator`; all stops with the test."""
    with ExitStack() as running:

        def start(*arguments: Any, **options: Any) -> "Emulator":
            return running.enter_context(reactorloop.start_emulator(*arguments, **options))

        yield start
