"""One loop as tags. What is unknown or old is never Good, and a write is judged as over REST."""

from collections.abc import Iterable, Mapping

from asyncua import ua

from controller_service.loop import alarms as alarm_ids
from controller_service.loop.commands import (
    Command,
    WrongModeError,
    accepted_setpoints,
    options_in_effect,
)
from controller_service.loop.modes import Mode
from controller_service.loop.record import Record
from controller_service.station import alarms as station_alarms
from controller_service.station.database import StorageError
from controller_service.station.history.events import Actor, bounded
from controller_service.station.proxy import LoopProxy
from controller_service.station.scada import catalog as ids
from reactor_core.errors import BadInputError
from reactor_core.files import parse
from reactor_core.numerics.single import snapped
from reactor_core.opcua.catalog import Status, Value, Variable
from reactor_core.opcua.server.handler import Client
from reactor_core.opcua.server.values import Qualified, TagValues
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
    station_alarms.CONTROL_SILENT,
    station_alarms.SETTINGS_LOST,
    station_alarms.STORAGE_FAILURE,
)
_JUDGED_WITHOUT_A_PLANT = (alarm_ids.CONNECTION_LOST, alarm_ids.WRITE_REFUSED, alarm_ids.FAILSAFE)
_OF_A_MEASUREMENT = ("high", "low", "deviation")


