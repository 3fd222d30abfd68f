"""A `Loop` joined to a `Process`, stepped by a test."""

import functools
from dataclasses import replace

from controller_service.law import LoadedDesign
from controller_service.loop.commands import Command, initial_settings
from controller_service.loop.loop import Loop
from controller_service.loop.record import Scan
from controller_service.rig import load_loops
from plant_emulator.config import load_plant
from plant_emulator.process.process import Process
from reactorloop.rigs import find_rig


@functools.cache
def loop_setup(rig="vdv-isothermal"):
    return load_loops(find_rig(rig))[0]


def with_config(setup, **changes):
    return replace(setup, config=setup.config.model_copy(update=changes))


def with_law(setup, law_class, like="pi", name="own"):
    """The setup with one more design: the gains of `like`, run by another class."""
    law = setup.designs[like].law
    own = LoadedDesign(law_class(law.design, law.gains, law.model), {})
    return replace(setup, designs={**setup.designs, name: own})


class ClosedLoop:
    def __init__(self, setup=None, rig="vdv-isothermal", settings=None):
        setup = setup or loop_setup(rig)
        plant = load_plant(find_rig(rig))
        self.process = Process(replace(plant, config=plant.config.model_copy(update={"noise": {}})))
        self.loop = Loop(setup, settings or initial_settings(setup))

    def command(self, **parts):
        self.loop.command(Command(**parts))

    def step(self, **tampered):
        """One sample. Keywords replace parts of what the loop sees."""
        process = self.process
        scan = Scan(
            process.time_s,
            process.readings(),
            process.applied(),
            tampered.get("applied", process.commands),
            trip_reason=process.trip_reason,
            watchdog_tripped=process.watchdog.tripped,
        )
        record = self.loop.step(replace(scan, **tampered))
        if record.time_s is not None:
            process.write(record.outputs if record.drives_plant else {}, process.time_s, "loop")
        process.advance_to(process.time_s + self.loop.design.sample_time_s)
        return record

    def run(self, samples, **tampered):
        return [self.step(**tampered) for _ in range(samples)]
