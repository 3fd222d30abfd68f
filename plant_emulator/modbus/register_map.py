"""Where a plant's signals are among the registers, and the process as words."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from plant_emulator.service import LiveProcess
from reactor_core.errors import BadInputError
from reactor_core.numerics.single import Single, snapped
from reactor_core.opcua import plant_tags as ids
from reactor_core.plant import Plant
from reactor_core.registers import LARGEST_FLOAT32, TABLE_SIZE, Register, Table
from reactor_core.signals import Signal

FULL_SCALE = 27648
BAD_WORD = 32767
MAX_MAPPED_SIGNALS = 250
"""Of each kind. The floats of more measurements would run into those of the set-points."""

COUNTER = "Status.Counter"
STATUS_BITS = "Status.Bits"


class MapEntry(NamedTuple):
    name: str
    """That of the OPC UA tag with the same content, if there is one."""
    register: Register
    description: str
    signal: Signal | None = None

    def encode(self, value: float | None) -> list[int]:
        """A scaled word stops at the ends of its range, as a transmitter does."""
        is_float, signal = self.register.type == "float32", self.signal
        if value is None or not abs(value) <= LARGEST_FLOAT32:
            value = math.nan if is_float else BAD_WORD
        elif signal and not is_float:
            value = (signal.clip(value) - signal.low) / signal.span * FULL_SCALE
        return self.register.encode(value)

    def decode(self, words: Sequence[int]) -> float:
        assert self.signal is not None
        number, low, high = self.register.decode(words), self.signal.low, self.signal.high
        if self.register.type == "float32":
            return snapped(Single.of(number), low, high)
        share = number / FULL_SCALE
        return (1 - share) * low + share * high  # exact at both ends


def register_map(plant: Plant) -> list[MapEntry]:
    if max(len(plant.measurements), len(plant.inputs)) > MAX_MAPPED_SIGNALS:
        raise BadInputError(
            f"the Modbus map has room for {MAX_MAPPED_SIGNALS} measurements, and as many inputs"
        )
    entries = [
        MapEntry(COUNTER, Register("input", 0, "uint16"), "Rises while plant time moves; wraps"),
        MapEntry(
            STATUS_BITS, Register("input", 1, "uint16"), "0 running, 1 trip, 2 watchdog tripped"
        ),
        *_block("input", 2, 1000, ids.measurement, plant.measurements),
        *_block("input", 500, 1500, ids.setpoint, plant.measurements),
        *_block("holding", 0, 1000, ids.command, plant.inputs),
    ]
    return sorted(entries, key=lambda e: (e.register.table != "input", e.register.start))


def _block(
    table: Table,
    words_start: int,
    floats_start: int,
    named: Callable[[str], str],
    signals: Iterable[Signal],
) -> Iterator[MapEntry]:
    for i, signal in enumerate(signals):
        name = named(signal.name)
        scaled = f"{signal.description or signal.name}; 0 to {FULL_SCALE} over its range"
        yield MapEntry(name, Register(table, words_start + i, "uint16"), scaled, signal)
        yield MapEntry(
            name, Register(table, floats_start + 2 * i, "float32"), signal.description, signal
        )


class PlantRegisters:
    def __init__(self, live: LiveProcess) -> None:
        self._live = live
        self._entries = {
            (entry.register.table, address): entry
            for entry in register_map(live.process.plant)
            for address in entry.register.span
        }
        self._values: dict[str, float | None] = {}
        self._instant: tuple[str, float] | None = None
        self._counter = 0

    async def refresh(self) -> None:
        """Take every value from one instant of the process."""
        live, process = self._live, self._live.process
        before, self._instant = self._instant, (live.run_id, process.time_s)
        self._counter = (self._counter + (self._instant != before)) % TABLE_SIZE
        bits = (not live.paused, process.trip_reason is not None, process.watchdog.tripped)
        self._values = {
            COUNTER: self._counter,
            STATUS_BITS: sum(is_set << bit for bit, is_set in enumerate(bits)),
            **{ids.measurement(name): each.value for name, each in process.readings().items()},
            **{ids.setpoint(name): value for name, value in live.setpoints.items()},
            **{ids.command(name): value for name, value in process.commands.items()},
        }

    def has(self, table: Table, start: int, count: int) -> bool:
        return all((table, address) in self._entries for address in range(start, start + count))

    def read(self, table: Table, start: int, count: int) -> list[int]:
        words = []
        for address in range(start, start + count):
            entry = self._entries[table, address]
            words.append(entry.encode(self._values[entry.name])[address - entry.register.start])
        return words

    def inputs(self, start: int, words: Sequence[int]) -> dict[str, float]:
        """What a write to the holding registers asks for."""
        inputs = {}
        for entry in {self._entries["holding", start + i] for i in range(len(words))}:
            assert entry.signal is not None
            first, end = entry.register.span.start - start, entry.register.span.stop - start
            if first < 0 or end > len(words):
                raise BadInputError(f"it has only half of the float of {entry.signal.name}")
            inputs[entry.signal.name] = entry.decode(words[first:end])
        return inputs
