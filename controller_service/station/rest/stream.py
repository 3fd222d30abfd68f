"""A loop's state as server-sent events."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Self

from fastapi import APIRouter, HTTPException, Request
from fastapi.responses import StreamingResponse
from pydantic import BaseModel

from controller_service.station.rest.loops import NO_SUCH_LOOP, NamedLoop
from controller_service.station.rest.problems import documented
from controller_service.station.rest.views import LoopState

MAX_STREAMS = 64
_SHORTEST_GAP_WALL_S = 0.05
_LONGEST_GAP_WALL_S = 0.5

Changed = Callable[[], Awaitable[object]]

router = APIRouter(prefix="/loops", tags=["loops"])


class EventStream(StreamingResponse):
    media_type = "text/event-stream"

    @classmethod
    def of(cls, request: Request, state: Callable[[], BaseModel], changed: Changed) -> Self:
        streams: Streams = request.app.state.streams
        if streams.open >= MAX_STREAMS:
            raise HTTPException(503, f"{MAX_STREAMS} streams are open already, which is the limit")
        events = streams.events(state, changed, request.state.is_still_admitted)
        # The second header keeps nginx from holding events back until its buffer is full.
        return cls(events, headers={"Cache-Control": "no-store", "X-Accel-Buffering": "no"})


class Streams:
    """Each stream sends the newest state and queues nothing, so a slow reader costs no memory."""

    def __init__(self, stop: asyncio.Event) -> None:
        self._stop = stop
        self.open = 0

    async def events(
        self, state: Callable[[], BaseModel], changed: Changed, is_admitted: Callable[[], bool]
    ) -> AsyncIterator[str]:
        self.open += 1
        try:
            while not self._stop.is_set() and is_admitted():
                yield f"data: {state().model_dump_json()}\n\n"
                await asyncio.sleep(_SHORTEST_GAP_WALL_S)
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(changed(), _LONGEST_GAP_WALL_S)
        finally:
            self.open -= 1


@router.get(
    "/{loop}/stream",
    response_class=EventStream,
    status_code=200,
    responses=NO_SUCH_LOOP | documented({503: "Too many streams are open"}),
)
async def stream_state(proxy: NamedLoop, request: Request) -> EventStream:
    """The state after each sample: at most 20 times a second, and at least once."""
    return EventStream.of(request, lambda: LoopState.of(proxy), proxy.changed)
