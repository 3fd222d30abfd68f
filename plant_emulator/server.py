"""The emulator as a service: one live process, its tick, and the faces in front of it."""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack

from plant_emulator.config import PlantSetup
from plant_emulator.opcua.server import opcua_face
from plant_emulator.service import TICK_WALL_S, LiveProcess, check_speed
from reactor_core.access import Credentials
from reactor_core.system.network import Endpoint
from reactor_core.system.scheduling import Scheduling

_BREATH_WALL_S = 0.001
"""Between the slices of a lagging plant: long enough for a waiting request to be answered."""


async def serve(
    setup: PlantSetup,
    endpoint: Endpoint,
    *,
    modbus: Endpoint | None = None,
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
    live = LiveProcess(setup, speed, paused=True)  # the time that starting takes is not the plant's
    async with AsyncExitStack() as stack:
        bound = stack.enter_context(endpoint.listen("--plant-port"))
        opcua = await stack.enter_async_context(opcua_face(live, endpoint, bound, credentials))
        live.set_pace(paused=paused)
        if modbus:
            from plant_emulator.modbus.server import modbus_face

            # Only now, or a write that a master has long given up would wait here, and then act.
            modbus_bound = stack.enter_context(modbus.listen("--modbus-port"))
            feeds_watchdog = setup.config.modbus_feeds_watchdog
            await stack.enter_async_context(modbus_face(live, modbus_bound, feeds_watchdog))
        if on_ready:
            on_ready()
        stack.enter_context((scheduling or Scheduling()).applied())
        clock = asyncio.get_running_loop().time
        notified_at = clock()
        while not stop.is_set():
            await asyncio.sleep(_BREATH_WALL_S if live.lag_wall_s else TICK_WALL_S)
            await live.show_present()
            if clock() - notified_at >= TICK_WALL_S:
                notified_at = clock()
                await opcua.notify()
