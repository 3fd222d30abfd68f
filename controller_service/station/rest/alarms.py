"""The routes that show and acknowledge alarms."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Path

from controller_service.station.rest.loops import NO_SUCH_LOOP, NamedLoop
from controller_service.station.rest.problems import Caller, documented
from controller_service.station.rest.views import AlarmInfo
from reactor_core.errors import unknown_name

router = APIRouter(prefix="/loops", tags=["alarms"])


@router.get("/{loop}/alarms", responses=NO_SUCH_LOOP)
async def list_alarms(proxy: NamedLoop) -> list[AlarmInfo]:
    """Every alarm of the loop. Those that are not normal come first, by priority."""
    in_order = dict.fromkeys([*proxy.alarms.standing(), *proxy.alarms.definitions])
    return [AlarmInfo.of(proxy, alarm_id) for alarm_id in in_order]


@router.post(
    "/{loop}/alarms/{id}/ack",
    responses=NO_SUCH_LOOP
    | documented({404: "There is no such loop or alarm", 413: "The body is too large"}),
)
async def acknowledge_alarm(
    proxy: NamedLoop,
    actor: Caller,
    alarm_id: Annotated[str, Path(alias="id", examples=["cB_high"])],
) -> AlarmInfo:
    """Acknowledge an alarm. If it needs no acknowledgement, nothing changes."""
    if alarm_id not in proxy.alarms.definitions:
        raise HTTPException(404, unknown_name("alarm", alarm_id, proxy.alarms.definitions))
    await proxy.acknowledge(alarm_id, actor)
    return AlarmInfo.of(proxy, alarm_id)
