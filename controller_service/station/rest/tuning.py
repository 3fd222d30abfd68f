"""The routes that change gains and designs while a loop runs."""

from typing import Annotated

from fastapi import APIRouter, Body, Response

from controller_service.design import Design
from controller_service.law import Tuning
from controller_service.loop.commands import Command, require_tunable
from controller_service.station.proxy import LoopProxy
from controller_service.station.rest.access import ENGINEERS_ONLY
from controller_service.station.rest.loops import NO_SUCH_LOOP, REFUSALS, NamedLoop
from controller_service.station.rest.problems import Caller, documented
from controller_service.station.rest.views import DesignInfo

_NO_GAINS = NO_SUCH_LOOP | documented({409: "The active design has no gains to tune"})

router = APIRouter(prefix="/loops/{loop}", tags=["tuning"])


def _tuning(proxy: LoopProxy) -> Tuning:
    require_tunable(proxy.setup, proxy.settings)
    return proxy.in_effect().law.tuning()


@router.get("/tuning", responses=_NO_GAINS)
async def get_tuning(proxy: NamedLoop) -> Tuning:
    """The gains of the active PID, by measurement."""
    return _tuning(proxy)


@router.put("/tuning", responses=REFUSALS, dependencies=ENGINEERS_ONLY)
async def set_tuning(
    proxy: NamedLoop,
    actor: Caller,
    tuning: Annotated[Tuning, Body(examples=[{"cB": {"kp": 1.2, "ti_s": 40}}], min_length=1)],
) -> Tuning:
    """Change any of the gains, without a bump, unless the model shows them unstable.

    A null `ti_s` turns the integral action off. For engineers.
    """
    await proxy.submit(Command(tuning=tuning), actor)
    return proxy.in_effect().law.tuning()


@router.delete("/tuning", responses=REFUSALS, dependencies=ENGINEERS_ONLY)
async def forget_tuning(proxy: NamedLoop, actor: Caller) -> Tuning:
    """Go back to the gains of the active design's file, without a bump. For engineers."""
    await proxy.submit(Command(forget_tuning=True), actor)
    return proxy.in_effect().law.tuning()


@router.get("/tuning/design", responses=_NO_GAINS, response_model=Design)
async def get_tuned_design(proxy: NamedLoop) -> Response:
    """The active design with the gains in effect, as a design file to save."""
    require_tunable(proxy.setup, proxy.settings)
    return Response(proxy.in_effect().design.to_json(), media_type="application/json")


@router.post("/designs/reload", responses=REFUSALS, dependencies=ENGINEERS_ONLY)
async def reload_designs(proxy: NamedLoop, actor: Caller) -> list[DesignInfo]:
    """Read the rig's design files again, whole or not at all. For engineers."""
    await proxy.reload(actor)
    return [DesignInfo.of(proxy, name) for name in proxy.setup.designs]
