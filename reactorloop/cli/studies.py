"""`compare`, `sweep` and `replay`."""

import typer

app = typer.Typer()
