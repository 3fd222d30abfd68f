"""The routes that start, show and abort an autotune."""

import asyncio
from collections import defaultdict
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, HTTPException, Request
from pydantic import BaseModel, Field

from controller_service.law import Tuning
from controller_service.station.autotune import Autotune, AutotuneState
from controller_service.station.history.events import Actor
from controller_service.station.proposal import AutotuneRequest, Forecast, describe_model, thinned
from controller_service.station.proxy import LoopProxy
from controller_service.station.rest.access import ENGINEERS_ONLY
from controller_service.station.rest.loops import NO_SUCH_LOOP, REFUSALS, NamedLoop
from controller_service.station.rest.problems import Caller

router = APIRouter(prefix="/loops/{loop}/autotune", tags=["tuning"])


class Autotunes(dict[str, Autotune]):
    """The latest of each loop."""

    def __init__(self) -> None:
        super().__init__()
        self._starting: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def start(self, proxy: LoopProxy, request: AutotuneRequest, actor: Actor) -> None:
        async with self._starting[proxy.name]:
            if (last := self.get(proxy.name)) and last.state == "running":
                raise HTTPException(409, "an autotune is running; abort it first")
            self[proxy.name] = await Autotune.start(proxy, request, actor)


async def _latest(request: Request) -> Autotunes:
    autotunes: Autotunes = request.app.state.autotunes
    return autotunes


Latest = Annotated[Autotunes, Depends(_latest)]


class AutotuneInfo(BaseModel):
    state: AutotuneState | Literal["idle"] = Field(description="`idle` before the first run.")
    reason: str | None = None
    request: AutotuneRequest | None = None
    design: str | None = Field(default=None, description="The one that the gains are for.")
    legs: int = 0
    model: dict[str, Any] | None = None
    tuning: Tuning | None = Field(default=None, description="A body for `PUT /tuning`.")
    trend: dict[str, list[float]] = Field(default={}, description="The experiment's, thinned.")
    fit: dict[str, list[float]] = Field(default={}, description="The model's measurement.")
    forecasts: dict[str, Forecast] = Field(default={}, description="`present` and `proposed`.")

    @classmethod
    async def of(cls, proxy: LoopProxy, run: Autotune | None) -> "AutotuneInfo":
        if run is None:
            if proxy.was_interrupted:
                return cls(state="aborted", reason="the controller restarted")
            return cls(state="idle")
        forecasts = await run.forecasts()
        columns = zip(
            ("time_s", "output", "measurement"), zip(*run.rows, strict=True), strict=False
        )
        fit = {"time_s": run.fit.time_s, "measurement": run.fit.fitted} if run.fit else {}
        return cls(
            state=run.state,
            reason=run.reason,
            request=run.request,
            design=run.design,
            legs=run.status.legs,
            model=describe_model(run.fit, run.request) if run.fit else None,
            tuning=run.tuning,
            trend={name: thinned(values) for name, values in columns},
            fit={name: thinned(values.tolist()) for name, values in fit.items()},
            forecasts=forecasts,
        )


@router.get("", responses=NO_SUCH_LOOP)
async def get_autotune(proxy: NamedLoop, latest: Latest) -> AutotuneInfo:
    """The latest run since the controller started."""
    return await AutotuneInfo.of(proxy, latest.get(proxy.name))


@router.post("", responses=REFUSALS, dependencies=ENGINEERS_ONLY)
async def start_autotune(
    proxy: NamedLoop, latest: Latest, actor: Caller, request: AutotuneRequest
) -> AutotuneInfo:
    """Run a relay experiment in manual, and propose gains. It applies nothing. For engineers."""
    # A client that hangs up must not leave a run unwatched.
    await asyncio.shield(latest.start(proxy, request, actor))
    return await AutotuneInfo.of(proxy, latest[proxy.name])


@router.delete("", responses=REFUSALS)
async def abort_autotune(proxy: NamedLoop, latest: Latest, actor: Caller) -> AutotuneInfo:
    """Abort the run, if there is one, and return the output. Any operator may."""
    if run := latest.get(proxy.name):
        await asyncio.shield(run.abort(actor))
    return await AutotuneInfo.of(proxy, run)
