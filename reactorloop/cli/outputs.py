"""What a command puts out besides its result: files and warnings."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from reactor_core.errors import BadInputError


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    """Refuse before a run what could not be written after it."""
    taken = {Path(os.path.realpath(path)) for path in inputs}
    for path in filter(None, outputs):
        try:
            path.stat()
        except (FileNotFoundError, NotADirectoryError):
            pass
        except OSError as error:  # such as links that go round in a circle
            raise BadInputError(f"{path}: cannot write it: {error.strerror}") from None
        if path.resolve() in taken:
            raise BadInputError(f"{path}: cannot write it: this command already uses that file")
        taken.add(path.resolve())
        if not path.parent.is_dir():
            raise BadInputError(f"{path}: cannot write it: there is no folder {path.parent}")
        if path.is_dir():
            raise BadInputError(f"{path}: cannot write it: it is a folder")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise BadInputError(f"{path}: cannot write it: permission denied")


def require_empty(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise BadInputError(f"{folder} exists and is not an empty folder; nothing was copied")


@contextmanager
def empty_folder(folder: Path) -> Iterator[None]:
    """A new or empty folder to fill. A failure leaves it empty."""
    from reactor_core.files import filling

    require_empty(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with filling(folder):
            yield
    except OSError as error:
        raise BadInputError(f"{folder}: cannot write it: {error.strerror}") from None


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
