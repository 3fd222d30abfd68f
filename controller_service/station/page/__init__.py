"""The operator page: its files, and the routes that only it needs."""

from fastapi import FastAPI

from controller_service.station.page import files


def mount(app: FastAPI) -> None:
    """Serve the page at `/`. Its files hold no plant data, so they need no credentials."""
    app.include_router(files.router)
