"""Refusals: as RFC 9457 problem documents, and in the event log with who was refused."""

import json
import re
from collections.abc import Mapping
from http import HTTPStatus
from typing import Annotated, Any

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from starlette.exceptions import HTTPException

from controller_service.loop.commands import WrongModeError
from controller_service.station.database import StorageError
from controller_service.station.event_log import EventLog
from controller_service.station.history.events import ANONYMOUS, Actor
from controller_service.station.rest.wording import describe_request
from reactor_core.errors import BadInputError
from reactor_core.files import describe_problem, first_causes

_LOOP_IN_PATH = re.compile(r"/api/v1/loops/([^/]+)")

_MEDIA_TYPE = "application/problem+json"
_LONGEST_DETAIL = 1000
_STATUS_OF_ERROR: dict[type[Exception], int] = {
    WrongModeError: 409,
    BadInputError: 422,
    StorageError: 503,
}


async def caller(request: Request) -> Actor:
    """Whatever checks credentials leaves the user's name in `request.state.user`."""
    user = getattr(request.state, "user", ANONYMOUS.user)
    return Actor(user, request.client.host if request.client else None, "rest")


Caller = Annotated[Actor, Depends(caller)]


async def note_refusal(request: Request, refusal: str) -> None:
    """Put a refused attempt at a change into the station's event log."""
    path = request.scope["path"]
    named = _LOOP_IN_PATH.match(path)
    loop = named[1] if named and named[1] in request.app.state.proxies else None
    event_log = EventLog(loop, request.app.state.historian)
    event_log.request(describe_request(request, loop is not None), await caller(request), refusal)
    await event_log.flush()


class Problem(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    detail: str


def problem(status: int, detail: str, headers: Mapping[str, str] | None = None) -> Response:
    body = Problem(title=HTTPStatus(status).phrase, status=status, detail=detail[:_LONGEST_DETAIL])
    # ASCII, since the detail may quote a request that was not valid Unicode.
    return Response(json.dumps(body.model_dump()), status, headers, _MEDIA_TYPE)


async def refuse(
    request: Request, status: int, detail: str, headers: Mapping[str, str] | None = None
) -> Response:
    """A problem document for a request that reached no proxy; a refused change is logged too."""
    is_change = request.method in ("PUT", "POST", "PATCH", "DELETE")
    if is_change and request.scope["path"].startswith("/api/"):
        await request.app.state.note_refusal(request, detail)
    return problem(status, detail, headers)


def documented(descriptions: Mapping[int, str]) -> dict[int | str, dict[str, Any]]:
    """The `responses` of a route that can refuse in these ways."""
    content = {_MEDIA_TYPE: {"schema": Problem.model_json_schema()}}
    return {
        status: {"description": text, "content": content} for status, text in descriptions.items()
    }


def answer_errors_with_problems(app: FastAPI) -> None:
    for kind in (HTTPException, RequestValidationError, *_STATUS_OF_ERROR):
        app.add_exception_handler(kind, _refuse)


async def _refuse(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        return await refuse(request, error.status_code, error.detail, error.headers)
    if isinstance(error, RequestValidationError):
        detail = "; ".join(map(_describe, first_causes(error.errors())))
        return await refuse(request, 422, detail)
    # A change that raises one of ours has been to a proxy, which has logged it.
    status = next(code for kind, code in _STATUS_OF_ERROR.items() if isinstance(error, kind))
    return problem(status, str(error))


def _describe(found: Mapping[str, Any]) -> str:
    if found["type"] == "json_invalid":
        return f"the body is not valid JSON: {found['ctx']['error']}"
    return describe_problem({**found, "loc": found["loc"][1:] or found["loc"]})
