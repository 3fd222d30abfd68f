"""Refusals as RFC 9457 problem documents."""

import json
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel
from starlette.exceptions import HTTPException

from controller_service.loop.commands import WrongModeError
from controller_service.station.rest.callers import note_refusal
from controller_service.station.store import StorageError
from reactor_core.errors import BadInputError
from reactor_core.files import describe_problem

_MEDIA_TYPE = "application/problem+json"
_MOST_PROBLEMS_SHOWN = 5
_LONGEST_DETAIL = 1000
_STATUS_OF_ERROR: dict[type[Exception], int] = {
    WrongModeError: 409,
    BadInputError: 422,
    StorageError: 503,
}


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
    """A problem document for a request that reached no desk; the event log gets it too."""
    await note_refusal(request, detail)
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
        detail = "; ".join(map(_describe, error.errors()[:_MOST_PROBLEMS_SHOWN]))
        return await refuse(request, 422, detail)
    # A change that raises one of ours has been to a desk, which has logged it.
    status = next(code for kind, code in _STATUS_OF_ERROR.items() if isinstance(error, kind))
    return problem(status, str(error))


def _describe(found: Mapping[str, Any]) -> str:
    if found["type"] == "json_invalid":
        return f"the body is not valid JSON: {found['ctx']['error']}"
    return describe_problem({**found, "loc": found["loc"][1:] or found["loc"]})
