"""The emulator as a service: a live process behind a guarded OPC UA server."""

import asyncio
from collections.abc import Callable, Mapping, Sequence

from plant_emulator.config import PlantSetup
from plant_emulator.opcua.catalog import plant_catalog
from plant_emulator.opcua.methods import METHODS
from plant_emulator.opcua.tags import PlantTags, Writes
from plant_emulator.service import STALL_WALL_S, LiveProcess, check_speed
from reactor_core.access import Credentials
from reactor_core.opcua.catalog import Status, Value
from reactor_core.opcua.server.events import Emit
from reactor_core.opcua.server.handler import Client, Handler, WriteRequest
from reactor_core.opcua.server.security import Authenticator
from reactor_core.opcua.server.serving import guarded_server
from reactor_core.opcua.server.values import TagValues
from reactor_core.system.network import Endpoint
from reactor_core.system.scheduling import Scheduling

TICK_WALL_S = STALL_WALL_S / 2
"""How often subscribers hear of the numbers that change all the time."""
_BREATH_WALL_S = 0.001
"""Between the slices of a lagging plant: long enough for a waiting request to be answered."""


async def serve(
    setup: PlantSetup,
    endpoint: Endpoint,
    *,
    speed: float | None = None,
    paused: bool = False,
    credentials: Credentials | None = None,
    scheduling: Scheduling | None = None,
    stop: asyncio.Event,
    on_ready: Callable[[], None] | None = None,
) -> None:
    """Run the plant until `stop` is set, by default at the rig's speed."""
    speed = setup.config.speed if speed is None else speed
    check_speed(speed)

    def start_plant(values: TagValues, _: Emit) -> _Emulator:
        return _Emulator(LiveProcess(setup, speed, paused), values)

    catalog = plant_catalog(setup.plant)
    authenticator = Authenticator(credentials, credentials.plant) if credentials else None
    with endpoint.listen("--plant-port") as bound:
        async with guarded_server(
            catalog, endpoint, bound, start_plant, authenticator=authenticator
        ) as emulator:
            await emulator.open()
            if on_ready:
                on_ready()
            with (scheduling or Scheduling()).applied():
                await emulator.run(stop)


class _Emulator(Handler):
    """Brings the plant up to the present before each request, and on a tick between requests."""

    def __init__(self, live: LiveProcess, values: TagValues) -> None:
        self._live = live
        self._values = values
        self._tags = PlantTags(live, values)
        self._writes = Writes(live)

    async def open(self) -> None:
        await self._tags.offer_setpoints()
        await self.before_read()

    async def run(self, stop: asyncio.Event) -> None:
        clock = asyncio.get_running_loop().time
        notified_at = clock()
        while not stop.is_set():
            await asyncio.sleep(_BREATH_WALL_S if self._live.lag_wall_s else TICK_WALL_S)
            await self.before_read()
            if clock() - notified_at >= TICK_WALL_S:
                notified_at = clock()
                await self._values.notify()

    async def before_read(self) -> None:
        if not self._live.changing.locked():
            self._live.catch_up()
            await self._tags.refresh()

    async def write(self, request: WriteRequest) -> Mapping[str, Status]:
        async with self._live.changing:
            self._live.catch_up()
            if self._live.process.watchdog.tripped:
                await self._tags.refresh()  # this write may clear a trip that nobody has seen
            refused = self._writes.apply(request)
            await self._tags.refresh()
            return refused

    async def call(self, client: Client, method_id: str, arguments: Sequence[Value]) -> None:
        async with self._live.changing:
            self._live.catch_up()
            await METHODS[method_id](self._live, *arguments)
            await self._tags.refresh()

    def disconnected(self, client: Client) -> None:
        self._live.process.watchdog.release(client)
