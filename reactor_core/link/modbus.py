"""The link over Modbus TCP: one connection, one request at a time, neighbours in one request."""

import asyncio
import contextlib
import socket
import struct
from collections.abc import AsyncIterator, Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from urllib.parse import urlsplit

from pymodbus.exceptions import ModbusException
from pymodbus.pdu import DecodePDU, ModbusPDU, bit_message, register_message

from reactor_core.errors import LinkError
from reactor_core.link import Address, Demands, RawValue, misfit
from reactor_core.modbus import NotModbusError, framed, read_frame
from reactor_core.registers import BIT_TABLES, WRITABLE_TABLES, Register
from reactor_core.signals import Quality
from reactor_core.system.network import CONNECT_TIMEOUT_WALL_S

_MOST_READ = 125
_MOST_WRITTEN = 123
_READS: dict[str, Callable[..., ModbusPDU]] = {
    "input": register_message.ReadInputRegistersRequest,
    "holding": register_message.ReadHoldingRegistersRequest,
    "coil": bit_message.ReadCoilsRequest,
    "discrete": bit_message.ReadDiscreteInputsRequest,
}
_EXCEPTIONS = {
    1: "illegal function",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    6: "device busy",
    10: "the gateway has no path to the unit",
    11: "the unit does not answer the gateway",
}
_NO_SUCH_REGISTER = (1, 2, 3)
_NO_SUCH_UNIT = (10, 11)
_DECODER = DecodePDU(is_server=False)
_LOST = "the connection was lost"


@contextlib.asynccontextmanager
async def open_link(url: str, timeout_wall_s: float) -> AsyncIterator["ModbusLink"]:
    place = urlsplit(url)
    with _link_errors(f"no connection to {url}", "it does not answer"):
        async with asyncio.timeout(CONNECT_TIMEOUT_WALL_S):
            reader, writer = await asyncio.open_connection(place.hostname, place.port)
    # Closing then discards what is unsent. A write that timed out must not arrive minutes later.
    no_linger = struct.pack("ii", 1, 0)
    try:
        with _link_errors(_LOST, ""):
            writer.get_extra_info("socket").setsockopt(
                socket.SOL_SOCKET, socket.SO_LINGER, no_linger
            )
        yield ModbusLink(reader, writer, timeout_wall_s)
    finally:
        writer.transport.abort()


@dataclass
class _Block:
    """Tags whose registers have no gap between them. A gap may not exist, or not be ours."""

    unit: int
    table: str
    span: range
    addresses: list[Address]

    def singly(self) -> list["_Block"]:
        return [_block_of(address) for address in self.addresses]


