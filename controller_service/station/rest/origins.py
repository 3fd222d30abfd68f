"""Keeps the pages of other sites from using a visitor's browser to reach the station.

Such a page can send a request here directly, and the browser then names it in `Origin`; or it can
point its own name at this machine (DNS rebinding), and that name then stands in `Host`.
"""

import ipaddress
from collections.abc import Mapping
from urllib.parse import urlsplit

from reactor_core.errors import quote
from reactor_core.network import Endpoint, is_loopback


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
