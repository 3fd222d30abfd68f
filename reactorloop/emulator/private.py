"""An emulator for one run, in a process of its own. This module is also that process."""

import asyncio
import contextlib
import logging
import os
import pickle
import shutil
import signal
import socket
import sys
import tempfile
from collections.abc import AsyncIterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from plant_emulator.config import PlantConfig, set_up_plant
from plant_emulator.server import serve
from reactor_core.errors import BadInputError, CheckFailedError, ReactorLoopError
from reactor_core.system.network import LOOPBACK, Endpoint
from reactor_core.system.processes import Child, exit_with_parent, spawn, stop_child
from reactorloop.emulator.remote import Remote, connect

_ORDER = "emulator.pickle"


class PrivateEmulator(NamedTuple):
    url: str
    remote: Remote
    folder: Path
    """For temporary files. The emulator removes it as it ends, so it goes even if we are killed."""
    process: Child


@contextlib.asynccontextmanager
async def private_emulator(config: PlantConfig, rig: Path) -> AsyncIterator[PrivateEmulator]:
    """Start one on a free loopback port, paused at time zero."""
    async with contextlib.AsyncExitStack() as stack:
        temporary = tempfile.TemporaryDirectory(prefix="reactorloop-", ignore_cleanup_errors=True)
        folder = Path(stack.enter_context(temporary))
        # The configuration alone: the class of a user's plant may not survive pickling.
        (folder / _ORDER).write_bytes(pickle.dumps((config, rig)))
        # We bind and it inherits, so nobody can take the port in between.
        with Endpoint(LOOPBACK, 0).listen("--plant-port") as listener:
            url = Endpoint(LOOPBACK, listener.getsockname()[1]).url("opc.tcp")
            descriptor = listener.fileno()
            child = await spawn(__name__, str(folder), str(descriptor), pass_fds=[descriptor])
        stack.push_async_callback(stop_child, child)
        try:
            remote = await stack.enter_async_context(connect(url))
        except BadInputError as error:
            raise CheckFailedError(f"the emulator did not start: {error}") from None
        yield PrivateEmulator(url, remote, folder, child)


@dataclass(frozen=True, kw_only=True)
class _InheritedEndpoint(Endpoint):
    listener: socket.socket

    def listen(self, flag: str) -> socket.socket:
        return self.listener


def _main(folder: Path, listener: socket.socket) -> None:
    def leave(*_: object) -> None:
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(0)  # it has nothing to save

    signal.signal(signal.SIGTERM, leave)
    exit_with_parent()
    logging.disable()  # trips and refusals reach the bench over OPC UA
    config, rig = pickle.loads((folder / _ORDER).read_bytes())
    endpoint = _InheritedEndpoint(*listener.getsockname(), listener=listener)
    try:
        asyncio.run(serve(set_up_plant(config, rig), endpoint, paused=True, stop=asyncio.Event()))
    except ReactorLoopError as error:
        sys.exit(f"the emulator: {error}")


if __name__ == "__main__":
    _main(Path(sys.argv[1]), socket.socket(fileno=int(sys.argv[2])))
