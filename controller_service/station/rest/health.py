"""Probes for a supervisor or a container engine."""

from fastapi import APIRouter, HTTPException

from controller_service.station.rest.loops import AllLoops
from controller_service.station.rest.problems import documented

router = APIRouter(tags=["health"])


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def is_alive() -> dict[str, str]:
    """The station answers. This says nothing of the plant."""
    return {"status": "alive"}


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz", responses=documented({503: "A loop is not connected or not cycling"}))
async def is_ready(proxies: AllLoops) -> dict[str, str]:
    """Every loop is connected to its plant and cycling."""
    away = [
        f"{name}: {proxy.record.reason}"
        for name, proxy in proxies.items()
        if not proxy.is_connected
    ]
    if away:
        raise HTTPException(503, "; ".join(away))
    return {"status": "ready"}
