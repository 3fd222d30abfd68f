"""What was done to the plant, by whom and at which instant: enough to do it again."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from datetime import datetime

from pydantic import Field, StrictBool

from plant_emulator.config import RunStart
from plant_emulator.process.faults import Fault
from reactor_core.files import Count, NonNegative, Number, Schema

MAX_ENTRIES = 10_000
_PAGE_CHARACTERS = 2**16


class Intervention(Schema):
    """A change of the plant itself. Pausing it, or writing its inputs, is none."""

    at_s: NonNegative
    parameters: dict[str, Number] = Field(default_factory=dict)
    ramp_s: NonNegative = 0.0
    fault: Fault | None = None
    cleared: tuple[str, str] | None = None
    """The signal and the kind of a fault that was ended."""
    reset_trip: StrictBool = False


class RunStory(Schema):
    """How a run came to be where it is."""

    start: RunStart
    interventions: tuple[Intervention, ...] = ()


class JournalEntry(Schema):
    number: Count
    utc: datetime
    run: str
    time_s: NonNegative
    text: str
    who: str | None = None
    """None for what the plant did by itself."""
    intervention: Intervention | None = None
    story: RunStory | None = None
    """In the first entry of a run. That of a restored run goes back to time 0."""


def story_of(entries: Iterable[JournalEntry], run: str) -> RunStory | None:
    """None unless every entry of the run is there."""
    own = [entry for entry in entries if entry.run == run]
    if not own or own[0].story is None or own[-1].number - own[0].number != len(own) - 1:
        return None
    since = tuple(entry.intervention for entry in own if entry.intervention)
    return RunStory(start=own[0].story.start, interventions=own[0].story.interventions + since)


class Journal:
    """The newest entries, numbered from 0."""

    def __init__(self) -> None:
        self._entries: deque[JournalEntry] = deque(maxlen=MAX_ENTRIES)
        self.length = 0
        """Counts those too that have been dropped."""

    def __iter__(self) -> Iterator[JournalEntry]:
        return iter(self._entries)

    def add(self, entry: JournalEntry) -> None:
        self._entries.append(entry)
        self.length += 1

    def page(self, first: int) -> str:
        """Entries from this number on, one JSON object a line: few, so that no clock waits."""
        dropped = self.length - len(self._entries)
        text = ""
        for entry in itertools.islice(self, min(max(first, dropped), self.length) - dropped, None):
            text += entry.model_dump_json(exclude_defaults=True) + "\n"
            if len(text) > _PAGE_CHARACTERS:
                break
        return text
