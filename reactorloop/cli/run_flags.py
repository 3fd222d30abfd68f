"""The flags that the commands which run scenarios share."""

from pathlib import Path
from typing import Annotated

import typer

Scenario = Annotated[str, typer.Argument(help="RIG/NAME, or the path of a scenario file.")]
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
Login = Annotated[
    Path | None,
    typer.Option(help="For a secured --plant-url: the folder of an engineer's handout."),
]
PlantCertificate = Annotated[
    Path | None, typer.Option(help="The emulator's, if that handout has left its folder.")
]
