"""Where a server listens, and the address under which clients find it."""

import errno
import ipaddress
import socket
from dataclasses import dataclass

from reactor_core.errors import BadInputError

LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class Endpoint:
    host: str
    port: int
    advertise_host: str | None = None

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"

    @property
    def public_host(self) -> str:
        """The name to give clients. A wildcard address is none that they could reach."""
        if self.advertise_host:
            return self.advertise_host
        return socket.gethostname() if self.host in ("0.0.0.0", "::") else self.host

    def url(self, scheme: str) -> str:
        host = self.public_host
        return f"{scheme}://{f'[{host}]' if ':' in host else host}:{self.port}"

    def listen(self, flag: str) -> socket.socket:
        """Bind the port, or say why not and which `flag` chooses another."""
        family = socket.AF_INET6 if ":" in self.host else socket.AF_INET
        try:
            return socket.create_server((self.host, self.port), family=family)
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise BadInputError(
                    f"port {self.port} on {self.host} is in use; free it, or choose another "
                    f"with {flag}"
                ) from None
            raise BadInputError(
                f"cannot listen on {self.host} port {self.port}: {error.strerror}"
            ) from None
