"""Decides whether a request may come in, before its body is read or its route is found.

Whatever is not listed as public needs a viewer to read and an operator to change, so a new route
is never open by oversight. A route that needs more says so with `roles.ENGINEERS_ONLY`.
Routes find `user`, `role` and `is_still_admitted()` in `request.state`.
"""

import re
import time

from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from controller_service.station.rest.origins import foreign_host, foreign_origin
from controller_service.station.rest.problems import problem, refuse
from controller_service.station.rest.roles import require_role
from reactor_core.access import Credentials, Role
from reactor_core.network import Endpoint

MOST_STRANGERS_LOGGED_A_MINUTE = 60

_READING = ("GET", "HEAD")
_PUBLIC = re.compile(
    r"/(healthz|readyz|docs|openapi\.json|(page|static-offline-docs)/[^/]+\.[a-z]+)?"
)
_CHALLENGE = 'Bearer realm="reactorloop"'


class Gate:
    def __init__(self, app: ASGIApp, endpoint: Endpoint, credentials: Credentials | None) -> None:
        self._app = app
        self._endpoint = endpoint
        self._credentials = credentials
        self._minute, self._strangers = 0, 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, answer = Request(scope), self._app
        try:
            self._admit(request)
        except HTTPException as refusal:
            answer = await self._turn_away(request, refusal)
        await answer(scope, receive, send)

    def _admit(self, request: Request) -> None:
        if refusal := foreign_origin(request.headers):
            raise HTTPException(403, refusal)
        if self._credentials is None:
            # With credentials any name will do: a page that took one over still has no token.
            if refusal := foreign_host(request.headers, self._endpoint):
                raise HTTPException(403, refusal)
            request.state.role, request.state.is_still_admitted = Role.ENGINEER, lambda: True
            return
        is_reading = request.method in _READING
        if is_reading and _PUBLIC.fullmatch(request.scope["path"]):
            return
        credentials, token = self._credentials, _bearer_token(request)
        user = credentials.user_for_token(token)
        if user is None:
            challenge = f'{_CHALLENGE}, error="invalid_token"'
            raise HTTPException(401, "no user has this token", {"WWW-Authenticate": challenge})
        request.state.user, request.state.role = user.name, user.role
        request.state.is_still_admitted = lambda: credentials.user_for_token(token) == user
        require_role(request, Role.VIEWER if is_reading else Role.OPERATOR)

    async def _turn_away(self, request: Request, refusal: HTTPException) -> Response:
        """Strangers get only so much of the event log, or they could push its past out."""
        if not hasattr(request.state, "user") and request.method not in _READING:
            minute = int(time.monotonic() // 60)
            self._strangers = self._strangers + 1 if minute == self._minute else 1
            self._minute = minute
            if self._strangers > MOST_STRANGERS_LOGGED_A_MINUTE:
                return problem(refusal.status_code, refusal.detail, refusal.headers)
        return await refuse(request, refusal.status_code, refusal.detail, refusal.headers)


def _bearer_token(request: Request) -> str:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer":
        detail = "send a token, in the header `Authorization: Bearer TOKEN`"
        raise HTTPException(401, detail, {"WWW-Authenticate": _CHALLENGE})
    return token.strip()
