"""One loop's state as tag values. What is unknown or old is never Good."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict

from asyncua import ua

from controller_service.loop import alarm_definitions as alarm_ids
from controller_service.loop.commands import options_in_effect
from controller_service.loop.modes import Mode
from controller_service.loop.record import Record
from controller_service.station import conditions
from controller_service.station.desk import Desk
from controller_service.station.scada import catalog as ids
from reactor_core.opcua.handler import Status
from reactor_core.opcua.tags import Tag, Value
from reactor_core.opcua.values import Qualified, TagValues
from reactor_core.signals import Quality

STATUS_OF_QUALITY: Mapping[Quality, Status] = {
    Quality.GOOD: ua.StatusCodes.Good,
    Quality.UNCERTAIN: ua.StatusCodes.Uncertain,
    Quality.STALE: ua.StatusCodes.UncertainLastUsableValue,
    Quality.BAD: ua.StatusCodes.BadSensorFailure,
}
_OFFLINE = Qualified(None, ua.StatusCodes.BadNoCommunication)
_NOT_AVAILABLE = Qualified(None, ua.StatusCodes.BadNoDataAvailable)
_JUDGED_BY_THE_STATION = (
    conditions.CONTROL_SILENT,
    conditions.SETTINGS_LOST,
    conditions.STORAGE_FAILURE,
)
_JUDGED_WITHOUT_A_PLANT = (alarm_ids.CONNECTION_LOST, alarm_ids.WRITE_REFUSED, alarm_ids.FAILSAFE)
_OF_A_MEASUREMENT = ("high", "low", "deviation")


class Display:
    def __init__(self, desk: Desk, tags: Iterable[Tag], values: TagValues) -> None:
        self.last_refusal = ""
        self._desk = desk
        self._values = values
        places = {tag.id: ids.split_id(tag.id) for tag in tags}
        self._places = {
            tag_id: (group, name)
            for tag_id, (loop, group, name) in places.items()
            if loop == desk.name
        }
        self._measured = {
            ids.tag_id(desk.name, ids.MEASUREMENTS, n) for n in desk.setup.measurements
        }
        self._sampled_utc: float | None = None
        self._written: dict[str, tuple[float, Record]] = {}

    def expect_output(self, name: str, value: float) -> None:
        """Show an accepted output until the next sample, so that the tag does not spring back."""
        self._written[name] = (value, self._desk.record)

    async def refresh(self) -> None:
        """Set every tag from one look at the desk."""
        record = self._desk.record
        groups = self._groups(record)
        unknown = _OFFLINE if record.actual_mode is Mode.OFFLINE else _NOT_AVAILABLE
        shown: dict[str, Value | Qualified] = {}
        for tag_id, (group, name) in self._places.items():
            value = groups[group].get(name)
            shown[tag_id] = unknown if value is None else value
        before, self._sampled_utc = self._sampled_utc, self._desk.sampled_utc
        await self._values.update(shown, self._measured if before != self._sampled_utc else ())

    def _groups(self, record: Record) -> dict[str, Mapping[str, Value | Qualified | None]]:
        desk, settings = self._desk, self._desk.settings
        written = {name: value for name, (value, last) in self._written.items() if last is record}
        is_offline = record.actual_mode is Mode.OFFLINE
        measurements = {
            name: Qualified(value, STATUS_OF_QUALITY[Quality.BAD if value is None else quality])
            for name, (value, quality) in record.measurements.items()
        }
        return {
            ids.SETPOINTS: {**({} if is_offline else record.setpoints), **desk.targets},
            ids.WORKING_SETPOINTS: {} if is_offline else record.setpoints,
            ids.MEASUREMENTS: {} if is_offline else measurements,
            ids.QUALITY: {name: str(each.quality) for name, each in record.measurements.items()},
            ids.OUTPUTS: {} if is_offline else {**record.outputs, **written},
            ids.APPLIED: {} if is_offline else record.applied,
            ids.ESTIMATES: {} if is_offline else record.estimates,
            ids.OPTIONS: options_in_effect(desk.setup, settings),
            ids.ALARMS: {each: self._alarm(each, record) for each in desk.alarms.states},
            ids.TIMING: asdict(desk.timing) if desk.is_answering else {},
            ids.MODE: {"": Mode(settings.mode).code},
            ids.ACTUAL_MODE: {"": record.actual_mode.code},
            ids.REASON: {"": record.reason or ""},
            ids.DESIGN: {"": settings.design},
            ids.LAST_REFUSAL: {"": self.last_refusal},
        }

    def _alarm(self, alarm_id: str, record: Record) -> Qualified:
        is_active = self._desk.alarms.states[alarm_id].active
        if self._can_judge(alarm_id, record):
            return Qualified(is_active, ua.StatusCodes.Good)
        return Qualified(is_active, ua.StatusCodes.UncertainLastUsableValue)

    def _can_judge(self, alarm_id: str, record: Record) -> bool:
        if alarm_id in _JUDGED_BY_THE_STATION:
            return True
        if record.actual_mode is Mode.OFFLINE:
            return self._desk.is_answering and alarm_id in _JUDGED_WITHOUT_A_PLANT
        alarm = self._desk.alarms.definitions[alarm_id]
        if alarm.signal and alarm.kind in _OF_A_MEASUREMENT:
            return record.measurements[alarm.signal].quality is Quality.GOOD
        return True
