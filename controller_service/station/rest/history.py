"""The routes that read the history and the event log."""

import asyncio
import contextlib
import json
import re
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic import BaseModel, BeforeValidator, Field

from controller_service.station.history.events import EventKind
from controller_service.station.history.historian import Historian
from controller_service.station.history.queries import HistoryQueries, Period
from controller_service.station.rest.loops import NO_SUCH_LOOP, AllLoops, NamedLoop, only_parameters
from controller_service.station.rest.problems import documented
from reactor_core.errors import unknown_name

DEFAULT_POINTS = 2000
MAX_POINTS = 20_000
MAX_EVENTS = 1000
_UNREADABLE = documented({503: "The history cannot be read, or too many queries are waiting"})

router = APIRouter(tags=["history"])


class History(BaseModel):
    columns: list[str]
    rows: list[dict[str, float | str | None]] = Field(description="In the order of recording.")
    samples: int = Field(description="How many the period holds, before downsampling.")
    has_all_modes: bool = Field(
        description="False if `points` are too few for each change of mode."
    )


class EventInfo(BaseModel):
    id: int = Field(description="Rises with each event, whatever the clock does.")
    utc: datetime
    kind: EventKind
    loop: str | None
    text: str
    user: str | None
    address: str | None
    channel: str | None
    accepted: bool | None = Field(description="Null for what no one asked for.")
    refusal: str | None
    alarm: str | None


async def _queries(request: Request) -> HistoryQueries:
    historian: Historian | None = request.app.state.historian
    if historian is None:
        raise HTTPException(503, "this station keeps no history")
    await historian.flush()  # so that an answer holds all that has happened
    return historian.queries


def _not_a_bare_date(given: object) -> object:
    """A number is Unix time, in seconds or milliseconds, which have 9, 10 or 13 digits."""
    if re.fullmatch(r"(\d{4,8}|\d{11,12}|\d{14,})(\.\d*)?", str(given)):
        raise ValueError(f"{given} could be a date or Unix time; write a date as 2030-12-31T12:00")
    return given


Moment = Annotated[datetime | None, BeforeValidator(_not_a_bare_date)]
Queries = Annotated[HistoryQueries, Depends(_queries)]
From = Annotated[Moment, Query(alias="from", description="UTC, unless it has a zone.")]
To = Annotated[Moment, Query(alias="to")]


@router.get(
    "/loops/{loop}/history",
    response_model=History,
    responses=NO_SUCH_LOOP | _UNREADABLE | {200: {"content": {"text/csv": {}}}},
    dependencies=only_parameters("from", "to", "points", "format"),
)
async def get_history(
    proxy: NamedLoop,
    queries: Queries,
    start: From = None,
    end: To = None,
    points: Annotated[int | None, Query(ge=1, le=MAX_POINTS, description="At most.")] = None,
    form: Annotated[Literal["json", "csv"], Query(alias="format")] = "json",
) -> Response:
    """Samples, downsampled so that peaks, gaps and changes of mode survive.

    By default JSON has the last hour in 2000 points, and CSV has every sample there is.
    """
    if form == "csv":
        pieces = await queries.export(proxy.name, Period(start, end), points)
        headers = {"Content-Disposition": f'attachment; filename="{proxy.name}-history.csv"'}
        return StreamingResponse(pieces, headers=headers, media_type="text/csv")
    if start is None:
        with contextlib.suppress(OverflowError):  # in the first hour of the calendar
            start = (end or datetime.now(UTC)) - timedelta(hours=1)
    trend = await queries.trend(proxy.name, Period(start, end), points or DEFAULT_POINTS)
    body = await asyncio.to_thread(json.dumps, trend._asdict(), separators=(",", ":"))
    return Response(body, media_type="application/json")


@router.get(
    "/events",
    responses=NO_SUCH_LOOP | _UNREADABLE,
    dependencies=only_parameters("from", "to", "loop", "kind", "before", "limit"),
)
async def list_events(
    proxies: AllLoops,
    queries: Queries,
    start: From = None,
    end: To = None,
    loop: Annotated[str | None, Query(description="With the events of no one loop.")] = None,
    kind: EventKind | None = None,
    before: Annotated[int | None, Query(ge=1, le=2**62, description="An id, to page.")] = None,
    limit: Annotated[int, Query(ge=1, le=MAX_EVENTS)] = 200,
) -> list[EventInfo]:
    """Commands and refusals, modes, designs, alarms, starts and stops: the newest first."""
    # A loop that has left the rig keeps its events.
    if loop is not None and loop not in proxies and not await queries.has_events(loop):
        raise HTTPException(404, unknown_name("loop", loop, proxies))
    rows = await queries.events(Period(start, end), limit, loop=loop, kind=kind, before=before)
    return [
        EventInfo(**row, accepted=None if row["channel"] is None else row["refusal"] is None)
        for row in rows
    ]
