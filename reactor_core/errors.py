"""The errors that reach users. Each says whose fault it was and carries an exit status."""

import difflib
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager

_LONGEST_QUOTE = 60


class ReactorLoopError(Exception):
    """Root of every error whose message is written for the user."""

    exit_status = 1


class BadInputError(ReactorLoopError, ValueError):
    """A file, flag or request is wrong; the message says where and what is allowed."""

    exit_status = 2


class CheckFailedError(ReactorLoopError):
    """The input was understood, but a certificate, synthesis or expectation does not hold."""


class NoLinearizationError(CheckFailedError):
    """The plant hides its equations, so nothing linear can be said about it."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place`, such as a file or a key, in front of any of our errors raised inside."""
    try:
        yield
    except ReactorLoopError as error:
        error.args = (f"{place}: {error}",)
        raise


@contextmanager
def advising(remedy: str) -> Iterator[None]:
    """Put what to change behind any failed check raised inside."""
    try:
        yield
    except CheckFailedError as error:
        error.args = (f"{error}; {remedy}",)
        raise


def quote(value: object) -> str:
    """Show a user's value in a message: escaped, and cut short if it is long."""
    text = repr(value)
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "…"


def first_paragraph(error: Exception) -> str:
    """A library's message, without the advice and links that follow it."""
    return str(error).partition("\n\n")[0]


def unknown_name(kind: str, name: str, known: Iterable[str]) -> str:
    """Word the refusal of a name, with the nearest valid one and all that are allowed."""
    by_lower_case = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name[:_LONGEST_QUOTE].lower(), by_lower_case, n=1)
    hint = f"; did you mean {by_lower_case[nearest[0]]!r}?" if nearest else "."
    allowed = ", ".join(by_lower_case.values()) or "none"
    return f"unknown {kind} {quote(name)}{hint} Allowed: {allowed}"


def require_known(kind: str, names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise BadInputError(unknown_name(kind, name, known))


class LinkError(ReactorLoopError):
    """The plant cannot be reached or understood. The message is a loop's reason for `offline`."""


class SessionRefusedError(LinkError):
    """The server is there, and will not have us."""
