"""The command line. Commands import what is heavy when they run, not when they are listed."""

import atexit
import gc
import io
import os
import sys
from typing import Annotated

import typer

from reactor_core.errors import BadInputError, ReactorLoopError
from reactorloop.cli import (
    bridge,
    catalog,
    console,
    credentials,
    designs,
    emulator,
    identify,
    scenarios,
    services,
    studies,
    tags,
    trim,
    verdicts,
)

_NEW_OBJECTS_TO_COLLECT = 20_000

app = typer.Typer(
    help="A process emulator on OPC UA or Modbus TCP, and a controller for it or for your PLC.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for commands in (
    services,
    catalog,
    designs,
    trim,
    scenarios,
    verdicts,
    studies,
    identify,
    emulator,
    bridge,
    console,
    tags,
    credentials,
):
    app.add_typer(commands.app)


def _print_version(is_asked: bool) -> None:
    if is_asked:
        from importlib.metadata import version

        print(f"reactorloop {version('reactorloop')}")
        raise typer.Exit


@app.callback()
def _common_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Exit status: 0 done, 1 a check failed, 2 bad input."""


def main() -> None:
    # The matrices are tiny, and a pool of BLAS threads would only compete with the work.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Imports make objects by the hundred thousand, and none of them is garbage.
    gc.set_threshold(_NEW_OBJECTS_TO_COLLECT)
    atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # units are not ASCII; a locale may be
    try:
        app(prog_name="reactorloop")
    except ReactorLoopError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except OSError as error:
        # Merely looking at a path raises if a folder on the way is closed, or the name is too long.
        if error.filename is None:
            raise
        print(f"error: {error.filename}: {error.strerror}", file=sys.stderr)
        sys.exit(BadInputError.exit_status)
