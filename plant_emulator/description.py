"""What an emulator tells its clients about the plant, so that they need none of its files."""

from typing import Self

from plant_emulator.config import PlantSetup, Trip
from plant_emulator.process.faults import ACTUATOR_FAULTS, SENSOR_FAULTS, keys_of
from reactor_core.files import Schema
from reactor_core.signals import Signal


class PlantDescription(Schema):
    rig: str | None
    """Its folder, on the emulator's machine."""
    model: str
    measurements: tuple[Signal, ...]
    inputs: tuple[Signal, ...]
    parameters: tuple[Signal, ...]
    states: tuple[Signal, ...]
    profiles: tuple[Signal, ...]
    trips: tuple[Trip, ...]
    sensor_faults: dict[str, dict[str, bool | None]]
    """The keys that each kind takes. One with a default is a switch, and the rest are numbers."""
    actuator_faults: dict[str, dict[str, bool | None]]

    @classmethod
    def of(cls, setup: PlantSetup) -> Self:
        plant = setup.plant
        # A folder's name need not be UTF-8.
        rig = setup.folder and bytes(setup.folder.resolve()).decode(errors="replace")
        return cls(
            rig=rig,
            model=setup.config.model,
            measurements=plant.measurements,
            inputs=plant.inputs,
            parameters=plant.parameter_signals(),
            states=plant.states,
            profiles=plant.profiles,
            trips=setup.config.trips,
            sensor_faults={kind: keys_of(kind, of_sensor=True) for kind in SENSOR_FAULTS},
            actuator_faults={kind: keys_of(kind, of_sensor=False) for kind in ACTUATOR_FAULTS},
        )
