"""One loop as tags. What is unknown or old is never Good, and a write is judged as over REST."""

from collections.abc import Callable, Iterable, Mapping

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
from controller_service.station.program import ProgramStatus
from controller_service.station.proxy import LoopProxy
from controller_service.station.scada import catalog as ids
from reactor_core.errors import BadInputError
from reactor_core.files import parse
from reactor_core.numerics.single import snapped
from reactor_core.opcua.catalog import Status, Value
from reactor_core.opcua.server.handler import Client
from reactor_core.opcua.server.values import Qualified, TagValues
from reactor_core.signals import Quality, Reading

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
_OF_A_FLAG = (alarm_ids.PLANT_TRIP, alarm_ids.WATCHDOG_TRIP)
_OF_A_MEASUREMENT = ("high", "low", "deviation")
_FROM_THE_PLANT = (ids.WORKING_SETPOINTS, ids.MEASUREMENTS, ids.OUTPUTS, ids.APPLIED, ids.ESTIMATES)

_Group = Mapping[str, Value | Qualified | None]


class LoopTags:
    def __init__(self, proxy: LoopProxy, values: TagValues) -> None:
        self._last_refusal = ""
        self.proxy = proxy
        self._values = values
        self._stamped: dict[str, float | None] = {}
        """For each measurement's tag, when the sample was taken that it shows."""

    async def refresh(self, tag_ids: Iterable[str]) -> None:
        """Set these tags from one record."""
        record, sampled_utc = self.proxy.record, self.proxy.sampled_utc
        is_offline = record.actual_mode is Mode.OFFLINE
        groups: dict[str, _Group] = {}
        shown: dict[str, Value | Qualified] = {}
        sampled: dict[str, Value | Qualified] = {}
        for tag_id in tag_ids:
            _, group, name = ids.split_id(tag_id)
            if group not in groups:
                is_unknown = is_offline and group in _FROM_THE_PLANT
                groups[group] = {} if is_unknown else self._group(group, record)
            if (value := groups[group].get(name)) is None:
                shown[tag_id] = _OFFLINE if is_offline else _NOT_AVAILABLE
            elif group == ids.MEASUREMENTS and self._stamped.get(tag_id) != sampled_utc:
                sampled[tag_id], self._stamped[tag_id] = value, sampled_utc
            else:
                shown[tag_id] = value
        await self._values.update(sampled, restamp=sampled, utc=sampled_utc)
        await self._values.update(shown)

    def _group(self, group: str, record: Record) -> _Group:
        proxy, settings, readings = self.proxy, self.proxy.settings, record.measurements
        makers: dict[str, Callable[[], _Group]] = {
            ids.SETPOINTS: lambda: {**record.setpoints, **proxy.targets},
            ids.WORKING_SETPOINTS: lambda: record.working_setpoints,
            ids.MEASUREMENTS: lambda: {name: _qualified(each) for name, each in readings.items()},
            ids.QUALITY: lambda: {name: str(each.quality) for name, each in readings.items()},
            # With those that wait for the next sample, so that their tags do not spring back.
            ids.OUTPUTS: lambda: {**record.outputs, **proxy.waiting_outputs},
            ids.APPLIED: lambda: record.applied,
            ids.ESTIMATES: lambda: record.estimates,
            ids.OPTIONS: lambda: options_in_effect(proxy.setup, settings),
            ids.TUNING: lambda: {
                f"{name}.{key}": gains[key] or 0.0
                for name, gains in proxy.in_effect().law.tuning().items()
                for key in ids.GAINS.keys() & gains
            },
            ids.DIFFERS_FROM_FILE: lambda: {"": settings.design in settings.tuned},
            ids.PROGRAM: lambda: _program(ProgramStatus.of(proxy)),
            ids.ALARMS: lambda: {each: self._alarm(each, record) for each in proxy.alarms.states},
            ids.TIMING: lambda: dict(proxy.timing) if proxy.is_answering else {},
            ids.MODE: lambda: {"": Mode(settings.mode).code},
            ids.ACTUAL_MODE: lambda: {"": record.actual_mode.code},
            ids.REASON: lambda: {"": record.reason or ""},
            ids.DESIGN: lambda: {"": settings.design},
            ids.LAST_REFUSAL: lambda: {"": self._last_refusal},
        }
        return makers[group]()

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
        if alarm.kind == alarm_ids.NOT_FOLLOWING:
            return alarm.signal in record.applied
        return alarm_id not in _OF_A_FLAG or alarm_ids.FLAG_BAD not in record.alarms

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


def _qualified(reading: Reading) -> Qualified:
    value, quality = reading
    return Qualified(value, STATUS_OF_QUALITY[Quality.BAD if value is None else quality])


def actor_of(client: Client) -> Actor:
    return Actor(client.user.name, client.host, "opcua")


def _program(status: ProgramStatus) -> _Group:
    values = {name: getattr(status, name.lower()) for name in ids.PROGRAM_TAGS}
    return values | {"Reason": status.reason or ""}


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
