"""The routes that show and acknowledge alarms."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Path

from controller_service.station.rest.callers import Caller
from controller_service.station.rest.loops import NO_SUCH_LOOP, NamedDesk
from controller_service.station.rest.problems import documented
from controller_service.station.rest.views import AlarmInfo
from reactor_core.errors import unknown_name

router = APIRouter(prefix="/loops", tags=["alarms"])


@router.get("/{loop}/alarms", responses=NO_SUCH_LOOP)
async def list_alarms(desk: NamedDesk) -> list[AlarmInfo]:
    """Every alarm of the loop. Those that are not normal come first, by priority."""
    in_order = dict.fromkeys([*desk.alarms.standing(), *desk.alarms.definitions])
    return [AlarmInfo.of(desk, alarm_id) for alarm_id in in_order]


@router.post(
    "/{loop}/alarms/{id}/ack",
    responses=NO_SUCH_LOOP
    | documented({404: "There is no such loop or alarm", 413: "The body is too large"}),
)
async def acknowledge_alarm(
    desk: NamedDesk, actor: Caller, alarm_id: Annotated[str, Path(alias="id", examples=["cB_high"])]
) -> AlarmInfo:
    """Acknowledge an alarm. If it needs no acknowledgement, nothing changes."""
    if alarm_id not in desk.alarms.definitions:
        raise HTTPException(404, unknown_name("alarm", alarm_id, desk.alarms.definitions))
    await desk.acknowledge(alarm_id, actor)
    return AlarmInfo.of(desk, alarm_id)
