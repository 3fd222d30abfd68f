"""An emulator for the length of a `with` block, for users' own tests and scripts."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from plant_emulator.config import load_plant
from plant_emulator.opcua.catalog import plant_catalog
from plant_emulator.process.faults import Fault
from plant_emulator.service import check_speed
from reactor_core.errors import require_known
from reactor_core.files import parse
from reactor_core.opcua import plant_tags as ids
from reactor_core.plant import Plant
from reactorloop.emulator.blocking import entered
from reactorloop.emulator.private import private_emulator
from reactorloop.emulator.remote import Call, ask
from reactorloop.rigs import DEFAULT_RIG, find_rig


class Emulator:
    """A running emulator. Give `url` to the controller under test.

    Each method is an OPC UA session of its own, so none holds the inputs or can time out unused.
    """

    def __init__(self, url: str, plant: Plant) -> None:
        self.url = url
        self._plant = plant
        self._catalog = plant_catalog(plant)

    def read(self, tag: str) -> Any:
        """The value of a tag such as `Sim.States.cB`; None if its status is Bad."""
        require_known("tag", [tag], [known.id for known in self._catalog.tags])
        return ask(self.url, lambda remote: remote.values(tag))[0]

    def write(self, tag: str, value: float) -> None:
        require_known("writable tag", [tag], [t.id for t in self._catalog.tags if t.writable])
        ask(self.url, lambda remote: remote.write({tag: value}))

    def call(self, method: str, *arguments: float | str) -> str | None:
        """Call a method such as `Sim.Step`. Returns its result, if it has one."""
        require_known("method", [method], [known.id for known in self._catalog.methods])
        results = ask(self.url, lambda remote: remote.call(Call(method, arguments)))
        return results[0] if results else None

    def inject(self, signal: str, kind: str, **keys: float) -> None:
        """Add a fault, with the keys that it has in a scenario."""
        fault = parse(Fault, {"signal": signal, "kind": kind, **keys})
        fault.check_against(self._plant)
        self.call(ids.INJECT_FAULT, fault.model_dump_json(exclude_none=True))


@contextlib.contextmanager
def start_emulator(
    rig: str | Path = DEFAULT_RIG, *, speed: float | None = None, paused: bool = False
) -> Iterator[Emulator]:
    """Run a rig's emulator in a process of its own, on a free loopback port."""
    folder = find_rig(rig)
    setup = load_plant(folder)
    if speed is not None:
        check_speed(speed)
    config = setup.config.model_copy(update={"speed": speed or setup.config.speed})
    with entered(private_emulator(config, folder)) as private:
        emulator = Emulator(private.url, setup.plant)
        if not paused:
            emulator.call(ids.RESUME)
        yield emulator