class ModbusLink:
    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, timeout_wall_s: float
    ) -> None:
        self._reader, self._writer = reader, writer
        self._timeout_wall_s = timeout_wall_s
        self._in_flight = asyncio.Lock()
        self._transaction = 0
        self._wrapping: set[Address] = set()
        self._plan_read = lru_cache(maxsize=128)(lambda addresses: _blocks(addresses, _MOST_READ))

    async def inspect(self, reads: Collection[Address], writes: Demands) -> dict[Address, str]:
        problems = {}
        _, failed = await self._read(_blocks({*reads, *writes}, _MOST_READ))
        for address, code in failed.items():
            if code in _NO_SUCH_UNIT:
                problems[address] = f"the server has no unit {address.namespace}: {_named(code)}"
            elif code in _NO_SUCH_REGISTER:
                problems[address] = f"the server has no register {address}: {_named(code)}"
        for address, demand in writes.items():
            register = _register(address)
            if register.table not in WRITABLE_TABLES or register.bit is not None:
                problems[address] = f"the tag {address} cannot be used: it is read-only"
            elif demand is None:
                self._wrapping.add(address)
            elif not all(map(register.holds, demand)):
                reason = misfit(register.type, demand, register.holds)
                problems[address] = f"the tag {address} cannot be used: {reason}"
        return problems

    async def unit(self, address: Address) -> str | None:
        return None

    async def read(self, addresses: tuple[Address, ...]) -> dict[Address, RawValue]:
        values, failed = await self._read(self._plan_read(addresses))
        bad = {address: RawValue(None, Quality.BAD, _named(c)) for address, c in failed.items()}
        return {address: RawValue(value) for address, value in values.items()} | bad

    def read_requests(self, addresses: tuple[Address, ...]) -> int:
        return len(self._plan_read(addresses))

    async def write(self, values: Mapping[Address, float]) -> dict[Address, str]:
        order = {address: place for place, address in enumerate(values)}
        blocks = _blocks(values, _MOST_WRITTEN)
        blocks.sort(key=lambda block: max(order[address] for address in block.addresses))
        refused: dict[Address, str] = {}
        while blocks:
            block = blocks.pop(0)
            words = [word for a in block.addresses for word in self._words(a, values[a])]
            answer = await self._ask(block.unit, _write_request(block, words))
            if _has_several_suspects(block, answer):
                blocks[:0] = sorted(block.singly(), key=lambda each: order[each.addresses[0]])
            elif answer.isError():
                refused |= dict.fromkeys(block.addresses, _named(answer.exception_code))
            elif answer.address != block.span.start:
                raise LinkError(f"{_LOST}: it confirms a write to another register")
        return refused

    async def call(self, owner: Address, method: Address) -> str | None:
        return "Modbus has no methods"

    def _words(self, address: Address, raw: float) -> list[int]:
        register = _register(address)
        if address in self._wrapping and register.type != "float32":
            raw = round(raw) % (register.limits[1] + 1)
        return register.encode(raw)

    async def _read(self, plan: list[_Block]) -> tuple[dict[Address, float], dict[Address, int]]:
        """The values, and the exception codes of the tags that have none."""
        values: dict[Address, float] = {}
        failed: dict[Address, int] = {}
        blocks = list(plan)
        while blocks:
            block = blocks.pop(0)
            start, count = block.span.start, len(block.span)
            answer = await self._ask(block.unit, _READS[block.table](address=start, count=count))
            if _has_several_suspects(block, answer):
                blocks[:0] = block.singly()
            elif answer.isError():
                failed |= dict.fromkeys(block.addresses, answer.exception_code)
            else:
                words = answer.bits[:count] if block.table in BIT_TABLES else answer.registers
                if len(words) != count:
                    raise LinkError(f"{_LOST}: it answers with {len(words)} values for {count}")
                for address in block.addresses:
                    register = _register(address)
                    values[address] = register.decode([words[n - start] for n in register.span])
        return values, failed

    async def _ask(self, unit: int, request: ModbusPDU) -> ModbusPDU:
        async with self._in_flight:
            self._transaction = self._transaction % 0xFFFF + 1
            with _link_errors(_LOST, f"no answer within {self._timeout_wall_s:g} s"):
                self._writer.write(framed(request, self._transaction, unit))
                async with asyncio.timeout(self._timeout_wall_s):
                    frame = await read_frame(self._reader)
                asked = (self._transaction, unit, request.function_code)
                if (frame.transaction, frame.unit, frame.message[0] & 0x7F) != asked:
                    raise NotModbusError("it answers another request than ours")
                return _DECODER.decode(frame.message)


def _register(address: Address) -> Register:
    assert address.register is not None
    return address.register


def _block_of(address: Address) -> _Block:
    register = _register(address)
    return _Block(int(address.namespace), register.table, register.span, [address])


def _blocks(addresses: Iterable[Address], longest: int) -> list[_Block]:
    blocks: list[_Block] = []
    singles = map(_block_of, dict.fromkeys(addresses))
    for block in sorted(singles, key=lambda each: (each.unit, each.table, each.span.start)):
        last = blocks[-1] if blocks else None
        if (
            last
            and (last.unit, last.table) == (block.unit, block.table)
            and block.span.start <= last.span.stop
            and block.span.stop - last.span.start <= longest
        ):
            last.span = range(last.span.start, max(last.span.stop, block.span.stop))
            last.addresses += block.addresses
        else:
            blocks.append(block)
    return blocks


def _has_several_suspects(block: _Block, answer: ModbusPDU) -> bool:
    """An exception does not say which register it is about, and one must not fail the others."""
    is_about_a_register = answer.isError() and answer.exception_code not in _NO_SUCH_UNIT
    return is_about_a_register and len(block.addresses) > 1


def _write_request(block: _Block, words: list[int]) -> ModbusPDU:
    start, bits = block.span.start, list(map(bool, words))
    if block.table == "holding":
        return register_message.WriteMultipleRegistersRequest(address=start, registers=words)
    if len(bits) == 1:
        return bit_message.WriteSingleCoilRequest(address=start, bits=bits)
    return bit_message.WriteMultipleCoilsRequest(address=start, bits=bits)


def _named(code: int) -> str:
    return f"exception {code}" + (f", {_EXCEPTIONS[code]}" if code in _EXCEPTIONS else "")


@contextlib.contextmanager
def _link_errors(what: str, timed_out: str) -> Iterator[None]:
    try:
        yield
    except TimeoutError:
        raise LinkError(f"{what}: {timed_out}") from None
    except ConnectionRefusedError:
        raise LinkError(f"{what}: nothing listens there") from None
    except (EOFError, ConnectionError):
        raise LinkError(f"{what}: it has hung up") from None
    except ModbusException:
        raise LinkError(f"{what}: its answer is malformed") from None
    except (OSError, UnicodeError, NotModbusError) as error:
        raise LinkError(f"{what}: {error}") from None
