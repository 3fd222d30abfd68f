"""Modbus TCP frames on an asyncio stream.

pymodbus encodes and decodes every message, but we keep the connections. Its server does not say
which one a write came from, and bounds neither their number nor their queues. Its client sends a
request again by itself, and notices a closed connection only when the time-out ends.
"""

import asyncio
import struct
from typing import NamedTuple

from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU, ModbusPDU

_HEADER = struct.Struct(">HHHB")
_LONGEST_MESSAGE = 253
_FRAMER = FramerSocket(DecodePDU(is_server=False))


class NotModbusError(Exception):
    """Nothing marks where the next frame begins, so the connection is of no more use."""


class ModbusFrame(NamedTuple):
    transaction: int
    unit: int
    message: bytes
    """The function code, and its data."""


async def read_frame(reader: asyncio.StreamReader) -> ModbusFrame:
    transaction, protocol, length, unit = _HEADER.unpack(await reader.readexactly(_HEADER.size))
    if protocol != 0 or not 1 <= length - 1 <= _LONGEST_MESSAGE:
        raise NotModbusError("what it sends is not Modbus TCP")
    return ModbusFrame(transaction, unit, await reader.readexactly(length - 1))


def framed(message: ModbusPDU, transaction: int, unit: int) -> bytes:
    message.transaction_id, message.dev_id = transaction, unit
    return _FRAMER.buildFrame(message)
