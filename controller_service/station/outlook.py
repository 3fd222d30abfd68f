"""What a request would come to just now, in an operator's words."""

from dataclasses import dataclass

from controller_service.config import RequestedMode
from controller_service.law import AnyLaw, SetpointCeiling
from controller_service.loop import alarms as ids
from controller_service.loop.commands import Command
from controller_service.loop.modes import Mode, is_failure_of_law
from controller_service.loop.record import Record
from controller_service.loop.scanner import good_values
from reactor_core.signals import Values

PAUSED = "the plant is paused"


@dataclass(frozen=True)
class Outlook:
    record: Record
    law: AnyLaw
    """That of the requested design."""
    waiting_outputs: Values
    is_paused: bool
    can_reset_trip: bool

    @property
    def is_tripped(self) -> bool:
        return ids.PLANT_TRIP in self.record.alarms

    @property
    def ceilings(self) -> dict[str, SetpointCeiling]:
        return dict(self.law.setpoint_ceilings(good_values(self.record.measurements)))

    def hindrance(self, mode: RequestedMode) -> str | None:
        """Why a request for this mode cannot take effect yet."""
        record = self.record
        if record.actual_mode is Mode.OFFLINE:
            return f"the loop is offline ({record.reason})"
        if self.is_tripped:
            where = "" if self.can_reset_trip else " at the plant"
            return f"the plant is tripped; reset the trip{where} first"
        if record.actual_mode is Mode.TRACKING:
            return record.reason
        if mode == "auto" and (unusable := self._unusable()):
            return unusable
        return PAUSED if self.is_paused and record.actual_mode is not Mode(mode) else None

    def next_step(self) -> str | None:
        """The way out of failsafe."""
        if self.record.actual_mode is not Mode.FAILSAFE:
            return None
        if self.is_tripped:
            where = "" if self.can_reset_trip else " at the plant"
            return f"reset the trip{where}, then request auto or manual"
        if unusable := self._unusable():
            return f"auto cannot work while {unusable}; request manual, or auto once it is good"
        if is_failure_of_law(self.record.reason or ""):
            return "request manual, or auto to try the design again"
        return "the cause has gone; request auto or manual"

    def remarks(self, command: Command) -> list[str]:
        """Where an accepted command will not simply do as it says."""
        if command.mode and (hindrance := self.hindrance(command.mode)):
            return [f"it cannot take effect yet: {hindrance}"]
        remarks = [f"it waits, since {PAUSED}"] if command.outputs and self.is_paused else []
        if command.mode == "auto" or (command.design and self.record.actual_mode is Mode.AUTO):
            for name, value in {**self.record.outputs, **self.waiting_outputs}.items():
                if (limit := self.law.limit(name, value)) != value:
                    remarks += [f"{name} steps from {value:g} to the design's limit of {limit:g}"]
        for name, ceiling in self.ceilings.items():
            if command.setpoints.get(name, ceiling.value) > ceiling.value:
                remarks += [f"the design holds {name} at its ceiling of {ceiling.value:.5g}"]
        return remarks

    def _unusable(self) -> str:
        readings = self.record.measurements
        good = good_values(readings)
        needed = self.law.needed_measurements
        causes = [f"{name} is {readings[name].quality}" for name in needed if name not in good]
        if ids.FLAG_BAD in self.record.alarms:
            causes.append("a status tag of the plant cannot be read")
        return " and ".join(causes)
