"""The actual mode: the requested one, unless something stands in its way."""

from collections.abc import Mapping
from enum import StrEnum, auto

from controller_service.config import RequestedMode

IN_LOCAL = "the PLC has taken the outputs for itself"
FATAL_STEP = "the law or an observer has twice hung or ended the control process"
"""A loop that starts with this reason for failsafe calls neither."""
LAW_FAILED = "the law failed"
OBSERVER_FAILED = "the observer failed"


def is_failure_of_law(reason: str) -> bool:
    """Only another try can show whether such a cause of failsafe has gone."""
    return reason.startswith((FATAL_STEP, LAW_FAILED, OBSERVER_FAILED))


class Mode(StrEnum):
    MANUAL = "manual"
    AUTO = "auto"
    HOLD = "hold"
    FAILSAFE = "failsafe"
    OFFLINE = "offline"
    TRACKING = "tracking"

    @property
    def code(self) -> int:
        """The number by which OPC UA clients know the mode."""
        return list(Mode).index(self)


class Obstacle(StrEnum):
    LATCHED_FAULT = auto()
    LOCAL_CONTROL = auto()
    BAD_MEASUREMENT = auto()


# The first row that applies decides: (obstacle, requests that it overrides, resulting mode).
# Without a plant there is no sample to decide on, and the mode is offline.
_PRECEDENCE = (
    (Obstacle.LATCHED_FAULT, ("manual", "auto"), Mode.FAILSAFE),
    (Obstacle.LOCAL_CONTROL, ("manual", "auto"), Mode.TRACKING),
    (Obstacle.BAD_MEASUREMENT, ("auto",), Mode.HOLD),
)
AS_REQUESTED = {"manual": Mode.MANUAL, "auto": Mode.AUTO}


def actual_mode(
    requested: RequestedMode, obstacles: Mapping[Obstacle, str | None]
) -> tuple[Mode, str | None]:
    """The mode and its reason, given a reason for each obstacle that is present."""
    for obstacle, overridden, mode in _PRECEDENCE:
        if (reason := obstacles.get(obstacle)) and requested in overridden:
            return mode, reason
    return AS_REQUESTED[requested], None
