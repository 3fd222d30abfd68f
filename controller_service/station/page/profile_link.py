"""A session of the station's own with the emulator, which only ever reads profiles."""

import contextlib
import math
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence

from asyncua import Client, ua

from controller_service.runtime.nodes import LinkError, quality_of, resolve, status_name, value_of
from controller_service.station.desk import Desk
from reactor_core.opcua import plant_tags
from reactor_core.opcua.client import secure
from reactor_core.signals import Quality

Read = Callable[[], Awaitable[dict[str, list[float]]]]

_TIMEOUT_WALL_S = 2.0
_SESSION_TIMEOUT_MS = 10_000
_NO_KEEP_ALIVE_WALL_S = 3600.0


@contextlib.asynccontextmanager
async def open_profiles(desk: Desk, names: Sequence[str]) -> AsyncIterator[Read]:
    """Every failure in here is a `LinkError`."""
    client = Client(desk.plant_url, _TIMEOUT_WALL_S, watchdog_intervall=_NO_KEEP_ALIVE_WALL_S)
    client.name = client.description = "reactorloop operator page"
    client.session_timeout = _SESSION_TIMEOUT_MS
    try:
        if desk.plant_credentials:
            secure(client, desk.plant_credentials)
        await client.connect()
        namespaces = await client.get_namespace_array()
        tags = [f"s={plant_tags.profile(name)}" for name in names]
        nodes = [client.get_node(resolve(tag, plant_tags.NAMESPACE, namespaces)) for tag in tags]

        async def read() -> dict[str, list[float]]:
            results = zip(names, await client.read_attributes(nodes), strict=True)
            return {name: _numbers(name, result) for name, result in results}

        yield read
    except Exception as error:  # asyncua has no common root for its errors
        cause = str(error) or type(error).__name__
        raise LinkError(f"the profiles cannot be read: {cause}") from error
    finally:
        # The socket goes first, so that leaving a frozen server does not wait for its answers.
        client.disconnect_socket()
        with contextlib.suppress(Exception):
            await client.disconnect()


def _numbers(name: str, result: ua.DataValue) -> list[float]:
    values = value_of(result)
    if quality_of(result) is not Quality.GOOD:
        raise LinkError(f"{plant_tags.profile(name)} reads {status_name(result)}")
    if not isinstance(values, list) or not all(map(math.isfinite, values)):
        raise LinkError(f"{plant_tags.profile(name)} is not an array of finite numbers")
    return values
