"""The control process. The station starts it, with the number of their socket as its argument."""

import asyncio
import os
import socket
import sys

from controller_service.messages import Apply, Channel, Launch, Message, Report
from controller_service.runtime.runner import LoopRunner
from controller_service.runtime.timer import (
    Timer,
    punctual_event_loop,
    take_over_garbage_collection,
)
from reactor_core.logs import log_to_stderr
from reactor_core.processes import exit_with_parent


async def control(channel: Channel, launch: Launch) -> None:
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


async def main(descriptor: int) -> None:
    # A copy has the lowest free number. That of a busy station can be too high for `select`.
    channel = await Channel.over(socket.socket(fileno=os.dup(descriptor)))
    os.close(descriptor)
    if isinstance(launch := await channel.receive(), Launch):
        await control(channel, launch)


if __name__ == "__main__":
    exit_with_parent(grace_wall_s=0.0)
    log_to_stderr("control")
    with asyncio.Runner(loop_factory=punctual_event_loop) as runner:
        runner.run(main(int(sys.argv[1])))
