"""What a loop is made of and never changes: its configuration, signals and designs."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from controller_service.config import (
    LoopConfig,
    TagMap,
    emulator_tags,
)
from controller_service.law import LoadedDesign
from reactor_core.signals import Signal


@dataclass(frozen=True)
class LoopSetup:
    config: LoopConfig
    folder: Path
    measurements: Mapping[str, Signal]
    outputs: Mapping[str, Signal]
    setpoints: Mapping[str, Signal]
    """With the accepted range, and the starting value as nominal."""
    designs: Mapping[str, LoadedDesign]
    withheld: tuple[str, ...] = ()
    """Study designs, which a live loop refuses."""
    check_setpoints: bool = True
    rig_loops: tuple[LoopConfig, ...] = ()
    """All of the rig's, among which its designs are shared out."""

    @property
    def fallback(self) -> str | None:
        """A replay loads only the designs of its recording, and may be without it."""
        return self.config.fallback if self.config.fallback in self.designs else None

    @property
    def tags(self) -> TagMap:
        return self.config.tags or emulator_tags(self.measurements, self.outputs)


def study_refusal(name: str) -> str:
    return f"{name!r} is a study design, known to fail; only scenarios may run it"
