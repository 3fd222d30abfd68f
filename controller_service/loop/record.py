"""What goes into one sample of a loop, and what comes out."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from controller_service.config import RequestedMode
from controller_service.law import PredictedCourses
from controller_service.loop.commands import Settings
from controller_service.loop.modes import Mode
from controller_service.loop.program import Position
from controller_service.loop.relay import RelayStatus
from controller_service.loop.setup import LoopSetup
from reactor_core.signals import NO_READING, Reading, Values


# Neither is frozen, and a record has no slots: both would slow every sample. Nothing changes them.
@dataclass(slots=True)
class Scan:
    """One consistent reading of the plant, not yet screened."""

    time_s: float
    readings: Mapping[str, Reading]
    applied: Values
    """The read-backs: the inputs that really act. One that could not be read is left out."""
    commanded: Values
    """What the outputs' own tags hold, likewise."""
    run_id: str = ""
    speed: float = 1.0
    trip_reason: str | None = None
    watchdog_tripped: bool = False
    is_remote: bool = True
    unreadable: tuple[str, ...] = ()
    """The keys of the status tags that could not be read. Their fields then have the defaults."""
    is_frozen: bool = False
    """The plant's clock or its counter stands still, so the read-backs may be old too."""


@dataclass
class Record:
    """One sample: the one format for the API, history, metrics and replay.

    Every number in it is finite. What is unknown is None, or left out.
    """

    time_s: float | None
    run_id: str | None
    mode: RequestedMode
    actual_mode: Mode
    reason: str | None
    design: str
    setpoints: Values
    """As far as their ramps have come, and before the reference filter."""
    measurements: Mapping[str, Reading]
    estimates: Values
    outputs: Values
    drives_plant: bool
    """Whether `outputs` are to be written. If not, they are what the plant applies by itself."""
    alarms: tuple[str, ...] = ()
    """The ids of the loop's alarms that are active."""
    applied: Values = field(default_factory=dict)
    """The read-backs of the outputs, as read before this sample's write."""
    is_sample: bool = True
    """False for news from between two samples, such as a trip. The law has then not stepped."""
    experiment: RelayStatus | None = None
    """The latest, which may be over."""
    prediction: PredictedCourses | None = None
    """What the law expected at this sample, if it says."""
    program: Position | None = None
    """None unless one is running or waiting."""
    filtered_setpoints: Values = field(default_factory=dict)
    """After the reference filter, while that is on."""

    @property
    def working_setpoints(self) -> Values:
        """What the law is to follow."""
        return {**self.setpoints, **self.filtered_setpoints}


def offline_record(
    setup: LoopSetup, settings: Settings, reason: str, alarms: tuple[str, ...] = ()
) -> Record:
    """A record that knows nothing of the plant."""
    return Record(
        time_s=None,
        run_id=None,
        mode=settings.mode,
        actual_mode=Mode.OFFLINE,
        reason=reason,
        design=settings.design,
        setpoints={},
        measurements=dict.fromkeys(setup.measurements, NO_READING),
        estimates={},
        outputs={},
        drives_plant=False,
        alarms=alarms,
    )
