"""A stock asyncua server in a PLC's role: REAL and INT tags, no heartbeat and no clock."""

import asyncio
import contextlib
import threading
from datetime import UTC, datetime
from unittest import mock

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.server import uaprocessor
from asyncua.ua.ua_binary import struct_from_binary, struct_to_binary

from tests.support.services import free_port

SCAN_WALL_S = 0.02
_TAGS = {
    "flow": ("Dosing.Flow", ua.VariantType.Float),
    "pressure": (1002, ua.VariantType.Int16),
    "valve": ("Dosing.Valve", ua.VariantType.Int16),
    "spare": ('"DB1"."Spare;A=B"', ua.VariantType.Float),
}


def _decode_values_only(kind, body):
    """asyncua decodes an absent status as Good, so only the length shows that one was sent."""
    before = len(body)
    decoded = struct_from_binary(kind, body)
    if kind is ua.WriteParameters:
        bare = [
            ua.WriteValue(w.NodeId, w.AttributeId, Value=ua.DataValue(w.Value.Value, None))
            for w in decoded.NodesToWrite
        ]
        if before - len(body) != len(struct_to_binary(ua.WriteParameters(bare))):
            raise ServiceError(ua.StatusCodes.BadWriteNotSupported)
    return decoded


class Plc:
    """A valve that passes 0.6 L/min per %. Tests change the attributes; each scan follows them."""

    def __init__(self):
        self.url = f"opc.tcp://127.0.0.1:{free_port()}"
        self.flow, self.raw_pressure = 15.0, 12000
        self.bad, self.frozen = set(), set()
        self._loop = asyncio.new_event_loop()

    @contextlib.contextmanager
    def running(self):
        thread = threading.Thread(target=self._loop.run_forever)
        thread.start()
        try:
            with mock.patch.object(uaprocessor, "struct_from_binary", _decode_values_only):
                self._await(self._start())
                try:
                    yield self
                finally:
                    self._await(self._stop())
        finally:
            self._loop.call_soon_threadsafe(self._loop.stop)
            thread.join()
            self._loop.close()

    def reset(self):
        self.flow, self.raw_pressure = 15.0, 12000
        self.bad, self.frozen = set(), set()
        self._await(self._publish("valve", 5000))
        self.scan()

    def scan(self):
        self._await(self._scan())

    def raw(self, name):
        return self._await(self._nodes[name].read_value())

    def _await(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(60)

    async def _start(self):
        server = self._server = Server()
        await server.init()
        server.set_endpoint(self.url)
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        await server.register_namespace("urn:example:something-else")
        index = await server.register_namespace("urn:example:plc")
        self._nodes = {
            name: await server.nodes.objects.add_variable(ua.NodeId(id_, index), name, 0, kind)
            for name, (id_, kind) in _TAGS.items()
        }
        await self._nodes["valve"].set_writable()
        await self._nodes["spare"].set_writable()
        await server.start()
        self._scans = asyncio.create_task(self._scan_for_ever())

    async def _stop(self):
        self._scans.cancel()
        await self._server.stop()

    async def _scan_for_ever(self):
        while True:
            await self._scan()
            await asyncio.sleep(SCAN_WALL_S)

    async def _scan(self):
        opening = await self._nodes["valve"].read_value() / 200
        self.flow += (0.6 * opening - self.flow) * SCAN_WALL_S / 0.5
        for name, value in (("flow", self.flow), ("pressure", self.raw_pressure)):
            if name not in self.frozen:
                await self._publish(name, value)

    async def _publish(self, name, value):
        status = ua.StatusCodes.BadSensorFailure if name in self.bad else ua.StatusCodes.Good
        variant = ua.Variant(value, _TAGS[name][1])
        content = ua.DataValue(variant, ua.StatusCode(status), SourceTimestamp=datetime.now(UTC))
        await self._server.write_attribute_value(self._nodes[name].nodeid, content)
