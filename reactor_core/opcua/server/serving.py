"""An OPC UA server on which clients can do what a catalog offers and nothing else."""

import asyncio
import gc
import socket
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlparse

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession
from asyncua.server.standard_address_space.standard_address_space_services import (
    create_standard_address_space_Services,
)
from typing_extensions import override

from reactor_core.opcua.catalog import Catalog
from reactor_core.opcua.corrections import corrects, require_members
from reactor_core.opcua.server.address_space import LateNodes
from reactor_core.opcua.server.events import Emit, UaEvent
from reactor_core.opcua.server.handler import Handler
from reactor_core.opcua.server.nodes import add_nodes
from reactor_core.opcua.server.security import Authenticator
from reactor_core.opcua.server.session import MAX_HISTORY_NODES, GuardedSession, Service
from reactor_core.opcua.server.subscriptions import Subscription
from reactor_core.opcua.server.transport import Listener
from reactor_core.opcua.server.values import TagValues
from reactor_core.system.network import Endpoint

MAX_CONNECTIONS = 200
MAX_SUBSCRIPTIONS = 200
MAX_SESSION_TIMEOUT_WALL_S = 60

_PRODUCT = "reactorloop"
_SCHEME = "opc.tcp"

HandlerT = TypeVar("HandlerT", bound=Handler)

require_members(Server, "_policies", "_setup_server_nodes")


@asynccontextmanager
async def guarded_server(
    catalog: Catalog,
    endpoint: Endpoint,
    bound: socket.socket,
    make_handler: Callable[[TagValues, Emit], HandlerT],
    *,
    authenticator: Authenticator | None = None,
) -> AsyncIterator[HandlerT]:
    """Serve a catalog for the length of the block. `bound` listens at the endpoint already.

    `make_handler` is called just before the first client is let in. Every tag is
    BadWaitingForInitialData until it is given a value. Without an authenticator, nothing is
    encrypted, and every client is anonymous and has every role.
    """
    with _long_lived_objects():
        core = _Core(endpoint)
        server = await _build(core, catalog, endpoint, authenticator)
    tags = {tag.id: tag for tag in catalog.tags}
    methods = {method.id: method for method in catalog.methods}
    values = TagValues(core.aspace, tags)
    handler = make_handler(values, core.emit)
    core.service = Service(tags, methods, values, handler)
    listener = Listener(core, bound, authenticator)
    listener.set_policies(server._policies)
    await core.start()
    try:
        await listener.start()
        yield handler
    finally:
        await listener.stop()
        await core.stop()


@contextmanager
def _long_lived_objects() -> Iterator[None]:
    """Spare the collector the standard address space: each pass over it would stall the loop."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        if was_enabled:
            gc.enable()


async def _build(
    core: "_Core", catalog: Catalog, endpoint: Endpoint, authenticator: Authenticator | None
) -> Server:
    server = Server(core)
    server.name = catalog.name
    server.product_uri = f"urn:{_PRODUCT}"
    server.application_type = ua.ApplicationType.Server
    server.set_endpoint(endpoint.url(_SCHEME))
    if authenticator:
        await authenticator.secure(server)
    else:
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        server.set_identity_tokens([ua.AnonymousIdentityToken])
    server.allow_remote_admin(False)
    await server.init()
    plain_uri = f"{catalog.namespace}:{endpoint.public_host}:{endpoint.port}"
    await server.set_application_uri(
        authenticator.identity.application_uri if authenticator else plain_uri
    )
    await server.set_build_info(
        server.product_uri, _PRODUCT, catalog.name, version(_PRODUCT), "", datetime.now(UTC)
    )
    limit = ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerHistoryReadData
    await server.get_node(limit).write_value(MAX_HISTORY_NODES, ua.VariantType.UInt32)
    history = server.get_node(ua.ObjectIds.HistoryServerCapabilities_AccessHistoryDataCapability)
    await history.write_value(any(tag.has_history for tag in catalog.tags))
    await server.register_namespace(catalog.namespace)
    await add_nodes(core.nodes, catalog)
    await server._setup_server_nodes()
    return server


@corrects("_external_sessions", "max_connections", "max_subscriptions")
class _Core(InternalServer):
    service: Service

    def __init__(self, endpoint: Endpoint) -> None:
        super().__init__()
        self._endpoint = endpoint
        self.nodes = LateNodes(self.aspace)
        self.max_connections = MAX_CONNECTIONS
        self.max_subscriptions = MAX_SUBSCRIPTIONS
        self.max_session_timeout_ms = MAX_SESSION_TIMEOUT_WALL_S * 1000

    @override
    async def load_standard_address_space(self, shelf_file: Path | None = None) -> None:
        create_standard_address_space_Services(self.nodes)

    @override
    def create_session(
        self, name: str, user: User | None = None, external: bool = False
    ) -> InternalSession:
        if not external:
            return super().create_session(name, user or User())
        return GuardedSession(self, name, self.service)

    async def emit(self, event: UaEvent) -> None:
        for subscription in list(self.subscription_service.subscriptions.values()):
            if isinstance(subscription, Subscription):
                subscription.items.report_event(event, subscription.items.event_items)

    @override
    def register_server(self, server: Any, conf: Any = None) -> None:
        """This is no discovery server; asyncua would list whatever anyone registers."""
        raise ServiceError(ua.StatusCodes.BadServiceUnsupported)

    @override
    def _mangle_endpoint_url(
        self, ep_url: str, params_ep_url: str | None = None, sockname: tuple[str, int] | None = None
    ) -> str:
        """Answer with the port that the client dialled, and its host unless one is advertised."""
        try:
            dialled = urlparse(params_ep_url or "")
            host, port = dialled.hostname, dialled.port
        except ValueError:
            return ep_url
        own = self._endpoint
        seen = replace(own, port=port or own.port, advertise_host=own.advertise_host or host)
        return seen.url(_SCHEME)

    @override
    async def stop(self) -> None:
        clock, self.time_task = self.time_task, None
        if clock:  # asyncua would wait out its one-second sleep
            clock.cancel()
            with suppress(asyncio.CancelledError):
                await clock
        for session in list(self._external_sessions.values()):
            await session.close_session()
        await self.subscription_service.delete_subscriptions(
            list(self.subscription_service.subscriptions)
        )
        await super().stop()
