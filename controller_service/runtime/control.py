"""The control process: every loop on one thread, and the messages to and from the station."""

import asyncio
import contextlib
import os
import signal
import socket

from controller_service.messages import Apply, Channel, Launch, LoopLaunch, Message, Report
from controller_service.runtime.runner import PlantRunner
from controller_service.runtime.timer import (
    Timer,
    punctual_event_loop,
    take_over_garbage_collection,
)


async def _control(channel: Channel, launch: Launch) -> None:
    """Run every loop until the station goes. If one fails, all end, and the station restarts us."""

    def send(message: Message) -> None:
        # A station that has stopped reading costs reports, never samples or memory.
        if not (isinstance(message, Report) and channel.is_backed_up):
            channel.send(message)

    timer = Timer()
    by_plant: dict[str, list[LoopLaunch]] = {}
    for loop in launch.loops:
        by_plant.setdefault(loop.plant_url, []).append(loop)
    runners = {url: PlantRunner(loops, timer, send) for url, loops in by_plant.items()}
    runner_of = {loop.config.name: runners[loop.plant_url] for loop in launch.loops}
    take_over_garbage_collection()
    with launch.scheduling.applied():
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(runner.run()) for runner in runners.values()]
            while isinstance(message := await channel.receive(), Apply):
                runner_of[message.loop].apply(message.loop, message.command)
            for task in tasks:
                task.cancel()


async def _serve(descriptor: int) -> None:
    # A copy has the lowest free number. That of a busy station can be too high for `select`.
    channel = await Channel.over(socket.socket(fileno=os.dup(descriptor)))
    os.close(descriptor)
    if isinstance(launch := await channel.receive(), Launch):
        control = asyncio.create_task(_control(channel, launch))
        # Not at once, so that the plants get their sessions back.
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, _cancel_once, control)
        with contextlib.suppress(asyncio.CancelledError):
            await control


def _cancel_once(task: asyncio.Task[None]) -> None:
    if not task.cancelling():
        task.cancel()


def serve_station(descriptor: int) -> None:
    with asyncio.Runner(loop_factory=punctual_event_loop) as runner:
        runner.run(_serve(descriptor))
