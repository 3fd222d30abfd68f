"""Probes for a supervisor or a container engine."""

from fastapi import APIRouter, HTTPException

from controller_service.station.rest.loops import AllDesks
from controller_service.station.rest.problems import documented

router = APIRouter(tags=["health"])


@router.get("/healthz")
async def is_alive() -> dict[str, str]:
    """The station answers. This says nothing of the plant."""
    return {"status": "alive"}


@router.get("/readyz", responses=documented({503: "A loop is not connected or not cycling"}))
async def is_ready(desks: AllDesks) -> dict[str, str]:
    """Every loop is connected to its plant and cycling."""
    away = [
        f"{name}: {desk.record.reason}" for name, desk in desks.items() if not desk.is_connected
    ]
    if away:
        raise HTTPException(503, "; ".join(away))
    return {"status": "ready"}
