"""Who sent a request, and the event for one that was refused before it reached a desk."""

import re
from typing import Annotated

from fastapi import Depends, Request

from controller_service.station.events import ANONYMOUS, Actor
from controller_service.station.journal import Journal

_LOOP_IN_PATH = re.compile(r"/api/v1/loops/([^/]+)")


async def caller(request: Request) -> Actor:
    """Whatever checks credentials leaves the user's name in `request.state.user`."""
    user = getattr(request.state, "user", ANONYMOUS.user)
    return Actor(user, request.client.host if request.client else None, "rest")


Caller = Annotated[Actor, Depends(caller)]


async def note_refusal(request: Request, refusal: str) -> None:
    """Put a refused attempt at a change into the event log."""
    path = request.scope["path"]
    if request.method in ("PUT", "POST", "PATCH", "DELETE") and path.startswith("/api/"):
        named = _LOOP_IN_PATH.match(path)
        loop = named[1] if named and named[1] in request.app.state.desks else None
        journal = Journal(loop, request.app.state.historian)
        journal.request(f"{request.method} {path}", await caller(request), refusal)
        await journal.flush()
