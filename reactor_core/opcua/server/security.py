"""Who gets in. asyncua serves an unencrypted channel even if it offers none, and trusts anyone."""

import asyncio
import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from asyncua import Server, ua
from asyncua.common.connection import TransportLimits
from asyncua.common.utils import ServiceError
from asyncua.server.internal_server import InternalServer
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import struct_from_binary, uatcp_to_binary
from typing_extensions import override

from reactor_core.access import Credentials, Identity, Role, User
from reactor_core.opcua.corrections import corrects
from reactor_core.opcua.server.nodes import standard_id
from reactor_core.opcua.server.session import GuardedSession

ANYONE = User("anonymous", Role.ENGINEER)
"""Every client of a server that has no credentials."""
RECHECK_WALL_S = 1.0

_CREATE = standard_id(ua.ObjectIds.CreateSessionRequest_Encoding_DefaultBinary)
_ACTIVATE = standard_id(ua.ObjectIds.ActivateSessionRequest_Encoding_DefaultBinary)
_DISCOVERY = (
    standard_id(ua.ObjectIds.GetEndpointsRequest_Encoding_DefaultBinary),
    standard_id(ua.ObjectIds.FindServersRequest_Encoding_DefaultBinary),
)
"""The standard wants these answered on an unencrypted channel: they tell how to get a better."""
_BROWSE_NEXT = standard_id(ua.ObjectIds.BrowseNextRequest_Encoding_DefaultBinary)
_UNSUPPORTED = [
    standard_id(getattr(ua.ObjectIds, f"{service}Request_Encoding_DefaultBinary"))
    for service in ("SetTriggering", "HistoryUpdate", "QueryFirst", "QueryNext", "Cancel")
]
"""asyncua would say that the user may not ask for these."""
_POLICY = "Basic256Sha256 with SignAndEncrypt"

_log = logging.getLogger(__name__)

Proof = Callable[[], User | None]
"""Says whom a client's credentials stand for just now. It reads a file, so it runs on a thread."""


class Authenticator:
    """A secured server's own certificate, and the users that it knows."""

    def __init__(self, credentials: Credentials, identity: Identity) -> None:
        self.identity = identity
        self._credentials = credentials
        # Read now, so that a missing file is reported at the start and not at each login.
        credentials.user_for_certificate(credentials.controller_certificate)
        self._last_complaint = ""

    async def secure(self, server: Server) -> None:
        await server.load_certificate(self.identity.certificate, "der")
        await server.load_private_key(self.identity.key_file, format="pem")
        server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        server.set_identity_tokens(
            [ua.AnonymousIdentityToken, ua.UserNameIdentityToken, ua.X509IdentityToken]
        )

    def owner(self, certificate: bytes) -> User | None:
        return self._credentials.user_for_certificate(certificate)

    def proof(
        self, session: GuardedSession, params: ua.ActivateSessionParameters, certificate: bytes
    ) -> Proof:
        """The channel's certificate must be known. It names the user, unless a token does."""
        token, server = params.UserIdentityToken, session.iserver
        claim = partial(self.owner, certificate)
        try:
            if isinstance(token, ua.UserNameIdentityToken):
                name, password = server.decrypt_user_token(session, token)
                claim = partial(self._credentials.user_for_password, name, password or "")
            elif isinstance(token, ua.X509IdentityToken):
                proven = server.verify_x509_token(session, token, params.UserTokenSignature)
                claim = partial(self.owner, proven)
        except Exception:  # whatever a malformed token makes the cryptography raise
            return lambda: None
        return lambda: claim() if self.owner(certificate) else None

    def complain(self, host: str, reason: str) -> None:
        """Log a refusal, but not the same one again at each of a client's retries."""
        if (complaint := f"Refused a client at {host}: {reason}") != self._last_complaint:
            self._last_complaint = complaint
            _log.warning("%s", complaint)


