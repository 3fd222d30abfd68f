"""The profiles along a distributed plant, for display. The control process never sees them."""

import asyncio
import time
from typing import Literal

from fastapi import APIRouter, Request
from pydantic import BaseModel, Field

from controller_service.station.desk import Desk
from controller_service.station.rest.loops import NO_SUCH_LOOP, NamedDesk
from controller_service.station.rest.views import SignalInfo
from reactor_core.errors import ReactorLoopError
from reactor_core.plant import build_plant
from reactor_core.signals import Signal

_READ_EVERY_WALL_S = 1.0
_IDLE_WALL_S = 5.0

router = APIRouter(prefix="/loops", tags=["loops"])


class Profile(SignalInfo):
    values: list[float] | None = Field(description="From inlet to outlet; null while unknown.")


class Profiles(BaseModel):
    model: str | None = Field(description="The loop's model, which declares the profiles.")
    source: Literal["emulator truth"] = Field(description="These are not measurements.")
    profiles: dict[str, Profile] = Field(description="Empty unless the emulator has any.")
    reason: str | None = Field(description="Why the values are unknown.")


class ProfileWatcher:
    """Reads at its own pace while anyone asks, so many viewers cost the plant what one does."""

    def __init__(self, desk: Desk) -> None:
        self._desk = desk
        config = desk.setup.config
        self._signals: tuple[Signal, ...] = ()
        if config.model is not None and config.tags is None:
            self._signals = build_plant(config.model, folder=desk.setup.folder).profiles
        self._asked_at = 0.0
        self._task: asyncio.Task[None] | None = None
        self._has_answer = asyncio.Event()
        self._answer = self._document({})

    async def latest(self) -> Profiles:
        if not self._signals:
            return self._document({})
        if not self._desk.is_connected:
            return self._document({}, "the loop is offline")
        self._asked_at = time.monotonic()
        if self._task is None or self._task.done():
            self._has_answer.clear()
            self._task = asyncio.create_task(self._watch())
        await self._has_answer.wait()
        return self._answer

    async def _watch(self) -> None:
        try:
            # Deferred, since importing asyncua would hold up the start of the control process.
            from controller_service.station.page.profile_link import open_profiles

            async with open_profiles(self._desk, [s.name for s in self._signals]) as read:
                while (
                    time.monotonic() - self._asked_at < _IDLE_WALL_S
                    or not self._has_answer.is_set()
                ):
                    self._publish(self._document(await read()))
                    await asyncio.sleep(_READ_EVERY_WALL_S)
        except ReactorLoopError as error:
            self._publish(self._document({}, str(error)))
            await asyncio.sleep(_READ_EVERY_WALL_S)
        finally:
            self._publish(self._document({}, "the profiles are not being read"))

    def _publish(self, answer: Profiles) -> None:
        self._answer = answer
        self._has_answer.set()

    def _document(self, values: dict[str, list[float]], reason: str | None = None) -> Profiles:
        profiles = {
            signal.name: Profile(**dict(SignalInfo.of(signal)), values=values.get(signal.name))
            for signal in self._signals
        }
        model = self._desk.setup.config.model
        return Profiles(model=model, source="emulator truth", profiles=profiles, reason=reason)


@router.get("/{loop}/profiles", responses=NO_SUCH_LOOP)
async def get_profiles(desk: NamedDesk, request: Request) -> Profiles:
    """True values along a distributed plant, read from the emulator at most once a second."""
    watchers: dict[str, ProfileWatcher] = request.app.state.profile_watchers
    if desk.name not in watchers:
        watchers[desk.name] = ProfileWatcher(desk)
    return await watchers[desk.name].latest()
