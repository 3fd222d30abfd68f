"""A flag in shared memory, raised while a loop steps. It outlives the control process."""

import mmap
import os
import tempfile


class StepMark:
    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self._memory = mmap.mmap(descriptor, 1)

    @classmethod
    def create(cls) -> "StepMark":
        if hasattr(os, "memfd_create"):
            descriptor = os.memfd_create("step-mark")
        else:
            with tempfile.TemporaryFile() as file:
                descriptor = os.dup(file.fileno())
        os.write(descriptor, b"\0")
        return cls(descriptor)

    @property
    def is_raised(self) -> bool:
        return bool(self._memory[0])

    def set(self, is_raised: bool) -> None:
        self._memory[0] = is_raised

    def close(self) -> None:
        self._memory.close()
        os.close(self.descriptor)
