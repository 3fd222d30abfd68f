"""Stands between the controller and its plant: delays, holds and cuts traffic, and takes notes."""

import asyncio
import contextlib
import itertools
import time
from dataclasses import dataclass

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import nodeid_from_binary, struct_from_binary

_HEADER = 8
_REQUEST_ID, _BODY = slice(20, 24), slice(24, None)  # of an unencrypted message
_WRITE_REQUEST = ua.ObjectIds.WriteRequest_Encoding_DefaultBinary
_WRITE_RESPONSE = ua.ObjectIds.WriteResponse_Encoding_DefaultBinary
_READ_RESPONSE = ua.ObjectIds.ReadResponse_Encoding_DefaultBinary


@dataclass
class Write:
    connection: int
    sent_at: float
    inputs: list[float]
    heartbeat_s: float
    accepted_at: float | None = None


def _kind(frame):
    is_message = frame.startswith(b"MSGF")
    return nodeid_from_binary(Buffer(frame[_BODY])).Identifier if is_message else None


class Proxy:
    def __init__(self, plant_port):
        self.writes = []
        self.reads_answered_at = []
        self.delay_wall_s = 0.0
        self._plant_port = plant_port
        self._flows = {"requests": asyncio.Event(), "answers": asyncio.Event()}
        self._connections = itertools.count()
        self._transports = set()
        self._unanswered = {}
        self.restore()

    def hold(self, direction):
        """Of `requests`, `answers`, or the requests from the next of the `writes` on."""
        if direction == "writes":
            self._holds_next_write = True
        else:
            self._flows[direction].clear()

    def cut(self):
        self._is_cut = True
        for transport in self._transports:
            transport.abort()

    def restore(self):
        """What was held is delivered now, even if its sender has long hung up."""
        self.delay_wall_s, self._is_cut, self._holds_next_write = 0.0, False, False
        for flow in self._flows.values():
            flow.set()

    async def serve(self, from_controller, to_controller):
        connection = next(self._connections)
        with contextlib.ExitStack() as ends, contextlib.suppress(OSError, asyncio.CancelledError):
            self._adopt(ends, to_controller)
            if not self._is_cut:
                from_plant, to_plant = await asyncio.open_connection("127.0.0.1", self._plant_port)
                self._adopt(ends, to_plant)
                await asyncio.gather(
                    self._carry(connection, "requests", from_controller, to_plant),
                    self._carry(connection, "answers", from_plant, to_controller),
                )

    def _adopt(self, ends, writer):
        self._transports.add(writer.transport)
        ends.callback(self._transports.discard, writer.transport)
        ends.callback(writer.close)

    async def _carry(self, connection, direction, reader, writer):
        frames = asyncio.Queue()
        async with asyncio.TaskGroup() as group:
            group.create_task(self._deliver(direction, frames, writer))
            with contextlib.suppress(OSError, asyncio.IncompleteReadError):
                while header := await reader.readexactly(_HEADER):
                    size = int.from_bytes(header[4:], "little")
                    frame = header + await reader.readexactly(size - _HEADER)
                    self._note(connection, frame)
                    frames.put_nowait((time.monotonic() + self.delay_wall_s, frame))
            frames.put_nowait(None)

    async def _deliver(self, direction, frames, writer):
        while item := await frames.get():
            due_at, frame = item
            await asyncio.sleep(due_at - time.monotonic())
            await self._flows[direction].wait()
            if not writer.is_closing():
                writer.write(frame)
        with contextlib.suppress(OSError, RuntimeError):
            writer.write_eof()

    def _note(self, connection, frame):
        kind, key, now = _kind(frame), (connection, frame[_REQUEST_ID]), time.monotonic()
        if kind == _READ_RESPONSE:
            self.reads_answered_at.append(now)
        elif kind == _WRITE_REQUEST:
            request = struct_from_binary(ua.WriteRequest, Buffer(frame[_BODY]))
            *inputs, heartbeat_s = (w.Value.Value.Value for w in request.Parameters.NodesToWrite)
            self._unanswered[key] = Write(connection, now, inputs, heartbeat_s)
            self.writes.append(self._unanswered[key])
            if self._holds_next_write:
                self.hold("requests")
        elif kind == _WRITE_RESPONSE:
            write = self._unanswered.pop(key)
            statuses = struct_from_binary(ua.WriteResponse, Buffer(frame[_BODY])).Results
            if all(status.is_good() for status in statuses):
                write.accepted_at = now
