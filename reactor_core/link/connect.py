"""From a URL to its kind of link. A protocol's library is imported only when it is used."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from functools import partial

from reactor_core.access import PlantCredentials
from reactor_core.link import Link
from reactor_core.system.network import is_modbus_url

OpenLink = Callable[[], AbstractAsyncContextManager[Link]]
"""Opens one session after another. Each raises `LinkError` if it cannot begin."""


def link_opener(
    url: str, client_name: str, timeout_wall_s: float, login: PlantCredentials | None = None
) -> OpenLink:
    if is_modbus_url(url):
        from reactor_core.link import modbus

        assert login is None, "with a login, nothing may be sent unencrypted"
        return partial(modbus.open_link, url, timeout_wall_s)
    from reactor_core.link import opcua
    from reactor_core.opcua.client import Connector

    return partial(opcua.open_link, Connector(url, client_name, timeout_wall_s, login))
