"""All loops at a glance. These routes cost a small part of what each loop's whole state would."""

from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel, Field

from controller_service.config import RequestedMode
from controller_service.loop.modes import Mode
from controller_service.station.proxy import LoopProxy
from controller_service.station.rest.loops import AllLoops, only_parameters
from controller_service.station.rest.problems import documented
from controller_service.station.rest.views import AlarmInfo, Measurement

MAX_LISTED_ALARMS = 1000

router = APIRouter(tags=["overview"])


class ControlledVariable(Measurement):
    setpoint: float | None = Field(description="The working one; null if nothing follows it.")
    unit: str


class LoopSummary(BaseModel):
    name: str
    mode: RequestedMode
    actual_mode: Mode
    reason: str | None
    paused: bool
    variables: dict[str, ControlledVariable]
    outputs: dict[str, float | None]

    @classmethod
    def of(cls, proxy: LoopProxy) -> "LoopSummary":
        record, idle = proxy.record, proxy.idle_setpoints
        working = record.working_setpoints
        return cls(
            name=proxy.name,
            mode=proxy.settings.mode,
            actual_mode=record.actual_mode,
            reason=record.reason,
            paused=proxy.speed == 0,
            variables={
                name: ControlledVariable(
                    **record.measurements[name]._asdict(),
                    setpoint=None if name in idle else working.get(name),
                    unit=signal.unit,
                )
                for name, signal in proxy.setup.setpoints.items()
            },
            outputs={name: record.outputs.get(name) for name in proxy.setup.outputs},
        )


class LoopAlarm(AlarmInfo):
    loop: str


class StandingAlarms(BaseModel):
    count: int = Field(description="How many there are, whatever the limit.")
    alarms: list[LoopAlarm]


def _rank(proxy: LoopProxy, alarm_id: str) -> tuple[bool, int, float]:
    """No limit must let an alarm that has cleared hide one that is active."""
    return proxy.alarms.states[alarm_id].active, *proxy.alarms.urgency(alarm_id)


@router.get("/overview")
async def get_overview(proxies: AllLoops) -> list[LoopSummary]:
    """A short row for each loop."""
    return [LoopSummary.of(proxy) for proxy in proxies.values()]


@router.get(
    "/alarms",
    responses=documented({422: "A value is not allowed"}),
    dependencies=only_parameters("limit", "without"),
)
async def list_standing_alarms(
    proxies: AllLoops,
    limit: Annotated[int, Query(ge=1, le=MAX_LISTED_ALARMS)] = 200,
    without: Annotated[str | None, Query(description="A loop to leave out.")] = None,
) -> StandingAlarms:
    """The active or unacknowledged alarms of all loops: active ones first, and then by urgency."""
    others = (proxy for name, proxy in proxies.items() if name != without)
    standing = [(proxy, alarm_id) for proxy in others for alarm_id in proxy.alarms.standing()]
    standing.sort(key=lambda each: _rank(*each), reverse=True)
    alarms = [
        LoopAlarm(loop=proxy.name, **dict(AlarmInfo.of(proxy, alarm_id)))
        for proxy, alarm_id in standing[:limit]
    ]
    return StandingAlarms(count=len(standing), alarms=alarms)
