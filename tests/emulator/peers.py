"""A real server and real clients on a background event loop, driven from plain tests."""

import asyncio
import socket
import threading
import time
from contextlib import contextmanager

from asyncua import Client, ua

from plant_emulator.server import serve
from reactor_core.opcua.server.nodes import node_id
from reactor_core.system.network import LOOPBACK, Endpoint

TIMEOUT_WALL_S = 60
BOTH_STAMPS = ua.TimestampsToReturn.Both


def free_port():
    with socket.create_server((LOOPBACK, 0)) as probe:
        return probe.getsockname()[1]


def wait_until(condition):
    deadline = time.monotonic() + TIMEOUT_WALL_S
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)


class Background:
    def __init__(self):
        self.loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self._thread.start()

    def start(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self.loop)

    def run(self, coroutine):
        return self.start(coroutine).result(TIMEOUT_WALL_S)

    def close(self):
        self.run(self.loop.shutdown_default_executor())
        self.loop.call_soon_threadsafe(self.loop.stop)
        self._thread.join()
        self.loop.close()

    @contextmanager
    def serving(self, setup, advertise_host=None, **options):
        endpoint = Endpoint(LOOPBACK, free_port(), advertise_host)
        stop, ready = asyncio.Event(), threading.Event()
        server = self.start(serve(setup, endpoint, stop=stop, on_ready=ready.set, **options))
        try:
            wait_until(lambda: ready.is_set() or server.done())
            yield endpoint.port
        finally:
            self.loop.call_soon_threadsafe(stop.set)
            server.result(TIMEOUT_WALL_S)


def item(tag, value, attribute=ua.AttributeIds.Value, index_range=None):
    if not isinstance(value, ua.DataValue):
        value = ua.DataValue(ua.Variant(value))
    node = node_id(tag) if isinstance(tag, str) else tag
    return ua.WriteValue(node, attribute, index_range, value)


class Peer:
    """One connected client. Statuses come back by name."""

    def __init__(self, background, port):
        self.run = background.run
        self.client = Client(
            f"opc.tcp://{LOOPBACK}:{port}", TIMEOUT_WALL_S, watchdog_intervall=TIMEOUT_WALL_S
        )
        self.client.session_timeout = 60_000

    def __enter__(self):
        self.run(self.client.connect())
        return self

    def __exit__(self, *_):
        self.run(self.client.disconnect())

    def node(self, tag):
        return self.client.get_node(node_id(tag))

    def read(self, *tags):
        items = [ua.ReadValueId(node_id(tag), ua.AttributeIds.Value) for tag in tags]
        return self.run(self.client.uaclient.read(ua.ReadParameters(0, BOTH_STAMPS, items)))

    def values(self, *tags):
        return [value.Value.Value for value in self.read(*tags)]

    def value(self, tag):
        return self.values(tag)[0]

    def status(self, tag):
        return self.read(tag)[0].StatusCode.name

    def send(self, *items):
        results = self.run(self.client.uaclient.write(ua.WriteParameters(list(items))))
        return [status.name for status in results]

    def write(self, values):
        return self.send(*(item(tag, value) for tag, value in values.items()))

    def call(self, method, *arguments):
        request = ua.CallMethodRequest(
            node_id("Sim"), node_id(method), [*map(ua.Variant, arguments)]
        )
        return self.run(self.client.uaclient.call([request]))[0].StatusCode.name

    def do(self, method, *arguments):
        assert self.call(method, *arguments) == "Good"

    def watch(self, tag, deadband=None):
        """A list that fills with the tag's notifications, the first of them already in it."""
        inbox = _Inbox()
        subscription = self.run(self.client.create_subscription(10, inbox))
        if deadband:
            size, kind = deadband
            self.run(subscription.deadband_monitor(self.node(tag), size, kind.value, 100))
        else:
            self.run(
                subscription.subscribe_data_change(
                    self.node(tag), queuesize=100, sampling_interval=0
                )
            )
        wait_until(lambda: inbox.received)
        return inbox.received


class _Inbox:
    def __init__(self):
        self.received = []

    def datachange_notification(self, node, value, data):
        status = data.monitored_item.Value.StatusCode
        self.received.append(value if status.is_good() else status.name)

    def status_change_notification(self, status):
        pass


class Forwarder:
    """A mapped port, whose connections can be cut."""

    def __init__(self, background, target):
        self._background, self._target, self._writers = background, target, []

    def __enter__(self):
        self._server = self._background.run(asyncio.start_server(self._join, LOOPBACK, 0))
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    def __exit__(self, *_):
        self.cut()

    def cut(self):
        self._background.run(self._close())

    async def _close(self):
        self._server.close()
        for writer in self._writers:
            writer.close()
        await asyncio.sleep(0.01)

    async def _join(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection(LOOPBACK, self._target)
        self._writers += [writer, far_writer]
        copies = (self._copy(reader, far_writer), self._copy(far_reader, writer))
        await asyncio.gather(*copies, return_exceptions=True)

    @staticmethod
    async def _copy(reader, writer):
        while data := await reader.read(65536):
            writer.write(data)
        writer.close()
