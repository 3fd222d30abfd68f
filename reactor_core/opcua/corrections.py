"""Our corrections hang on asyncua's private names, which any release of it may drop.

An override of a name that is gone is never called, and access control is one of them.
"""

import inspect
from collections.abc import Callable, Collection, Iterable
from importlib.metadata import version
from typing import TypeVar

from reactor_core.errors import ReactorLoopError

ClassT = TypeVar("ClassT", bound=type)


def corrects(*members: str) -> Callable[[ClassT], ClassT]:
    """Refuse a subclass whose base lacks a method marked `@override`, or one of these members."""

    def checked(ours: ClassT) -> ClassT:
        overrides = [name for name, each in vars(ours).items() if hasattr(each, "__override__")]
        _require(ours.__bases__[0], overrides, dir(ours.__bases__[0]))
        require_members(ours.__bases__[0], *members)
        return ours

    return checked


def require_members(theirs: type, *members: str) -> None:
    """An instance's attribute counts as present while a method of the class mentions it."""
    methods = inspect.getmembers(theirs, inspect.isfunction)
    mentioned = [name for _, method in methods for name in method.__code__.co_names]
    _require(theirs, members, [*dir(theirs), *mentioned])


def _require(theirs: type, needed: Iterable[str], present: Collection[str]) -> None:
    if gone := [name for name in needed if name not in present]:
        raise ReactorLoopError(
            f"asyncua {version('asyncua')} has no {theirs.__name__}.{gone[0]}, on which our "
            "corrections of it depend; install the version that reactorloop asks for"
        )
