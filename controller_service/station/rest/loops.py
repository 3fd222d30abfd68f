"""The routes that show and steer loops."""

from typing import Annotated

from fastapi import APIRouter, Body, Depends, HTTPException, Path, Query, Request, Response, params
from pydantic import StrictBool

from controller_service.config import RequestedMode
from controller_service.design import NO_CERTIFICATE, Design
from controller_service.loop.commands import ENGINEERS_OPTIONS, Command
from controller_service.loop.setpoints import LONGEST_RAMP_S
from controller_service.station.history.events import Actor
from controller_service.station.proxy import LoopProxy
from controller_service.station.rest.access import ENGINEERS_ONLY, RoleCheck
from controller_service.station.rest.problems import Caller, documented
from controller_service.station.rest.views import DesignInfo, LoopSignals, LoopState
from reactor_core.access import Role
from reactor_core.errors import unknown_name
from reactor_core.files import Number, Schema

NO_SUCH_LOOP = documented({404: "There is no such loop", 422: "A value is not allowed"})
REFUSALS = NO_SUCH_LOOP | documented(
    {
        400: "The body is not text",
        409: "Not in the present mode",
        413: "The body is too large",
        503: "The change could not be stored, and was not made",
    }
)

router = APIRouter(prefix="/loops", tags=["loops"])


async def all_proxies(request: Request) -> dict[str, LoopProxy]:
    proxies: dict[str, LoopProxy] = request.app.state.proxies
    return proxies


AllLoops = Annotated[dict[str, LoopProxy], Depends(all_proxies)]


async def _named_proxy(
    proxies: AllLoops, loop: Annotated[str, Path(examples=["reactor"])]
) -> LoopProxy:
    if loop not in proxies:
        raise HTTPException(404, unknown_name("loop", loop, proxies))
    return proxies[loop]


NamedLoop = Annotated[LoopProxy, Depends(_named_proxy)]
Numbers = dict[str, Number]


class ModeRequest(Schema, defer_build=False):
    mode: RequestedMode


class DesignRequest(Schema, defer_build=False):
    design: str


def only_parameters(*known: str) -> list[params.Depends]:
    """Ignored, a misspelt ramp would be a step, and a misspelt `from` another period."""

    async def check(request: Request) -> None:
        for name in request.query_params:
            if name not in known:
                raise HTTPException(422, unknown_name("parameter", name, known))

    return [Depends(check)]


async def _submit(proxy: LoopProxy, actor: Actor, command: Command) -> LoopState:
    await proxy.submit(command, actor)
    return LoopState.of(proxy)


@router.get("")
async def list_loops(proxies: AllLoops) -> list[LoopState]:
    return [LoopState.of(proxy) for proxy in proxies.values()]


@router.get("/{loop}", responses=NO_SUCH_LOOP)
async def get_state(proxy: NamedLoop) -> LoopState:
    return LoopState.of(proxy)


@router.put("/{loop}/setpoints", responses=REFUSALS, dependencies=only_parameters("ramp_s"))
async def set_setpoints(
    proxy: NamedLoop,
    actor: Caller,
    setpoints: Annotated[Numbers, Body(examples=[{"cB": 1.15}], min_length=1)],
    ramp_s: Annotated[
        float, Query(ge=0, le=LONGEST_RAMP_S, description="Plant seconds to get there in.")
    ] = 0.0,
) -> LoopState:
    """Change any of the set-points, in any mode."""
    return await _submit(proxy, actor, Command(setpoints=setpoints, ramp_s=ramp_s))


@router.put("/{loop}/mode", responses=REFUSALS)
async def set_mode(proxy: NamedLoop, actor: Caller, request: ModeRequest) -> LoopState:
    """Request manual or auto. Either releases a latched failsafe once its cause has gone.

    If it cannot take effect yet, the answer's `hindrances` say why.
    """
    return await _submit(proxy, actor, Command(mode=request.mode))


@router.post("/{loop}/trip/reset", responses=REFUSALS)
async def reset_trip(proxy: NamedLoop, actor: Caller) -> LoopState:
    """Have the plant release its trip. The loop stays in failsafe until a mode is requested."""
    await proxy.reset_trip(actor)
    return LoopState.of(proxy)


@router.put("/{loop}/outputs", responses=REFUSALS, dependencies=only_parameters())
async def set_outputs(
    proxy: NamedLoop,
    actor: Caller,
    outputs: Annotated[Numbers, Body(examples=[{"d": 0.5}], min_length=1)],
) -> LoopState:
    """Move any of the outputs, while manual is requested and the plant is connected."""
    return await _submit(proxy, actor, Command(outputs=outputs))


@router.put("/{loop}/design", responses=REFUSALS, dependencies=ENGINEERS_ONLY)
async def set_design(proxy: NamedLoop, actor: Caller, request: DesignRequest) -> LoopState:
    """Switch to another of the loaded designs, without a bump. For engineers."""
    return await _submit(proxy, actor, Command(design=request.design))


@router.put(
    "/{loop}/options",
    responses=REFUSALS,
    dependencies=[Depends(RoleCheck(Role.ENGINEER, ENGINEERS_OPTIONS))],
)
async def set_options(
    proxy: NamedLoop,
    actor: Caller,
    options: Annotated[
        dict[str, StrictBool], Body(examples=[{"reference_filter": True}], min_length=1)
    ],
) -> LoopState:
    """Switch any of the options that the state lists. `learning` is for engineers."""
    return await _submit(proxy, actor, Command(options=options))


@router.get("/{loop}/signals", responses=NO_SUCH_LOOP)
async def get_signals(proxy: NamedLoop) -> LoopSignals:
    """Units and limits."""
    return LoopSignals.of(proxy)


@router.get("/{loop}/designs", responses=NO_SUCH_LOOP)
async def list_designs(proxy: NamedLoop) -> list[DesignInfo]:
    """The loaded designs and their certificates."""
    return [DesignInfo.of(proxy, name) for name in proxy.setup.designs]


@router.get("/{loop}/learned", responses=NO_SUCH_LOOP, response_model=Design)
async def get_learned_design(proxy: NamedLoop) -> Response:
    """The active design with the gains that it has learned, as a design file to save."""
    name = proxy.settings.design
    if name not in proxy.settings.learned:
        raise HTTPException(404, f"the design {name!r} has learned nothing")
    changes = {
        "gains": proxy.setup.designs[name].law.gains_with(proxy.settings.learned[name].gains),
        "origin": f"Learned on a live loop, starting from the design {name}.",
        "certificate": NO_CERTIFICATE,
        "specification_sha256": None,
        "gains_sha256": None,
    }
    design = proxy.setup.designs[name].design.model_copy(update=changes)
    return Response(design.to_json(), media_type="application/json")


@router.delete("/{loop}/learned", responses=REFUSALS, dependencies=ENGINEERS_ONLY)
async def forget_learned(proxy: NamedLoop, actor: Caller) -> LoopState:
    """Go back to the gains of the active design's file, without a bump. For engineers."""
    return await _submit(proxy, actor, Command(forget_learned=True))
