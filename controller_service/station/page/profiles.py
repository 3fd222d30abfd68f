"""The profiles along a distributed plant, for display. The control process never sees them."""

import asyncio
import math
import time
from typing import Literal

from fastapi import APIRouter, Request
from pydantic import BaseModel, Field

from controller_service.station.proxy import LoopProxy
from controller_service.station.rest.loops import NO_SUCH_LOOP, NamedLoop
from controller_service.station.rest.views import SignalInfo
from reactor_core.errors import LinkError, ReactorLoopError
from reactor_core.link import Address, RawValue
from reactor_core.models.building import build_plant
from reactor_core.opcua import plant_tags
from reactor_core.signals import Quality, Signal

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

    def __init__(self, proxy: LoopProxy) -> None:
        self._proxy = proxy
        config = proxy.setup.config
        self._signals: tuple[Signal, ...] = ()
        if config.model is not None and config.tags is None:
            self._signals = build_plant(config.model, folder=proxy.setup.folder).profiles
        self._asked_at = 0.0
        self._task: asyncio.Task[None] | None = None
        self._has_answer = asyncio.Event()
        self._answer = self._document({})

    async def latest(self) -> Profiles:
        if not self._signals:
            return self._document({})
        if not self._proxy.is_connected:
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
            from reactor_core.link.opcua import open_link
            from reactor_core.opcua.client import Connector

            proxy = self._proxy
            plant = Connector(proxy.plant_url, "operator page", 2.0, proxy.plant_credentials)
            tags = {s.name: _address(s.name) for s in self._signals}
            async with open_link(plant) as link:
                if problems := await link.inspect(tags.values(), {}):
                    raise LinkError("; ".join(problems.values()))
                while (
                    time.monotonic() - self._asked_at < _IDLE_WALL_S
                    or not self._has_answer.is_set()
                ):
                    raws = await link.read(tuple(tags.values()))
                    self._publish(
                        self._document({n: _numbers(a, raws[a]) for n, a in tags.items()})
                    )
                    await asyncio.sleep(_READ_EVERY_WALL_S)
        except ReactorLoopError as error:
            self._publish(self._document({}, f"the profiles cannot be read: {error}"))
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
        model = self._proxy.setup.config.model
        return Profiles(model=model, source="emulator truth", profiles=profiles, reason=reason)


def _address(profile: str) -> Address:
    return Address(plant_tags.NAMESPACE, f"s={plant_tags.profile(profile)}")


def _numbers(address: Address, raw: RawValue) -> list[float]:
    if raw.quality is not Quality.GOOD:
        raise LinkError(f"{address} reads {raw.status}")
    if not isinstance(raw.value, list) or not all(map(math.isfinite, raw.value)):
        raise LinkError(f"{address} is not an array of finite numbers")
    return raw.value


@router.get("/{loop}/profiles", responses=NO_SUCH_LOOP)
async def get_profiles(proxy: NamedLoop, request: Request) -> Profiles:
    """True values along a distributed plant, read from the emulator at most once a second."""
    watchers: dict[str, ProfileWatcher] = request.app.state.profile_watchers
    if proxy.name not in watchers:
        watchers[proxy.name] = ProfileWatcher(proxy)
    return await watchers[proxy.name].latest()
