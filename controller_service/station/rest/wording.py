"""Words a request that was refused before it became a command, as it would have been logged."""

import contextlib
import json
import re
from collections.abc import Callable
from typing import Any

from starlette.requests import Request

from controller_service.loop.commands import Command
from controller_service.station.event_log import describe

_ROUTE = re.compile(r"/api/v1/loops/[^/]+/(.+)")
_COMMANDS: dict[str, Callable[[Any], dict[str, Any]]] = {
    "PUT mode": lambda body: {"mode": body["mode"]},
    "PUT design": lambda body: {"design": body["design"]},
    "PUT setpoints": lambda body: {"setpoints": body},
    "PUT outputs": lambda body: {"outputs": body},
    "PUT options": lambda body: {"options": body},
    "PUT tuning": lambda body: {"tuning": body},
    "PUT program": lambda body: {"program": body},
    "DELETE program": lambda _: {"end_program": True},
    "DELETE tuning": lambda _: {"forget_tuning": True},
    "DELETE learned": lambda _: {"forget_learned": True},
    "DELETE autotune": lambda _: {"end_experiment": True},
}
_ACTIONS = {
    "POST designs/reload": "reload the designs",
    "POST trip/reset": "reset the trip",
    "POST autotune": "autotune",
    "POST alarms/([^/]+)/ack": r"acknowledge alarm \1",
}


def json_body(request: Request) -> Any:
    """None unless the body has been read and is JSON. A stranger's is never read."""
    with contextlib.suppress(AttributeError, ValueError, RecursionError):
        return json.loads(request.state.body)
    return None


def describe_request(request: Request, is_of_a_loop: bool) -> str:
    """What cannot be understood is given as it came."""
    path, query = request.scope["path"], request.query_params
    sent = getattr(request.state, "body", b"").decode(errors="replace")
    if is_of_a_loop and (route := _ROUTE.fullmatch(path)):
        asked = f"{request.method} {route[1]}"
        for pattern, words in _ACTIONS.items():
            if action := re.fullmatch(pattern, asked):
                return f"{action.expand(words)} {sent}".strip()
        with contextlib.suppress(LookupError, TypeError, ValueError):
            ramp = {name: float(text) for name, text in query.items()}
            return describe(Command(**_COMMANDS[asked](json_body(request)), **ramp))
    return f"{request.method} {path}{'?' if query else ''}{query} {sent}".strip()
