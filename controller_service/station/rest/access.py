"""Decides whether a request may come in. A stranger's is refused before its body is read.

Whatever is not listed as public needs a viewer to read and an operator to change, so a new route
is never open by oversight. A route that needs more says so with `ENGINEERS_ONLY`.
Routes find `user`, `role` and `is_still_admitted()` in `request.state`.

The page of another site can have a visitor's browser send a request here, and is then named in
`Origin`. Or it points its own name at this machine (DNS rebinding), and is then named in `Host`.
"""

import ipaddress
import re
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from urllib.parse import urlsplit

from fastapi import APIRouter, Depends
from fastapi.dependencies.models import Dependant
from fastapi.routing import iter_route_contexts
from fastapi.security import HTTPBearer
from pydantic import BaseModel, Field
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from controller_service.station.rest.problems import documented, problem, refuse
from controller_service.station.rest.wording import json_body
from reactor_core.access import Credentials, Role
from reactor_core.errors import quote
from reactor_core.system.network import Endpoint, is_loopback

TOKEN = Depends(
    HTTPBearer(
        scheme_name="token",
        description="Needed only if the service was started with `--credentials`.",
        auto_error=False,  # `AccessControl` has checked it; this only describes it
    )
)
ACCESS_REFUSALS = documented(
    {
        401: "There is no token, or no user has it",
        403: "The user's role does not allow it, or the request names a foreign host or origin",
    }
)

router = APIRouter(tags=["access"])

MOST_STRANGERS_LOGGED_A_MINUTE = 60

_READING = ("GET", "HEAD")
_PUBLIC = re.compile(
    r"/(healthz|readyz|docs|openapi\.json|(page|static-offline-docs)/[^/]+\.[a-z]+)?"
)
_CHALLENGE = 'Bearer realm="reactorloop"'

MAX_BODY_BYTES = 64 * 2**10


def require_role(request: Request, needed: Role) -> None:
    role: Role = request.state.role
    if not role.includes(needed):
        raise HTTPException(403, f"this needs the role {needed}, and yours is {role}")


@dataclass(frozen=True)
class RoleCheck:
    """A dependency of a route."""

    needed: Role
    only_for: frozenset[str] | None = None
    """If given, the role is needed only for a body that has one of these keys."""

    async def __call__(self, request: Request) -> None:
        keys = body if isinstance(body := json_body(request), dict) else ()
        if self.only_for is None or not self.only_for.isdisjoint(keys):
            require_role(request, self.needed)


ENGINEERS_ONLY = [Depends(RoleCheck(Role.ENGINEER))]


class Me(BaseModel):
    user: str | None = Field(description="Null if the service runs without credentials.")
    role: Role


@router.get("/me")
async def who_am_i(request: Request) -> Me:
    """Whose token this is. Without credentials, everyone may do what an engineer may."""
    return Me(user=getattr(request.state, "user", None), role=request.state.role)


class AccessControl:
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

    async def _turn_away(self, request: Request, refusal: HTTPException) -> Response:
        """Strangers get only so much of the event log, or they could push its past out."""
        if request.method not in _READING:
            minute = int(time.monotonic() // 60)
            self._strangers = self._strangers + 1 if minute == self._minute else 1
            self._minute = minute
            if self._strangers > MOST_STRANGERS_LOGGED_A_MINUTE:
                return problem(refusal.status_code, refusal.detail, refusal.headers)
        return await refuse(request, refusal.status_code, refusal.detail, refusal.headers)


class ViewersOnlyRead:
    """Comes after the body is read, so that the event log can say what a viewer asked for."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, answer = Request(scope), self._app
        if request.method not in _READING and not request.state.role.includes(Role.OPERATOR):
            try:
                for check in (*_role_checks(request), RoleCheck(Role.OPERATOR)):
                    await check(request)
            except HTTPException as refusal:
                answer = await refuse(request, refusal.status_code, refusal.detail)
        await answer(scope, receive, send)


def _role_checks(request: Request) -> Iterator[RoleCheck]:
    """Those of the request's route, so that a refusal names the role that would do."""

    def within(dependant: Dependant) -> Iterator[RoleCheck]:
        if isinstance(dependant.call, RoleCheck):
            yield dependant.call
        for each in dependant.dependencies:
            yield from within(each)

    for route in iter_route_contexts(request.app.routes):
        if request.method in (route.methods or ()) and route.path_regex.match(
            request.scope["path"]
        ):
            yield from within(route.dependant)


def _bearer_token(request: Request) -> str:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() != "bearer":
        detail = "send a token, in the header `Authorization: Bearer TOKEN`"
        raise HTTPException(401, detail, {"WWW-Authenticate": _CHALLENGE})
    return token.strip()


def foreign_origin(headers: Mapping[str, str]) -> str | None:
    """Why the request is refused, if a page sent it that this server did not serve."""
    origin, host = headers.get("origin"), headers.get("host", "").lower()
    if origin is None or origin.lower() in (f"http://{host}", f"https://{host}"):
        return None
    return f"a page from {quote(origin)} may not use this server"


def foreign_host(headers: Mapping[str, str], endpoint: Endpoint) -> str | None:
    """Why the request is refused, if it calls this server by a name that is not its own.

    The port is not judged, since it may be a mapped one.
    """
    host = headers.get("host")
    if host is None or _is_own(_name_in(host), endpoint):  # no browser leaves it out
        return None
    return f"this server does not answer to {quote(host)}; --advertise-host gives it a name"


def _name_in(host: str) -> str:
    try:
        return "" if "@" in host else urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""


def _is_own(name: str, endpoint: Endpoint) -> bool:
    if is_loopback(name) or name in (endpoint.host.lower(), endpoint.public_host.lower()):
        return True
    if endpoint.is_loopback or not name:
        return False
    # Behind a mapped port or among containers the server cannot know what it is called. No site
    # on the internet can own an address of ours, or a name without a dot.
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return "." not in name
    return True


class BoundedJsonBodies:
    def __init__(self, app: ASGIApp, most_bytes: int = MAX_BODY_BYTES) -> None:
        self._app = app
        self._most_bytes = most_bytes

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["method"] not in ("PUT", "POST"):
            return await self._app(scope, receive, send)
        headers = MutableHeaders(scope=scope)
        body, has_more = b"", True
        is_too_large = int(headers.get("content-length", 0)) > self._most_bytes
        while has_more and not is_too_large:
            message = await receive()
            if message["type"] == "http.disconnect":
                return None
            body += message.get("body", b"")
            has_more = message.get("more_body", False)
            is_too_large = len(body) > self._most_bytes
        if is_too_large:
            detail = f"a body may have at most {self._most_bytes} bytes"
            refusal = await refuse(Request(scope), 413, detail)
            return await refusal(scope, receive, send)
        Request(scope).state.body = body
        if scope["method"] == "PUT":
            # `curl -d` calls its JSON a form. No web form can send a PUT, so this opens no door.
            headers["content-type"] = "application/json"
        unread: list[Message] = [{"type": "http.request", "body": body}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        return await self._app(scope, replay, send)
