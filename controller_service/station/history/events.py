"""An entry of the event log, and who caused it."""

from dataclasses import dataclass
from typing import Literal

LONGEST_TEXT = 500

EventKind = Literal["command", "mode", "design", "program", "alarm", "acknowledgement", "service"]


@dataclass(frozen=True, slots=True)
class Actor:
    user: str = "anonymous"
    address: str | None = None
    channel: str = "local"
    """Such as `rest` or `opcua`."""


ANONYMOUS = Actor()
CONTROLLER = Actor("controller")
"""For the commands that the service gives itself, such as the end of an experiment."""


@dataclass(frozen=True, slots=True)
class LogEntry:
    kind: EventKind
    loop: str | None
    text: str
    actor: Actor | None = None
    """None for what no one asked for."""
    refusal: str | None = None
    alarm: str | None = None
    utc: float | None = None
    """When it happened, if not just now."""


def bounded(text: str, longest: int = LONGEST_TEXT) -> str:
    """A user's text, short, on one line, and valid Unicode."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[: longest + 1])
    return shown if len(shown) <= longest else shown[: longest - 1] + "…"
