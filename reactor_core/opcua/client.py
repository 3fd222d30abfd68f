"""The one way to hold a session with an OPC UA server, and to word what goes wrong with it."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from cryptography.x509 import load_der_x509_certificate
from typing_extensions import override

from reactor_core.access import Identity, PlantCredentials
from reactor_core.errors import LinkError, ReactorLoopError, SessionRefusedError
from reactor_core.opcua.corrections import corrects
from reactor_core.system.network import CONNECT_TIMEOUT_WALL_S

_CLOSE_TIMEOUT_WALL_S = 0.3
"""A frozen server must not keep us from leaving. A slow one still gets the request."""
_SHORTEST_SESSION_TIMEOUT_WALL_S = 5.0
"""For this long a killed client keeps one of a PLC's few sessions."""
_NO_PROBES_WALL_S = 1e9
"""Our own requests show whether the server lives. asyncua's probes would drop a slow one."""
_REFUSALS = {
    ua.StatusCodes.BadSecurityChecksFailed: (
        "no secure channel: the plant offers none, has a certificate other than the one that we "
        "trust, or does not trust ours"
    ),
    ua.StatusCodes.BadSecurityPolicyRejected: (
        "the plant wants another kind of security; see --credentials and --plain-plant"
    ),
    ua.StatusCodes.BadCertificateUntrusted: "the plant does not trust our certificate",
    ua.StatusCodes.BadTooManySessions: "it has no session to spare (BadTooManySessions)",
}


@dataclass(frozen=True)
class _LeftOpen:
    """What it takes to activate a session again, on a new connection (OPC 10000-4, 6.7)."""

    token: ua.NodeId
    server_nonce: Any
    user_policies: Any
    left_at: float
    timeout_ms: int
    """The server's. After it, the session is gone."""


@corrects("_policy_ids", "_server_nonce", "_activate_with_credentials", "_start_renew_loop")
class _ResumingClient(Client):
    """Keeps in memory what asyncua would keep in a file."""

    left_open: _LeftOpen | None = None

    @override
    async def connect_socket(self) -> None:
        """A slow PLC answers the TCP handshake as quickly as any other, but not what follows."""
        await super().connect_socket()
        if protocol := self.uaclient.protocol:
            protocol.timeout = max(CONNECT_TIMEOUT_WALL_S, protocol.timeout)

    @override
    async def send_hello(self) -> None:
        """On a connection that has ended already, asyncua would wait out its time-out."""
        if (protocol := self.uaclient.protocol) is None or protocol.is_closed:
            raise ConnectionError("it hung up")
        await super().send_hello()

    @override
    async def _try_resume_persisted_session(self) -> bool:
        """asyncua's own forgets the session if this connection breaks too, and opens a second."""
        left_open = self.left_open
        if left_open is None or time.monotonic() - left_open.left_at > left_open.timeout_ms / 1000:
            self.left_open = None
            return False
        self.uaclient.session.restore_authentication_token(left_open.token)
        self._server_nonce, self._policy_ids = left_open.server_nonce, left_open.user_policies
        try:
            await self._activate_with_credentials()
        except ua.UaStatusCodeError:
            self.uaclient.session.reset_authentication_token()
            self.left_open = self._server_nonce = None
            return False
        self.left_open, self.session_timeout = None, left_open.timeout_ms
        self._start_renew_loop()
        return True

    async def leave(self) -> None:
        """Close the session, or note that the server may still hold it."""
        token, protocol = self.uaclient.session.authentication_token, self.uaclient.protocol
        cut = asyncio.get_running_loop().call_later(_CLOSE_TIMEOUT_WALL_S, self.disconnect_socket)
        is_closed = False
        with contextlib.suppress(LinkError), link_errors("closing the session"):
            was_connected = protocol is not None and not protocol.is_closed
            await self.close_session()
            is_closed = was_connected
            await self.close_secure_channel()
        cut.cancel()
        self.disconnect_socket()
        # A restarted server gives a token that is a plain number to somebody else.
        is_resumable = not (is_closed or token.is_null() or isinstance(token.Identifier, int))
        if is_resumable and self.left_open is None:
            self.left_open = _LeftOpen(
                token, self._server_nonce, self._policy_ids, time.monotonic(), self.session_timeout
            )


@dataclass
class Connector:
    """Opens one session after another with a server, and never has more than one there."""

    url: str
    client_name: str
    timeout_wall_s: float
    """For one request."""
    login: PlantCredentials | None = None
    """With it, nothing is ever sent unencrypted."""
    absence: str = "no connection to"
    """How an error in connecting begins, before the URL."""
    _left_open: _LeftOpen | None = None

    @contextlib.asynccontextmanager
    async def session(self) -> AsyncIterator[Client]:
        """The client's own calls get the time that connecting may take."""
        client = _ResumingClient(
            self.url, self.timeout_wall_s, watchdog_intervall=_NO_PROBES_WALL_S
        )
        client.name = client.description = f"reactorloop {self.client_name}"
        client.session_timeout = round(
            1000 * max(_SHORTEST_SESSION_TIMEOUT_WALL_S, 3 * self.timeout_wall_s)
        )
        client.left_open = self._left_open
        try:
            await self._connect(client)
            yield client
        finally:
            await client.leave()
            self._left_open = client.left_open

    async def _connect(self, client: Client) -> None:
        try:
            with link_errors(f"{self.absence} {self.url}"):
                if self.login:
                    secure(client, self.login)
                await client.connect()
        except LinkError as error:
            if isinstance(error.__cause__, ua.UaError):
                raise SessionRefusedError(str(error)) from error.__cause__
            raise


@contextlib.contextmanager
def link_errors(what: str, timed_out: str = "it does not answer") -> Iterator[None]:
    """Turn whatever asyncua raises into a `LinkError` that begins with `what`."""
    try:
        yield
    except ReactorLoopError:
        raise
    except asyncio.CancelledError:
        # If the answer came too, it is a subclass, which Python 3.11's TaskGroup calls an error.
        raise asyncio.CancelledError from None
    except TimeoutError:
        raise LinkError(f"{what}: {timed_out}") from None
    except ConnectionRefusedError:
        raise LinkError(f"{what}: nothing listens there") from None
    except Exception as error:  # asyncua has no common root for its errors
        cause = _REFUSALS.get(getattr(error, "code", 0)) or str(error)
        raise LinkError(f"{what}: {cause or type(error).__name__}") from error


def secure(client: Client, login: PlantCredentials) -> None:
    """Call before connecting. Only the holder of the plant's key can then answer."""
    client.application_uri = login.identity.application_uri
    policy: Any = SecurityPolicyBasic256Sha256(
        login.plant_certificate,
        load_der_x509_certificate(login.identity.certificate),
        _private_key(login.identity),
        ua.MessageSecurityMode.SignAndEncrypt,
    )
    client.security_policy = policy
    client.uaclient.set_security(policy)
    if login.user is not None:
        client.set_user(login.user)
        client.set_password(login.password() or "")


@cache
def _private_key(identity: Identity) -> Any:
    """Loading checks the key, which at each attempt to reconnect would delay other loops."""
    return load_pem_private_key(identity.key_file.read_bytes(), password=None)