class LoopTags:
    def __init__(self, proxy: LoopProxy, tags: Iterable[Variable], values: TagValues) -> None:
        self._last_refusal = ""
        self.proxy = proxy
        self._values = values
        places = {tag.id: ids.split_id(tag.id) for tag in tags}
        self._places = {
            tag_id: (group, name)
            for tag_id, (loop, group, name) in places.items()
            if loop == proxy.name
        }
        self._measured = {
            ids.tag_id(proxy.name, ids.MEASUREMENTS, n) for n in proxy.setup.measurements
        }
        self._sampled_utc: float | None = None
        self._written: dict[str, tuple[float, Record]] = {}
        """Accepted outputs, shown until the next sample so that their tags do not spring back."""

    async def refresh(self) -> None:
        """Set every tag from one record."""
        record = self.proxy.record
        groups = self._groups(record)
        unknown = _OFFLINE if record.actual_mode is Mode.OFFLINE else _NOT_AVAILABLE
        shown: dict[str, Value | Qualified] = {}
        for tag_id, (group, name) in self._places.items():
            value = groups[group].get(name)
            shown[tag_id] = unknown if value is None else value
        before, self._sampled_utc = self._sampled_utc, self.proxy.sampled_utc
        await self._values.update(shown, self._measured if before != self._sampled_utc else ())

    def _groups(self, record: Record) -> dict[str, Mapping[str, Value | Qualified | None]]:
        proxy, settings = self.proxy, self.proxy.settings
        written = {name: value for name, (value, last) in self._written.items() if last is record}
        is_offline = record.actual_mode is Mode.OFFLINE
        measurements = {
            name: Qualified(value, STATUS_OF_QUALITY[Quality.BAD if value is None else quality])
            for name, (value, quality) in record.measurements.items()
        }
        return {
            ids.SETPOINTS: {**({} if is_offline else record.setpoints), **proxy.targets},
            ids.WORKING_SETPOINTS: {} if is_offline else record.setpoints,
            ids.MEASUREMENTS: {} if is_offline else measurements,
            ids.QUALITY: {name: str(each.quality) for name, each in record.measurements.items()},
            ids.OUTPUTS: {} if is_offline else {**record.outputs, **written},
            ids.APPLIED: {} if is_offline else record.applied,
            ids.ESTIMATES: {} if is_offline else record.estimates,
            ids.OPTIONS: options_in_effect(proxy.setup, settings),
            ids.TUNING: {
                f"{name}.{key}": gains[key] or 0.0
                for name, gains in proxy.in_effect().law.tuning().items()
                for key in ids.GAINS.keys() & gains
            },
            ids.DIFFERS_FROM_FILE: {"": settings.design in settings.tuned},
            ids.ALARMS: {each: self._alarm(each, record) for each in proxy.alarms.states},
            ids.TIMING: dict(proxy.timing) if proxy.is_answering else {},
            ids.MODE: {"": Mode(settings.mode).code},
            ids.ACTUAL_MODE: {"": record.actual_mode.code},
            ids.REASON: {"": record.reason or ""},
            ids.DESIGN: {"": settings.design},
            ids.LAST_REFUSAL: {"": self._last_refusal},
        }

    def _alarm(self, alarm_id: str, record: Record) -> Qualified:
        is_active = self.proxy.alarms.states[alarm_id].active
        if self._can_judge(alarm_id, record):
            return Qualified(is_active, ua.StatusCodes.Good)
        return Qualified(is_active, ua.StatusCodes.UncertainLastUsableValue)

    def _can_judge(self, alarm_id: str, record: Record) -> bool:
        if alarm_id in _JUDGED_BY_THE_STATION:
            return True
        if record.actual_mode is Mode.OFFLINE:
            return self.proxy.is_answering and alarm_id in _JUDGED_WITHOUT_A_PLANT
        alarm = self.proxy.alarms.definitions[alarm_id]
        if alarm.signal and alarm.kind in _OF_A_MEASUREMENT:
            return record.measurements[alarm.signal].quality is Quality.GOOD
        return True

    async def write(self, client: Client, tag_id: str, value: Value) -> Status:
        _, group, name = ids.split_id(tag_id)
        if isinstance(value, float):
            value = snapped(value, *self._present_limits(group, name))
        try:
            await self.proxy.submit(_command(group, name, value), actor_of(client))
        except (BadInputError, StorageError) as error:
            self._show_refusal(tag_id, str(error))
            if isinstance(error, StorageError):
                return ua.StatusCodes.BadResourceUnavailable
            if isinstance(error, WrongModeError) or not self._is_offered(group, name):
                return ua.StatusCodes.BadInvalidState
            return ua.StatusCodes.BadOutOfRange
        if group == ids.OUTPUTS and isinstance(value, float):
            self._written[name] = (value, self.proxy.record)
        return ua.StatusCodes.Good

    async def refuse(self, client: Client, verb: str, node: str, reason: str) -> None:
        """Record a request that never became a command."""
        self._show_refusal(node, reason)
        await self.proxy.note_refusal(f"{verb} {node}", actor_of(client), reason)

    def _show_refusal(self, node: str, reason: str) -> None:
        self._last_refusal = bounded(f"{node}: {reason}")

    def _present_limits(self, group: str, name: str) -> tuple[float, ...]:
        """The active design may accept less than a set-point's tag says."""
        signal = accepted_setpoints(self.proxy.setup, self.proxy.settings).get(name)
        return (signal.low, signal.high) if signal and group == ids.SETPOINTS else ()

    def _is_offered(self, group: str, name: str) -> bool:
        """There are tags for what any design offers, and the active one may offer less."""
        setup, settings = self.proxy.setup, self.proxy.settings
        if group == ids.SETPOINTS:
            return name in accepted_setpoints(setup, settings)
        return group != ids.OPTIONS or name in options_in_effect(setup, settings)


def actor_of(client: Client) -> Actor:
    return Actor(client.user.name, client.host, "opcua")


def _command(group: str, name: str, value: Value) -> Command:
    if group == ids.MODE and isinstance(value, float):
        return Command(mode=ids.REQUESTED_MODES[int(value)])
    if group == ids.TUNING:
        measurement, _, key = name.rpartition(".")
        return Command(tuning={measurement: {key: None if (key, value) == ("ti_s", 0) else value}})
    if group == ids.DIFFERS_FROM_FILE:
        if value:
            raise BadInputError("only false can be written, to return to the file's gains")
        return Command(forget_tuning=True)
    return parse(Command, {group.lower(): {name: value} if name else value})
