"""node-opcua's server with a program of its own, behind the starter's bridge."""

import contextlib

from tests.interop.node import HERE, installed_node
from tests.support.services import REACTORLOOP, Service, free_port
from tests.support.waiting import wait_for

STARTER = HERE.parents[1] / "examples/plc-controller"


@contextlib.contextmanager
def bridged(program, rig):
    """Yields the bridge, once it has reached both sides."""
    port, folder = free_port(), rig.folder
    file = folder / "bridge.toml"
    text = (STARTER / "bridge.toml").read_text().replace(":4850", f":{port}")
    file.write_text(f"timeout_wall_s = 30\n{text}")
    with contextlib.ExitStack() as started:
        command = (installed_node(), HERE / program, port, folder / "pki")
        started.callback(
            Service(command, folder / "plc.log", {"XDG_CONFIG_HOME": str(folder)}).stop
        )
        command = (*REACTORLOOP, "bridge", file, "--plant-url", rig.plant_url)
        bridge = Service(command, folder / "bridge.log")
        started.callback(bridge.stop)
        wait_for(lambda: bridge.log.count("Connected to") >= 2, lambda: bridge.log)
        yield bridge
