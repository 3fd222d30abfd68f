"""The web application, and the server that runs it."""

import asyncio
import contextlib
import socket
from collections.abc import Awaitable, Callable, Iterator, Mapping

import uvicorn
from fastapi import FastAPI, Request
from fastapi_offline import FastAPIOffline

from controller_service.station import page
from controller_service.station.history.historian import Historian
from controller_service.station.proxy import LoopProxy
from controller_service.station.rest import (
    access,
    alarms,
    autotune,
    health,
    history,
    loops,
    metrics,
    overview,
    program,
    stream,
    tuning,
)
from controller_service.station.rest.access import AccessControl, BoundedJsonBodies, ViewersOnlyRead
from controller_service.station.rest.problems import answer_errors_with_problems, note_refusal
from reactor_core.access import Credentials, Identity
from reactor_core.system.network import LOOPBACK, Endpoint

API_PREFIX = "/api/v1"
_SHUTDOWN_WALL_S = 1
_ON_LOOPBACK = Endpoint(LOOPBACK, 0)


def guarded_app(
    title: str,
    description: str,
    stop: asyncio.Event,
    endpoint: Endpoint,
    credentials: Credentials | None,
    on_refusal: Callable[[Request, str], Awaitable[None]],
    most_body_bytes: int = access.MAX_BODY_BYTES,
) -> FastAPI:
    """No routes yet. With credentials it asks for tokens, and `serve_http` serves it over TLS."""
    app: FastAPI = FastAPIOffline(
        title=title,
        version="1",
        description=description,
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},
    )
    app.state.streams = stream.Streams(stop)
    app.state.tls = credentials.https if credentials else None
    app.state.note_refusal = on_refusal
    app.add_middleware(ViewersOnlyRead)
    app.add_middleware(BoundedJsonBodies, most_body_bytes)
    app.add_middleware(AccessControl, endpoint, credentials)  # the last added is the first to run
    answer_errors_with_problems(app)
    return app


def build_app(
    proxies: Mapping[str, LoopProxy],
    stop: asyncio.Event,
    historian: Historian | None = None,
    *,
    endpoint: Endpoint = _ON_LOOPBACK,
    credentials: Credentials | None = None,
) -> FastAPI:
    description = (
        "Times ending `_s` are plant seconds, and those ending `_wall_s` wall-clock seconds. "
        "A change is accepted whole or not at all, is stored before it is answered, and acts "
        "from the next sample."
    )
    app = guarded_app(
        "reactorloop controller", description, stop, endpoint, credentials, note_refusal
    )
    app.state.proxies = proxies
    app.state.historian = historian
    app.state.metrics = metrics.build_registry(proxies, historian)
    app.state.autotunes = autotune.Autotunes()
    parts = (loops, program, tuning, autotune, stream, alarms, overview, history, access)
    for router in (part.router for part in parts):
        app.include_router(
            router, prefix=API_PREFIX, dependencies=[access.TOKEN], responses=access.ACCESS_REFUSALS
        )
    app.include_router(health.router)
    app.include_router(
        metrics.router, dependencies=[access.TOKEN], responses=access.ACCESS_REFUSALS
    )
    page.mount(app)
    return app


class _Server(uvicorn.Server):
    @contextlib.contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The station handles signals itself, since it has more to stop than this server."""
        yield


async def serve_http(app: FastAPI, listener: socket.socket, stop: asyncio.Event) -> None:
    tls: Identity | None = app.state.tls
    config = uvicorn.Config(
        app,
        ssl_certfile=tls.certificate_file if tls else None,
        ssl_keyfile=tls.key_file if tls else None,
        log_config=None,
        access_log=False,
        lifespan="off",
        ws="none",
        proxy_headers=False,
        timeout_graceful_shutdown=_SHUTDOWN_WALL_S,
    )
    server = _Server(config)
    async with asyncio.TaskGroup() as group:
        group.create_task(server.serve([listener]))
        await stop.wait()
        server.should_exit = True
