"""The console as a service: its page and routes, behind the station's access control."""

import asyncio
import logging
from collections.abc import Callable
from pathlib import Path

from fastapi import FastAPI, Request

from controller_service.station.page.files import page_router
from controller_service.station.rest import access
from controller_service.station.web import API_PREFIX, guarded_app, serve_http
from reactor_core.access import Credentials
from reactor_core.errors import quote
from reactor_core.files import MAX_FILE_BYTES
from reactor_core.system.network import Endpoint
from reactorloop.emulator.console import routes
from reactorloop.emulator.console.monitor import EmulatorMonitor

log = logging.getLogger(__name__)


async def serve_console(
    monitor: EmulatorMonitor,
    endpoint: Endpoint,
    credentials: Credentials | None,
    *,
    stop: asyncio.Event,
    on_ready: Callable[[], None],
) -> None:
    app = _build_app(monitor, endpoint, credentials, stop)
    with endpoint.listen("--http-port") as listener:
        async with asyncio.TaskGroup() as group:
            following = group.create_task(monitor.run())
            on_ready()
            await serve_http(app, listener, stop)
            following.cancel()


def _build_app(
    monitor: EmulatorMonitor,
    endpoint: Endpoint,
    credentials: Credentials | None,
    stop: asyncio.Event,
) -> FastAPI:
    app = guarded_app(
        "reactorloop console",
        "Watches and disturbs a running emulator. Times ending `_s` are plant seconds.",
        stop,
        endpoint,
        credentials,
        _note_refusal,
        most_body_bytes=MAX_FILE_BYTES,  # a snapshot
    )
    app.state.monitor = monitor
    for router in (routes.router, access.router):
        app.include_router(
            router, prefix=API_PREFIX, dependencies=[access.TOKEN], responses=access.ACCESS_REFUSALS
        )
    app.include_router(page_router(Path(__file__).with_name("static")))
    return app


async def _note_refusal(request: Request, refusal: str) -> None:
    user = getattr(request.state, "user", "anonymous")
    log.warning("Refused %s %s of %s: %r", request.method, quote(request.url.path), user, refusal)
