"""`up`, `plant` and `controller`."""

import typer

app = typer.Typer()
