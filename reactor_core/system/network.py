"""Where a server listens, and the address under which clients find it."""

import errno
import ipaddress
import re
import socket
from dataclasses import dataclass
from urllib.parse import urlsplit

from reactor_core.errors import BadInputError, quote

LOOPBACK = "127.0.0.1"
_WILDCARDS = {"0.0.0.0": LOOPBACK, "::": "::1"}
_HOST_NAME = re.compile(r"(?=.{1,253}$)[A-Za-z0-9_][\w-]{0,62}(\.[\w-]{1,63})*", re.ASCII)
CONNECT_TIMEOUT_WALL_S = 10.0
"""For each step of connecting, however short the time-out of a request is."""


def is_host(text: str) -> bool:
    try:
        ipaddress.ip_address(text)
    except ValueError:
        return bool(_HOST_NAME.fullmatch(text))
    return True


def check_host(text: str) -> str:
    """A name or an address by which a client could reach a machine, in its usual spelling."""
    if not is_host(text) or text in _WILDCARDS:
        raise BadInputError(
            f"{quote(text)} must be one machine's name or address, such as plant.example.org or "
            "192.0.2.7, with no scheme or port"
        )
    return text.lower()


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def check_opcua_url(url: str) -> str:
    return _check_url(url, "opc.tcp")


def check_link_url(url: str) -> str:
    """Of a plant or a PLC that we are a client of."""
    return _check_url(url, "opc.tcp", "modbus")


def is_modbus_url(url: str) -> bool:
    return urlsplit(url).scheme == "modbus"


def _check_url(url: str, *schemes: str) -> str:
    try:
        parts = urlsplit(url)
        is_sound = parts.scheme in schemes and parts.hostname and parts.port
    except ValueError:
        is_sound = False
    if "@" in url:
        raise BadInputError("a URL is shown in logs, so it may not hold a user or a password")
    if not is_sound:
        forms = " or ".join(f"{scheme}://HOST:PORT" for scheme in schemes)
        raise BadInputError(f"{quote(url)} must have the form {forms}")
    if is_modbus_url(url) and (parts.path.strip("/") or parts.query):
        raise BadInputError(f"{quote(url)} must end at its port; the key `unit` gives the unit id")
    return url


@dataclass(frozen=True)
class Endpoint:
    host: str
    port: int
    advertise_host: str | None = None

    @property
    def is_loopback(self) -> bool:
        return is_loopback(self.host)

    @property
    def public_host(self) -> str:
        """The name to give clients. A wildcard address is none that they could reach."""
        if self.advertise_host:
            return self.advertise_host
        return socket.gethostname() if self.host in _WILDCARDS else self.host

    def url(self, scheme: str) -> str:
        return self._url(scheme, self.public_host)

    def local_url(self, scheme: str) -> str:
        """For a client on this machine."""
        return self._url(scheme, _WILDCARDS.get(self.host, self.host))

    def _url(self, scheme: str, host: str) -> str:
        return f"{scheme}://{f'[{host}]' if ':' in host else host}:{self.port}"

    def listen(self, flag: str) -> socket.socket:
        """Bind the port, or say why not and which `flag` chooses another."""
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            listener = socket.create_server((self.host, self.port), family=family)
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise BadInputError(
                    f"port {self.port} on {self.host} is in use; free it, or choose another "
                    f"with {flag}"
                ) from None
            raise BadInputError(
                f"cannot listen on {self.host} port {self.port}: {error.strerror}"
            ) from None
        # Connections inherit it; asyncio sets it only on the listeners that it made itself.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return listener
