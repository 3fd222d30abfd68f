"""Words what happens to one loop, for the log and for the history."""

import json
import logging
from collections.abc import Mapping

from controller_service.law import LoadedDesign, Tuning
from controller_service.loop.commands import Command
from controller_service.loop.program import Segment, StoredProgram
from controller_service.loop.record import Record
from controller_service.station.alarms import Transition
from controller_service.station.history.events import Actor, LogEntry, bounded
from controller_service.station.history.historian import Historian

log = logging.getLogger(__name__)

Designs = Mapping[str, LoadedDesign]


class EventLog:
    def __init__(self, loop: str | None, historian: Historian | None) -> None:
        self._loop = loop
        self._historian = historian

    @property
    def failure(self) -> str | None:
        return self._historian.failure if self._historian else None

    def sample(self, record: Record, utc: float, monotonic: float) -> None:
        if self._historian and self._loop:
            self._historian.add_sample(self._loop, record, utc, monotonic)

    def changes(self, last: Record, record: Record, utc: float | None) -> None:
        """`utc` is the sample's, which a busy station hears of seconds later."""
        if (record.actual_mode, record.reason) != (last.actual_mode, last.reason):
            level = logging.INFO if record.actual_mode == record.mode else logging.WARNING
            reason = f" ({record.reason})" if record.reason else ""
            text = f"mode is {record.actual_mode}{reason}"
            self._note(LogEntry("mode", self._loop, text, utc=utc), level)
        if record.design != last.design:
            self._note(LogEntry("design", self._loop, f"design is {record.design}", utc=utc))

    def program(self, last: StoredProgram | None, now: StoredProgram | None) -> None:
        if (text := _describe_progress(now)) and text != _describe_progress(last):
            self._note(LogEntry("program", self._loop, text))

    def alarm(self, transition: Transition) -> None:
        alarm, state, change = transition.definition, transition.state, transition.change
        detail = f" ({state.detail})" if change == "raised" and state.detail else ""
        text = f"alarm {alarm.id} {change}: {alarm.message}{detail}"
        if change == "acknowledged":
            self._note(
                LogEntry("acknowledgement", self._loop, text, transition.actor, alarm=alarm.id)
            )
        else:
            level = logging.WARNING if change == "raised" else logging.INFO
            self._note(LogEntry("alarm", self._loop, text, alarm=alarm.id), level)

    def service(self, text: str) -> None:
        self._note(LogEntry("service", self._loop, text))

    def request(self, text: str, actor: Actor, refusal: str | None = None) -> None:
        self._note(LogEntry("command", self._loop, text, actor, refusal))

    async def flush(self) -> None:
        """All that was noted is on the disk afterwards, unless the disk fails."""
        if self._historian:
            await self._historian.flush()

    def _note(self, event: LogEntry, level: int = logging.INFO) -> None:
        line = f"{event.loop}: {event.text}" if event.loop else event.text
        if actor := event.actor:
            source = f" at {actor.address} over {actor.channel}" if actor.address else ""
            line = f"{bounded(line)}, by {actor.user}{source}"
        if event.refusal:
            line += f", refused: {event.refusal}"
        log.log(level, "%s", bounded(line, 1200))
        if self._historian:
            self._historian.add_event(event)


def describe(command: Command) -> str:
    parts = [f"mode {command.mode}"] if command.mode else []
    parts += [f"design {command.design}"] if command.design is not None else []
    parts += [f"option {name} {'on' if on else 'off'}" for name, on in command.options.items()]
    parts += [f"set-point {name} = {value}" for name, value in command.setpoints.items()]
    parts += [f"over {command.ramp_s:g} s"] if command.ramp_s else []
    parts += [f"output {name} = {value}" for name, value in command.outputs.items()]
    parts += ["forget what was learned"] if command.forget_learned else []
    parts += [
        f"tuning of {name}: {key} = {value}"
        for name, gains in command.tuning.items()
        for key, value in gains.items()
    ]
    parts += ["return to the file's gains"] if command.forget_tuning else []
    if test := command.experiment:
        parts += [
            f"relay experiment: {test.output} ± {test.amplitude:g}, "
            f"{test.measurement} within ± {test.band:g}"
        ]
    parts += ["end the relay experiment"] if command.end_experiment else []
    parts += ["end the program"] if command.end_program else []
    if program := command.program:
        parts += [f"program: {'; '.join(map(_describe_segment, program.segments))}"]
    return ", ".join(parts) or "no change"


def _describe_segment(segment: Segment) -> str:
    words = " and ".join(f"{name} to {value}" for name, value in segment.to.items())
    words += f" over {segment.ramp_s:g} s" if segment.ramp_s else ""
    words += f", hold {segment.hold_s:g} s" if segment.hold_s else ""
    return words + (f" within ± {segment.band:g}" if segment.band else "")


def _describe_progress(program: StoredProgram | None) -> str | None:
    """None until it has begun."""
    if program is None:
        return None
    place = f"segment {program.segment + 1} of {len(program.segments)}"
    if program.is_completed:
        return "the program is done"
    if program.end_reason:
        return f"the program ended in {place}: {program.end_reason}"
    segment = _describe_segment(program.segments[program.segment])
    return f"the program is in {place}: {segment}" if program.origins else None


def describe_retuning(design: str, old: Tuning, new: Tuning) -> str:
    changes = [
        f"{name} {key} from {json.dumps(was)} to {json.dumps(value)}"
        for name, gains in new.items()
        for key, value in gains.items()
        if value != (was := old.get(name, {}).get(key))
    ]
    return f"tuning of {design}: {', '.join(changes) or 'no change'}"


def describe_reload(old: Designs, old_tuned: Designs, new: Designs, new_tuned: Designs) -> str:
    """Of the designs in the files, and of those among them whose gains were changed live."""
    news = [f"{name} is new" for name in new if name not in old]
    news += [f"{name} is gone" for name in old if name not in new]
    for name in (name for name in new if name in old and new[name].design != old[name].design):
        was = old_tuned.get(name, old[name]).law.tuning()
        now = new_tuned.get(name, new[name]).law.tuning()
        news += [describe_retuning(name, was, now) if now and was != now else f"{name} is edited"]
    return "; ".join(news) or "no change"
