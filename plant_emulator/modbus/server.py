"""A live process behind a Modbus TCP server, for any unit id."""

import asyncio
import math
import socket
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import cast

from pymodbus.constants import ExcCodes
from pymodbus.datastore import ModbusServerContext
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import DecodePDU, ExceptionResponse, ModbusPDU
from pymodbus.pdu.register_message import ReadWriteMultipleRegistersRequest

from plant_emulator.modbus.register_map import PlantRegisters
from plant_emulator.process.watchdog import WriteRefusedError
from plant_emulator.service import LiveProcess
from reactor_core.errors import BadInputError
from reactor_core.modbus import NotModbusError, framed, read_frame
from reactor_core.registers import Table

MAX_CONNECTIONS = 32

_TABLES: dict[int, Table] = {3: "holding", 4: "input", 6: "holding", 16: "holding", 23: "holding"}
"""By the functions that we serve."""
_FIXED_LENGTHS = {3: 5, 4: 5, 6: 5}
_DECODER = DecodePDU(is_server=True)


@asynccontextmanager
async def modbus_face(
    live: LiveProcess, bound: socket.socket, feeds_watchdog: bool
) -> AsyncIterator[None]:
    """Serve for the length of the block."""
    registers = PlantRegisters(live)
    live.viewers.append(registers.refresh)
    await live.show_present()
    masters: dict[_Master, asyncio.Task[None]] = {}
    turn = asyncio.Lock()

    def admit(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # A PLC that has lost its cable leaves connections behind, and must get in again.
        open_ones = [each for each in masters if not each.writer.is_closing()]
        if len(open_ones) >= MAX_CONNECTIONS:
            in_control = (live.process.watchdog.owner, live.last_write and live.last_write[0])
            others = (each for each in open_ones if each not in in_control)
            min(others, key=lambda each: each.served_at).writer.transport.abort()
        master = _Master(live, registers, feeds_watchdog, writer)
        masters[master] = asyncio.create_task(master.serve(reader, turn))
        masters[master].add_done_callback(lambda _: masters.pop(master))

    server = await asyncio.start_server(admit, sock=bound)
    try:
        yield
    finally:
        server.close()
        for master in masters:
            master.writer.transport.abort()
        await asyncio.gather(*masters.values())


@dataclass(eq=False)
class _Master:
    """One connection. To the process it is a writer, and to pymodbus's requests their datastore."""

    live: LiveProcess
    registers: PlantRegisters
    feeds_watchdog: bool
    writer: asyncio.StreamWriter
    served_at: float = -math.inf

    def __str__(self) -> str:
        host, port, *_ = self.writer.get_extra_info("peername") or ("?", "?")
        return f"a Modbus master at {host}:{port}"

    async def serve(self, reader: asyncio.StreamReader, turn: asyncio.Lock) -> None:
        try:
            with suppress(OSError, EOFError, NotModbusError):
                while True:
                    transaction, unit, message = await read_frame(reader)
                    async with turn:  # all masters together get one request in a turn of the loop
                        await asyncio.sleep(0)
                    self.served_at = time.monotonic()
                    self.writer.write(framed(await self._answer(message), transaction, unit))
                    await self.writer.drain()
        finally:
            self.live.process.watchdog.release(self)
            self.writer.transport.abort()  # `close` would wait for a master that does not read

    async def _answer(self, message: bytes) -> ModbusPDU:
        function = message[0]
        if function not in _TABLES:
            return ExceptionResponse(function, ExcCodes.ILLEGAL_FUNCTION)
        if len(message) != _FIXED_LENGTHS.get(function, len(message)):
            return ExceptionResponse(function, ExcCodes.ILLEGAL_VALUE)
        try:
            request = _DECODER.decode(message)
        except ModbusException:
            return ExceptionResponse(function, ExcCodes.ILLEGAL_VALUE)
        # pymodbus would write first, and find out afterwards that it cannot read.
        if isinstance(request, ReadWriteMultipleRegistersRequest) and not self.registers.has(
            "holding", request.read_address, request.read_count
        ):
            return ExceptionResponse(function, ExcCodes.ILLEGAL_ADDRESS)
        await self.live.show_present()
        return await request.datastore_update(cast(ModbusServerContext, self), 0)

    async def async_getValues(
        self, _unit: int, function: int, start: int, count: int
    ) -> list[int] | ExcCodes:
        if not self.registers.has(_TABLES[function], start, count):
            return ExcCodes.ILLEGAL_ADDRESS
        return self.registers.read(_TABLES[function], start, count)

    async def async_setValues(
        self, _unit: int, _function: int, start: int, words: Sequence[int]
    ) -> ExcCodes | None:
        if not self.registers.has("holding", start, len(words)):
            return ExcCodes.ILLEGAL_ADDRESS
        try:
            inputs = self.registers.inputs(start, words)
        except BadInputError as error:
            self.live.log_refusal(self, str(error))
            return ExcCodes.ILLEGAL_VALUE
        async with self.live.change():
            # Modbus does not say which sample a write answers, so it is taken to be this instant.
            heartbeat_s = self.live.process.time_s if self.feeds_watchdog else None
            try:
                self.live.write(self, inputs, {}, heartbeat_s)
            except (WriteRefusedError, BadInputError):
                return ExcCodes.ILLEGAL_VALUE
        return None
