"""A PID in a real `Loop`, with no plant."""

from pathlib import Path

import numpy as np

from controller_service.config import LoopConfig
from controller_service.design import Specification
from controller_service.designs.synthesis import synthesize
from controller_service.loop.commands import Command, initial_settings
from controller_service.loop.loop import Loop
from controller_service.loop.record import Scan
from controller_service.rig import set_up_loop
from reactor_core.signals import Quality, Reading

PERCENT = {"low": 0, "high": 100}


class Bench:
    """A loop at one sample a second, with the set-point 50. The test plays the process."""

    def __init__(
        self, outputs=None, rates=None, limits=(0, 100), listed=(), tracking_s=None, **loop
    ):
        self.outputs, self.time_s = outputs or {"u": 50.0}, 0.0
        gains = {"measurement": "y", "kp": 2, "ti_s": 10} | loop
        specification = Specification(
            law="pid",
            sample_time_s=1,
            setpoints={"y": (0, 100)},
            outputs=dict.fromkeys(self.outputs, limits),
            measurements=listed,
            synthesis={"loops": [gains], "tracking_s": tracking_s},
        )
        config = LoopConfig(
            name="bench",
            design="pid",
            measurements={"y": PERCENT, "load": PERCENT},
            outputs=dict.fromkeys(self.outputs, PERCENT),
            setpoints={"y": PERCENT | {"start": 50}},
            safe_outputs=dict.fromkeys(self.outputs, 0),
            output_rate_per_s=rates or {},
            hold_limit_s=10,
        )
        setup = set_up_loop(config, Path(), {"pid": synthesize(specification)})
        self.loop = Loop(setup, initial_settings(setup))

    def command(self, **parts):
        self.loop.command(Command(**parts))

    def run(self, samples=1, y=50.0, load=50.0):
        """The outputs, a row for each sample. None stands for a bad measurement."""
        rows = []
        for _ in range(samples):
            readings = {
                name: Reading(value, Quality.BAD if value is None else Quality.GOOD)
                for name, value in (("y", y), ("load", load))
            }
            self.record = self.loop.step(Scan(self.time_s, readings, self.outputs, self.outputs))
            self.outputs, self.time_s = self.record.outputs, self.time_s + 1
            rows.append(list(self.outputs.values()))
        return np.squeeze(rows)
