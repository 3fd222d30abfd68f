"""A system clock that can be stepped, for our own child processes only."""

import struct
import subprocess
from pathlib import Path


class SteppedClock:
    def __init__(self, folder):
        self.offset_s = 0
        self._file, library = folder / "clock-offset", folder / "clock.so"
        self._file.write_bytes(bytes(8))
        source = Path(__file__).with_suffix(".c")
        subprocess.run(["cc", "-shared", "-fPIC", "-o", library, source], check=True)
        self.environment = {"LD_PRELOAD": library, "CHAOS_CLOCK_OFFSET": self._file}

    def step(self, by_s):
        self.offset_s += by_s
        with self._file.open("r+b") as file:  # in place, since the processes have it mapped
            file.write(struct.pack("q", self.offset_s))
