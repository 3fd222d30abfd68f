"""Reads each request's body up to a limit, before any route sees it."""

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from controller_service.station.rest.problems import refuse

MAX_BODY_BYTES = 64 * 2**10


class BoundedJsonBodies:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["method"] not in ("PUT", "POST"):
            return await self._app(scope, receive, send)
        headers = MutableHeaders(scope=scope)
        body, has_more = b"", True
        is_too_large = int(headers.get("content-length", 0)) > MAX_BODY_BYTES
        while has_more and not is_too_large:
            message = await receive()
            if message["type"] == "http.disconnect":
                return None
            body += message.get("body", b"")
            has_more = message.get("more_body", False)
            is_too_large = len(body) > MAX_BODY_BYTES
        if is_too_large:
            detail = f"a body may have at most {MAX_BODY_BYTES} bytes"
            refusal = await refuse(Request(scope), 413, detail)
            return await refusal(scope, receive, send)
        if scope["method"] == "PUT":
            # `curl -d` calls its JSON a form. No web form can send a PUT, so this opens no door.
            headers["content-type"] = "application/json"
        unread: list[Message] = [{"type": "http.request", "body": body}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        return await self._app(scope, replay, send)
