"""The control process: every loop on one thread, and the messages to and from the station."""

import asyncio
import os
import socket

from controller_service.messages import Apply, Channel, Launch, Message, Report
from controller_service.runtime.runner import LoopRunner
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
    runners = {loop.config.name: LoopRunner(loop, timer, send) for loop in launch.loops}
    take_over_garbage_collection()
    with launch.scheduling.applied():
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(runner.run()) for runner in runners.values()]
            while isinstance(message := await channel.receive(), Apply):
                runners[message.loop].apply(message.command)
            for task in tasks:
                task.cancel()


async def _serve(descriptor: int) -> None:
    # A copy has the lowest free number. That of a busy station can be too high for `select`.
    channel = await Channel.over(socket.socket(fileno=os.dup(descriptor)))
    os.close(descriptor)
    if isinstance(launch := await channel.receive(), Launch):
        await _control(channel, launch)


def serve_station(descriptor: int) -> None:
    with asyncio.Runner(loop_factory=punctual_event_loop) as runner:
        runner.run(_serve(descriptor))
