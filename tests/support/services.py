"""Real service processes on free ports, started as a user starts them."""

import asyncio
import contextlib
import os
import random
import signal
import socket
import subprocess
import sys

import httpx
import psutil
from asyncua import Client

from reactor_core.opcua import plant_tags
from tests.support.waiting import wait_for

REACTORLOOP = (sys.executable, "-m", "reactorloop")
_handed_out = set()

# Every service would otherwise compile our modules again, which an installed one does not.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)


def free_port():
    """From below the ephemeral range, so that no client takes it while its server is down."""
    while True:
        port = random.SystemRandom().randrange(15000, 32000)
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            if port not in _handed_out:
                _handed_out.add(port)
                return port


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def is_running(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def run_command(*arguments, **options):
    """Run `reactorloop` to its end."""
    command = [*REACTORLOOP, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


class Service:
    """One process, with its output in a file."""

    def __init__(self, command, log_file, env=None, cwd=None):
        self._log_file = log_file
        with log_file.open("a") as log:
            self.process = subprocess.Popen(
                list(map(str, command)),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                env={**os.environ, **(env or {})},
                cwd=cwd,
            )

    @property
    def log(self):
        return self._log_file.read_text()

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def wait_for_port(self, port):
        def is_up():
            assert self.process.poll() is None, self.log
            return is_listening(port)

        wait_for(is_up, lambda: f"port {port}:\n{self.log}")

    def stop(self, number=signal.SIGTERM):
        if self.process.poll() is None:
            self.process.send_signal(number)
            self.process.send_signal(signal.SIGCONT)
        try:
            return self.process.wait(30)
        finally:
            self.process.kill()


class LiveRig:
    """The services of one rig. Use it as a context manager; it stops whatever it has started."""

    def __init__(self, folder, rig="vdv-isothermal", speed=None, program=REACTORLOOP):
        self.folder, self.rig, self.speed, self.program = folder, rig, speed, program
        self.plant_port, self.http_port, self.scada_port = free_port(), free_port(), free_port()
        self.plant_url = f"opc.tcp://127.0.0.1:{self.plant_port}"
        self.url = f"http://127.0.0.1:{self.http_port}"
        self.data_dir = folder / "data"
        self.http = httpx.Client(base_url=self.url, timeout=90, trust_env=False)
        self.plant = self.controller = None
        self._started = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.http.close()
        for service in reversed(self._started):
            service.stop()

    def start(self, command, *flags, env=None):
        """Start `up`, `plant` or `controller` on this rig's ports, without waiting for it."""
        settings = {
            "REACTORLOOP_PLANT_PORT": self.plant_port,
            "REACTORLOOP_HTTP_PORT": self.http_port,
            "REACTORLOOP_SCADA_PORT": self.scada_port,
            "REACTORLOOP_DATA_DIR": self.data_dir,
            "REACTORLOOP_SPEED": self.speed,
            **(env or {}),
        }
        env = {name: str(value) for name, value in settings.items() if value is not None}
        arguments = [*self.program, command, self.rig, *flags]
        log_file = self.folder / f"{command}-{len(self._started)}.log"
        return self.adopt(Service(arguments, log_file, env, cwd=self.folder))

    def adopt(self, service):
        self._started.append(service)
        return service

    def start_plant(self, *flags):
        self.plant = self.start("plant", *flags)
        self.plant.wait_for_port(self.plant_port)
        return self.plant

    def start_controller(self, *flags):
        self.controller = self.start("controller", *flags)
        self.controller.wait_for_port(self.http_port)
        return self.controller

    def start_console(self, *flags, port=None):
        """By default on the controller's port, so that `url` and `http` are the console's."""
        port = port or self.http_port
        command = [*self.program, "console", "--plant-url", self.plant_url, *flags]
        log_file = self.folder / f"console-{len(self._started)}.log"
        console = self.adopt(Service([*command, "--http-port", port], log_file))
        console.wait_for_port(port)
        return console

    def up(self, *flags):
        service = self.start("up", *flags)
        service.wait_for_port(self.http_port)
        self.wait_for_state(lambda state: state["actual_mode"] != "offline")
        return service

    def state(self, loop="reactor"):
        return self.http.get(f"/api/v1/loops/{loop}").raise_for_status().json()

    def put(self, route, body, expect=200, loop="reactor"):
        response = self.http.put(f"/api/v1/loops/{loop}/{route}", json=body)
        assert response.status_code == expect, response.text
        return response.json()

    def wait_for_state(self, condition, loop="reactor", **timeout):
        def check():
            state = self.state(loop)
            return state if condition(state) else None

        return wait_for(check, lambda: f"a state; the last is {self.state(loop)}", **timeout)

    def wait_for_mode(self, mode, loop="reactor"):
        return self.wait_for_state(lambda state: state["actual_mode"] == mode, loop)

    def wait_for_samples(self, count, loop="reactor"):
        target = self.state(loop)["timing"]["cycles"] + count
        return self.wait_for_state(lambda state: state["timing"]["cycles"] >= target, loop)

    def with_plant(self, action):
        """Await `action(client, node)` as a separate OPC UA client; `node` finds a tag by name."""

        async def session():
            async with Client(self.plant_url, timeout=30, watchdog_intervall=30) as client:
                index = await client.get_namespace_index(plant_tags.NAMESPACE)
                return await action(client, lambda name: client.get_node(f"ns={index};s={name}"))

        return asyncio.run(session())

    def read_plant(self, *names):
        return self.with_plant(lambda client, node: client.read_values([node(n) for n in names]))

    def write_plant(self, name, value):
        self.with_plant(lambda _, node: node(name).write_value(value))

    def call_plant(self, method, *arguments):
        async def call(_, node):
            return await (await node(method).get_parent()).call_method(node(method), *arguments)

        return self.with_plant(call)
