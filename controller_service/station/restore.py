"""What a loop starts with: its stored settings, if they still mean what they meant."""

from collections.abc import Mapping
from typing import NamedTuple

from controller_service.loop.commands import (
    Command,
    Settings,
    accepted_setpoints,
    initial_settings,
    judge,
    still_learned,
)
from controller_service.loop.setup import LoopSetup
from controller_service.loop.tuning import still_tuned
from controller_service.station.tuning import certify_tuned
from reactor_core.errors import BadInputError, CheckFailedError, located

Meaning = Mapping[str, str]
"""What gives settings their meaning, such as "the unit of flow", each with its value."""


class Restored(NamedTuple):
    settings: Settings
    loss: str | None
    """Why the stored settings could not be resumed, if they could not."""


def meaning_of(setup: LoopSetup, settings: Settings) -> Meaning:
    """The keys are stored, and one that only one side knows is not compared: never reword them."""
    meaning = {
        "the model": setup.config.model or "",
        "the list of set-points": ", ".join(sorted(setup.setpoints)),
        "the list of outputs": ", ".join(sorted(setup.outputs)),
    }
    tags = setup.config.tags
    mapped = {**tags.measurements, **tags.outputs} if tags else {}
    for name, signal in {**setup.measurements, **setup.outputs}.items():
        if name in settings.setpoints or name in setup.outputs:
            keys = mapped[name].model_dump(exclude_defaults=True) if tags else {}
            meaning[f"the unit of {name}"] = signal.unit
            meaning[f"the tag of {name}"] = ", ".join(f"{k} {keys[k]}" for k in sorted(keys))
    return meaning


def restore(
    setup: LoopSetup,
    stored: Settings | None,
    meaning: Meaning | None = None,
    loss: str | None = None,
) -> Restored:
    """Resume stored settings. After a loss, or if the rig has changed under them, wait in manual.

    `meaning` is what was stored with them, and `loss` why they are missing or out of date.
    """
    initial = initial_settings(setup)
    settings = initial
    if stored is not None:
        settings = stored.model_copy(update={"learned": still_learned(setup, stored), "tuned": {}})
        try:
            certify_tuned(setup, tuned := still_tuned(setup, stored.tuned))
            settings = settings.model_copy(update={"tuned": tuned})
            _require_same_meaning(meaning or {}, meaning_of(setup, stored))
            settings = settings.model_copy(update={"setpoints": _judged_again(setup, stored)})
        except (BadInputError, CheckFailedError) as error:
            loss = f"the stored settings no longer fit: {error}"
            kept = ("revision", "failsafe_reason", "learned", "tuned")
            settings = initial.model_copy(update={key: getattr(settings, key) for key in kept})
    return Restored(waiting_in_manual(settings, loss) if loss else settings, loss)


def waiting_in_manual(settings: Settings, loss: str) -> Settings:
    return settings.model_copy(update={"mode": "manual", "lost_reason": loss})


def _require_same_meaning(then: Meaning, now: Meaning) -> None:
    for aspect, value in now.items():
        if then.get(aspect, value) != value:
            raise BadInputError(f"{aspect} was {then[aspect]!r}, and is now {value!r}")


def _judged_again(setup: LoopSetup, stored: Settings) -> dict[str, float]:
    """The stored set-points, if an operator could ask for them and their design today.

    What is left of a program must fit too.
    """
    in_auto = initial_settings(setup).model_copy(update={"mode": "auto"})
    again = Command(design=stored.design, options=stored.options, setpoints=stored.setpoints)
    settings = judge(setup, in_auto, again, False)
    if stored.program and not stored.program.is_over:
        with located("program"):
            stored.program.check(accepted_setpoints(setup, settings))
    return settings.setpoints
