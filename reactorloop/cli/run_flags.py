"""The flags that `simulate` and `test` share."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from reactor_core.errors import BadInputError

Design = Annotated[
    str | None, typer.Option(help="One of the rig's designs, or the path of a design file.")
]
Via = Annotated[
    str,
    typer.Option(
        metavar="offline|lockstep|realtime",
        help="In this process, or on the real services: step by step, or against the clock.",
    ),
]
Speed = Annotated[
    float | None,
    typer.Option(help="For realtime. Default: the rig's, or that of the attached emulator."),
]
PlantUrl = Annotated[
    str | None,
    typer.Option(help="For realtime: restart this emulator, and judge whoever controls it."),
]


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path]) -> None:
    """Refuse before a run what could not be written after it."""
    taken = {path.resolve() for path in inputs}
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise BadInputError(f"{path}: cannot write it: this command already uses that file")
        taken.add(path.resolve())
        if not path.parent.is_dir():
            raise BadInputError(f"{path}: cannot write it: there is no folder {path.parent}")
        if path.is_dir():
            raise BadInputError(f"{path}: cannot write it: it is a folder")
        if not os.access(path if path.exists() else path.parent, os.W_OK):
            raise BadInputError(f"{path}: cannot write it: permission denied")
