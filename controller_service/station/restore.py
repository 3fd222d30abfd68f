"""What a loop starts with: its stored settings, if they still mean what they meant."""

from typing import NamedTuple

from controller_service.design import digest
from controller_service.loop.commands import Command, Learned, Settings, initial_settings, judge
from controller_service.loop.setup import LoopSetup
from reactor_core.errors import BadInputError


class Restored(NamedTuple):
    settings: Settings
    misfit: str | None
    """Why the stored settings could not be resumed, if they could not."""


def restore(setup: LoopSetup, stored: Settings | None) -> Restored:
    """Resume stored settings. If the rig has changed under them, wait in manual instead."""
    initial = initial_settings(setup)
    if stored is None:
        return Restored(initial, None)
    stored = stored.model_copy(update={"learned": _still_learned(setup, stored)})
    again = Command(design=stored.design, options=stored.options, setpoints=stored.setpoints)
    try:
        setpoints = judge(setup, initial, again, is_connected=False).setpoints
    except BadInputError as error:
        changes = {"design": initial.design, "setpoints": initial.setpoints, "options": {}}
        return Restored(stored.model_copy(update={**changes, "mode": "manual"}), str(error))
    return Restored(stored.model_copy(update={"setpoints": setpoints}), None)


def _still_learned(setup: LoopSetup, stored: Settings) -> dict[str, Learned]:
    """All but what was learned from gains that a design no longer has."""
    return {
        name: learned
        for name, learned in stored.learned.items()
        if name not in setup.designs
        or learned.from_gains_sha256 == digest(setup.designs[name].design.gains)
    }
