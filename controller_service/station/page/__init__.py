"""The operator page: its files, and the route that only it needs."""

from fastapi import FastAPI

from controller_service.station.page import files, profiles
from controller_service.station.rest import access


def mount(app: FastAPI) -> None:
    """Serve the page at `/`. Its files hold no plant data, so they need no credentials."""
    app.state.profile_watchers = {}
    app.include_router(files.page_router())
    app.include_router(
        profiles.router,
        prefix="/api/v1",
        dependencies=[access.TOKEN],
        responses=access.ACCESS_REFUSALS,
    )