@corrects("_connection", "_publish_requests", "_transport")
class GuardedProcessor(UaProcessor):
    """The messages of one connection."""

    def __init__(
        self,
        server: InternalServer,
        transport: Any,
        limits: TransportLimits,
        authenticator: Authenticator | None,
    ) -> None:
        super().__init__(server, transport, limits)
        self._authenticator = authenticator
        self._recheck: asyncio.Task[None] | None = None

    @override
    async def process(self, header: ua.Header, body: Any) -> bool:
        """Whether the connection is to stay open."""
        try:
            return bool(await super().process(header, body))  # type: ignore[no-untyped-call]
        except Exception:  # asyncua would log it and go on, with a channel that is half set up
            reason = "this server has no credentials, and takes only unsecured channels"
            if self._authenticator:
                reason = f"the channel must be {_POLICY}, made for this server's certificate"
                self._authenticator.complain(self.name[0], reason)
            status = ua.StatusCode(ua.UInt32(ua.StatusCodes.BadSecurityChecksFailed))
            error = ua.ErrorMessage(status, ua.String(reason))
            self._transport.write(uatcp_to_binary(ua.MessageType.Error, error))  # type: ignore[arg-type]
            return False

    @override
    async def _process_message(self, typeid: Any, requesthdr: Any, seqhdr: Any, body: Any) -> Any:
        if self._authenticator and typeid not in _DISCOVERY and not self._is_encrypted():
            self._authenticator.complain(self.name[0], f"it must use {_POLICY}")
            raise ServiceError(ua.StatusCodes.BadSecurityPolicyRejected)
        self._let_go_of_a_moved_session()
        if typeid in _UNSUPPORTED:
            raise ServiceError(ua.StatusCodes.BadServiceUnsupported)
        if typeid == _BROWSE_NEXT:
            return await self._browse_next(requesthdr, seqhdr, body)
        if typeid == _ACTIVATE:
            # First, since asyncua hands a session to this connection before it checks anything.
            session = self.session or self.iserver.lookup_external_session(
                requesthdr.AuthenticationToken
            )
            if not isinstance(session, GuardedSession):
                raise ServiceError(ua.StatusCodes.BadSessionIdInvalid)
            await self._log_in(
                session, struct_from_binary(ua.ActivateSessionParameters, body.copy())
            )
        elif self._authenticator and typeid == _CREATE:
            await self._require_known_certificate(self._authenticator)
        stays_open = await super()._process_message(typeid, requesthdr, seqhdr, body)  # type: ignore[no-untyped-call]
        if typeid == _ACTIVATE and isinstance(self.session, GuardedSession):
            self.session.connection = self
        return stays_open

    async def _browse_next(self, requesthdr: Any, seqhdr: Any, body: Any) -> bool:
        if self.session is None or not self.session.is_activated():
            raise ServiceError(ua.StatusCodes.BadSessionIdInvalid)
        self.session.touch()
        self.session_last_activity = time.monotonic()
        response = ua.BrowseNextResponse()
        asked = struct_from_binary(ua.BrowseNextParameters, body)
        response.Parameters.Results = await self.session.browse_next(asked)
        self.send_response(requesthdr.RequestHandle, seqhdr, response)  # type: ignore[no-untyped-call]
        return True

    def _let_go_of_a_moved_session(self) -> None:
        """Once it is resumed elsewhere, this connection may neither use it nor end it."""
        if isinstance(self.session, GuardedSession) and self.session.connection not in (None, self):
            self.session = None

    @override
    async def close(self) -> None:
        if self._recheck:
            self._recheck.cancel()
        self._publish_requests.clear()  # or their answers would go nowhere
        self._let_go_of_a_moved_session()
        await super().close()  # type: ignore[no-untyped-call]

    @property
    def _certificate(self) -> bytes:
        """The client's. Opening an encrypted channel has proved that it holds the key."""
        return self._connection.security_policy.peer_certificate or b""

    def _is_encrypted(self) -> bool:
        mode = self._connection.security_policy.Mode
        return self._connection.is_open() and mode == ua.MessageSecurityMode.SignAndEncrypt

    async def _require_known_certificate(self, authenticator: Authenticator) -> None:
        if not await asyncio.to_thread(authenticator.owner, self._certificate):
            authenticator.complain(
                self.name[0], "its certificate belongs to no user, or has expired"
            )
            raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)

    async def _log_in(self, session: GuardedSession, params: ua.ActivateSessionParameters) -> None:
        if self._authenticator is None:
            session.log_in(ANYONE, None)
            return
        certificate = self._certificate
        proof = await asyncio.to_thread(self._authenticator.proof, session, params, certificate)
        user = await asyncio.to_thread(proof)
        if user is None:
            self._authenticator.complain(self.name[0], "wrong user, password or certificate")
            raise ServiceError(ua.StatusCodes.BadUserAccessDenied)
        session.log_in(user, certificate)
        if self._recheck:
            self._recheck.cancel()
        self._recheck = asyncio.create_task(self._while_valid(self._authenticator, proof, user))

    async def _while_valid(self, authenticator: Authenticator, proof: Proof, user: User) -> None:
        """Removing a user, or changing a role, must reach those who are logged in."""
        while True:
            await asyncio.sleep(RECHECK_WALL_S)
            if await asyncio.to_thread(proof) != user:
                authenticator.complain(self.name[0], f"the credentials of {user.name} have changed")
                self._transport.abort()
                return
