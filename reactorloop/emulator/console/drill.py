"""What was done to a run, as a scenario that does it again."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import tomli_w

from controller_service.config import load_controller_config
from plant_emulator.journal import Intervention, RunStory
from reactor_core.errors import BadInputError
from reactorloop.rigs import is_shipped

_HEADING = """\
# What was done to the plant in one run of the emulator. What was done to its controller,
# such as a change of set-point or mode, is not here.
"""


def scenario_of(story: RunStory, rig: str | None, end_s: float) -> str:
    keys = story.start.model_dump(mode="json", exclude_defaults=True)
    start = {
        "state": keys.pop("state", None),
        "outputs": keys.pop("inputs", None),
        "parameters": keys.pop("parameters", None),
    }
    scenario = {
        "format": 1,
        "description": "A drill from the console",
        "rig": Path(rig).name if rig and is_shipped(Path(rig)) else rig,
        "loops": _several_loops(Path(rig)) if rig else None,
        "duration_s": math.floor(end_s) + 1,  # an event must come before the end
        **keys,
        "start": _stated(start),
        "events": _events(story.interventions),
    }
    return _HEADING + tomli_w.dumps(_stated(scenario))


def _several_loops(rig: Path) -> list[str] | None:
    """Or the scenario would run only the first."""
    try:
        names = [loop.name for loop in load_controller_config(rig).loops if not loop.plant_url]
    except BadInputError:  # the rig has no controller, or is on another machine
        return None
    return names if len(names) > 1 else None


def _stated(keys: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in keys.items() if value not in (None, {}, [])}


def _events(interventions: Iterable[Intervention]) -> list[dict[str, Any]]:
    """A scenario clears no fault, so each lasts until it was cleared or replaced."""
    events: list[dict[str, Any]] = []
    injected: dict[tuple[str, str], dict[str, Any]] = {}
    for each in interventions:
        event = each.model_dump(exclude={"cleared"}, exclude_defaults=True)
        key = each.cleared or (each.fault and (each.fault.signal, each.fault.kind))
        if key and (earlier := injected.pop(key, None)):
            fault = earlier["fault"]
            fault["for_s"] = min(fault.get("for_s", math.inf), each.at_s - earlier["at_s"])
        if key and each.fault:
            injected[key] = event
        if not each.cleared:
            events.append(event)
    return [event for event in events if event.get("fault", {}).get("for_s") != 0]
