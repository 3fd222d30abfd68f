"""What a PLC does to a loop, and what the loop must do about it."""

from dataclasses import dataclass, field, replace
from typing import Literal

from tests.interop.plc import Faults, Pulse

AUTO, EITHER = ("auto",), ("auto", "manual")


@dataclass(frozen=True)
class Kind:
    """All that it expects holds from when the loop has noticed the fault until the fault ends."""

    faults: Faults = field(default_factory=Faults)
    kills: Literal["server", "control", None] = None
    is_between_samples: bool = False
    """It strikes the loop with the long sample time, and is over before the next sample."""
    requests: tuple[str, ...] = EITHER
    """The modes that the operator may have asked for."""
    shows: tuple[str, ...] = ()
    """The actual modes that are true. With none, the loop must stay in control."""
    alarm: str | None = None
    latches: bool = False
    """The fault goes on until the loop is in failsafe, and the loop stays there."""
    is_blind: bool = False
    """The flow cannot be known."""
    feeds_watchdog: bool | None = True
    """None if either will do."""
    is_not_followed: bool = False
    aborts: str | None = None
    """It strikes during an autotune, which must give these words as its reason."""
    upsets: Literal["flow", "operator", None] = None
    """For an autotune: what happens that is no fault of the PLC."""

    @property
    def line(self):
        return "Rinse" if self.is_between_samples else "Dosing"

    @property
    def lasts(self):
        """Whether it goes on until the campaign ends it."""
        return not (self.is_between_samples or self.kills == "control" or self.upsets)


_UNSURE = {"requests": AUTO, "shows": ("hold", "failsafe"), "latches": True}
_TRIPPED = {"shows": ("failsafe",), "alarm": "plant_trip", "latches": True}
_AWAY = {"shows": ("offline",), "is_blind": True, "feeds_watchdog": None}
_REFUSED = {"shows": ("offline",), "alarm": "write_refused", "feeds_watchdog": False}
_UNHEEDED = {"alarm": "valve_not_following", "is_not_followed": True}

KINDS = {
    "watchdog-flag": Kind(Faults(watchdog_flag=True), requests=("manual",), alarm="watchdog_trip"),
    "trip": Kind(Faults(trip=True), **_TRIPPED),
    "trip-without-read-back": Kind(Faults(trip=True, bad_read_back=True), **_TRIPPED),
    "trip-between-samples": Kind(
        Faults(trip=True),
        is_between_samples=True,
        requests=("manual",),
        feeds_watchdog=None,
        **_TRIPPED,
    ),
    "bad-flag": Kind(Faults(bad_trip_flag=True), alarm="flag_bad", **_UNSURE),
    "bad-read-back": Kind(Faults(bad_read_back=True)),
    "bad-sensor": Kind(Faults(bad_flow=True), alarm="flow_bad", is_blind=True, **_UNSURE),
    "frozen-sensor": Kind(Faults(frozen_flow=True), alarm="flow_bad", is_blind=True, **_UNSURE),
    "frozen-sensor-slow-replies": Kind(
        Faults(frozen_flow=True, slow=Pulse(0.15, 2.5)),
        requests=AUTO,
        shows=("hold", "failsafe", "offline"),
        latches=True,
        is_blind=True,
        feeds_watchdog=None,
    ),
    "sensor-seldom-bad": Kind(
        Faults(bad_flow=Pulse(0.1, 0.55)), requests=AUTO, shows=("auto", "hold")
    ),
    "sensor-mostly-bad": Kind(
        Faults(bad_flow=Pulse(0.45, 0.55)),
        requests=AUTO,
        shows=("auto", "hold", "failsafe"),
        latches=True,
    ),
    "refused-heartbeat": Kind(Faults(refused_heartbeat=True), **_REFUSED),
    "refused-valve": Kind(Faults(refused_valve=True), **_REFUSED),
    "ignored-valve": Kind(Faults(ignored_valve=True), **_UNHEEDED),
    "stuck-valve": Kind(Faults(stuck_valve=True), **_UNHEEDED),
    "local": Kind(Faults(local=True), shows=("tracking",)),
    "slow-replies": Kind(Faults(slow=True), **_AWAY),
    "cut-connections": Kind(Faults(cut=True), **_AWAY),
    "restart-plc": Kind(kills="server", **_AWAY),
    "kill-control": Kind(kills="control", shows=("offline", *EITHER), feeds_watchdog=None),
}


def _in_autotune(kind, aborts):
    return replace(kind, requests=("manual",), shows=kind.shows or ("manual",), aborts=aborts)


KINDS |= {
    "autotune-bad-sensor": _in_autotune(Kind(Faults(bad_flow=True), alarm="flow_bad"), "is bad"),
    "autotune-band": _in_autotune(Kind(upsets="flow", feeds_watchdog=None), "left its band"),
    "autotune-operator": _in_autotune(Kind(upsets="operator", feeds_watchdog=None), "an operator"),
    "autotune-trip": _in_autotune(KINDS["trip"], "tripped"),
    "autotune-local": _in_autotune(KINDS["local"], "the PLC has taken"),
    "autotune-cut": _in_autotune(KINDS["cut-connections"], "offline"),
    "autotune-kill-control": _in_autotune(KINDS["kill-control"], "control process"),
}
