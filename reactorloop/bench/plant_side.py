"""The plant's side of a live run: a scenario's events as calls, and the true state."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from reactor_core.errors import CheckFailedError
from reactor_core.opcua import plant_tags as ids
from reactor_core.plant import Plant
from reactorloop.bench.scenario import Event
from reactorloop.emulator.remote import Call, Remote


def calls_for(events: Iterable[Event]) -> list[Call]:
    """The plant's part of these events."""
    calls = []
    for event in events:
        for name, value in event.parameters.items():
            calls.append(Call(ids.RAMP_PARAMETER, (name, value, event.ramp_s)))
        if event.fault:
            calls.append(Call(ids.INJECT_FAULT, (event.fault.model_dump_json(exclude_none=True),)))
        if event.reset_trip:
            calls.append(Call(ids.RESET_TRIP))
    return calls


@dataclass(frozen=True, slots=True)
class Truth:
    """The plant's side of one instant."""

    time_s: float
    lag_wall_s: float
    true: dict[str, float]
    applied: dict[str, float]
    others: Mapping[str, Any]
    """By tag. None stands for a Bad status."""


async def read_truth(remote: Remote, plant: Plant, others: Iterable[str] = ()) -> Truth:
    true = {s.name: ids.true_value(s.name) for s in plant.measurements}
    true |= {s.name: ids.state(s.name) for s in plant.states}
    applied = {s.name: ids.applied(s.name) for s in plant.inputs}
    tags = dict.fromkeys([ids.TIME, ids.LAG, *true.values(), *applied.values(), *others])
    results = dict(zip(tags, await remote.values(*tags), strict=True))
    time_s = results[ids.TIME]
    if any(results[tag] is None for tag in true.values()):
        raise CheckFailedError(f"the model failed, at {time_s:g} s or shortly before")
    return Truth(
        time_s,
        results[ids.LAG],
        {name: results[tag] for name, tag in true.items()},
        {name: results[tag] for name, tag in applied.items()},
        results,
    )
