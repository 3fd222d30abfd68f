"""The process against a clock, and the judge of every write. It knows no protocol."""

import asyncio
import logging
import math
import time
import uuid
from collections import Counter, deque
from collections.abc import AsyncIterator, Awaitable, Callable, Hashable, Iterator
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from fractions import Fraction

from plant_emulator.config import MAX_SPEED, MIN_SPEED, PlantSetup, RunStart, start_anew
from plant_emulator.description import PlantDescription
from plant_emulator.journal import Intervention, Journal, JournalEntry, RunStory, story_of
from plant_emulator.process.process import Process
from plant_emulator.process.watchdog import WriteRefusedError
from plant_emulator.snapshot import SavedRun, model_digest, read_snapshot, write_snapshot
from reactor_core.errors import BadInputError, require_known
from reactor_core.signals import Values, by_name, check_values, nominal_values

SLICE_WALL_S = 0.01
"""The longest that integration keeps clients waiting, give or take a few steps of the model."""
STALL_WALL_S = 0.1
"""Whatever passes beyond this between two calls of `catch_up` is the emulator's own fault."""
WATCHDOG_FLOOR_WALL_S = 1.0
MAX_STEPS_PER_CALL = 100_000
_REFUSALS_LOGGED_PER_WALL_S = 10

_log = logging.getLogger(__name__)
TICK_WALL_S = STALL_WALL_S / 2
"""How often subscribers hear of the numbers that change all the time."""


def check_speed(speed: float) -> None:
    if not MIN_SPEED <= speed <= MAX_SPEED:
        raise BadInputError(f"speed must be from {MIN_SPEED:g} to {MAX_SPEED:g}, not {speed:g}")


class LiveProcess:
    """Plant time is due at `origin + speed × wall time since`; no error builds up tick by tick."""

    def __init__(
        self,
        setup: PlantSetup,
        speed: float,
        paused: bool,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._setup = setup
        self._clock = clock
        self._speed = speed
        self.paused = paused
        self.setpoints = nominal_values(setup.plant.measurements)
        """Only passed on, from a scenario to a controller. The process never reads them."""
        self.writes: Counter[str] = Counter()
        """How often each input has been written, through any face."""
        self.viewers: list[Callable[[], Awaitable[None]]] = []
        """Each face keeps what it shows its clients, and renews it when called."""
        self._changing = asyncio.Lock()
        """Only a long step holds this across a wait. Changes queue up behind it, and reads see
        the instant before it, since reading the sensors would draw noise."""
        self._last_refusal = ""
        self._refusals_logged_at = deque(
            [-math.inf] * _REFUSALS_LOGGED_PER_WALL_S, _REFUSALS_LOGGED_PER_WALL_S
        )
        self.description = PlantDescription.of(setup)
        self.journal = Journal()
        self._caller: Hashable | None = None
        self.reset()

    @property
    def speed(self) -> float:
        return 0.0 if self.paused else self._speed

    @property
    def longest_step_s(self) -> float:
        return MAX_STEPS_PER_CALL * self.process.plant.max_step_s

    async def show_present(self) -> None:
        """Before a read, and on the tick between requests."""
        if not self._changing.locked():
            self.catch_up()
            await self._show()

    @asynccontextmanager
    async def change(self, caller: Hashable | None = None) -> AsyncIterator[None]:
        """Around a write or a command: it acts on the present, and every face shows the result."""
        async with self._changing:
            self.catch_up()
            if self.process.watchdog.tripped:
                await self._show()  # a write may clear a trip that nobody has seen
            self.log_troubles()
            self._caller = caller
            yield
            await self._show()

    async def _show(self) -> None:
        self.log_troubles()
        for renew in self.viewers:
            await renew()

    def reset(self, start: RunStart | None = None) -> None:
        """Begin a new run, at the same speed and paused if this one was."""
        setup = self._setup if start is None else self._setup_for(start)
        chance = {"seed": setup.config.seed, "noise": setup.config.noise}
        start = (start or RunStart()).model_copy(update=chance)
        self._begin(Process(setup), start, Fraction())
        self.note("A new run begins", story=RunStory(start=start))

    def save(self) -> str:
        story = story_of(self.journal, self.run_id)
        run = SavedRun(
            model=self._setup.config.model,
            model_sha256=model_digest(self._setup),
            start=self._start,
            interventions=story and story.interventions,
            stepped_to_s=self._stepped_to_s.as_integer_ratio(),
            process=self.process.save(),
        )
        return write_snapshot(run)

    def restore(self, snapshot: str) -> None:
        """Begin a new run where the snapshot was saved, or raise and change nothing."""
        run = read_snapshot(snapshot)
        run.require_model(self._setup)
        try:
            process = Process(self._setup_for(run.start))
            process.restore(run.process)
            stepped_to_s = Fraction(*run.stepped_to_s)
        except Exception as error:  # a user's model may raise anything
            raise BadInputError(f"it does not fit this plant: {error}") from None
        self._begin(process, run.start, stepped_to_s)
        story = None
        if run.interventions is not None:
            story = RunStory(start=run.start, interventions=run.interventions)
        self.note("A new run begins from a snapshot", story=story)

    def _setup_for(self, start: RunStart) -> PlantSetup:
        # The model's other fields, such as the size of a grid, are not a client's to change.
        require_known("parameter", start.parameters, by_name(self._setup.plant.parameter_signals()))
        return start_anew(self._setup, start)

    def _begin(self, process: Process, start: RunStart, stepped_to_s: Fraction) -> None:
        if self.journal.length:
            self.note("The run ends")
        self.process, self._start, self._stepped_to_s = process, start, stepped_to_s
        self.run_id = uuid.uuid4().hex
        self.lag_wall_s = 0.0
        self._troubles: list[str] = []
        self.last_write: tuple[Hashable, float] | None = None
        """Who last wrote inputs in this run, and when."""
        self._began_wall_s = self._ended_wall_s = self._clock()
        self._set_origin()

    def note(
        self,
        text: str,
        intervention: Intervention | None = None,
        story: RunStory | None = None,
    ) -> None:
        """Tell the log and the journal what the caller of this change has done."""
        _log.info("%s (plant time %.6g s)", text, self.process.time_s)
        self._enter(text, self._caller, intervention, story)

    def _enter(
        self,
        text: str,
        who: Hashable | None = None,
        intervention: Intervention | None = None,
        story: RunStory | None = None,
    ) -> None:
        entry = JournalEntry(
            number=self.journal.length,
            utc=datetime.now(UTC),
            run=self.run_id,
            time_s=self.process.time_s,
            text=text,
            who=None if who is None else str(who),
            intervention=intervention,
            story=story,
        )
        self.journal.add(entry)

    def write(
        self,
        writer: Hashable,
        inputs: Values,
        parameters: Values,
        heartbeat_s: float | None = None,
        setpoints: Values | None = None,
    ) -> None:
        """Carry out a request whole, or log why not, raise and change nothing."""
        self.log_troubles()  # this write may clear a trip that nobody has seen
        try:
            check_values("set-point", setpoints or {}, self.process.plant.measurements)
            if parameters:
                self.process.check_parameters(parameters)
            if inputs or heartbeat_s is not None:
                self.process.write(inputs, heartbeat_s, writer)
        except (WriteRefusedError, BadInputError) as error:
            self.log_refusal(writer, str(error))
            raise
        time_s = self.process.time_s
        if inputs:
            self.last_write = (writer, time_s)
        # A client that writes the same values at every cycle must not fill the journal.
        if changes := {n: v for n, v in parameters.items() if not self.process.rests_at(n, v)}:
            self.process.set_parameters(changes)
            text = "Set " + ", ".join(f"{name} to {value:g}" for name, value in changes.items())
            self._enter(text, writer, Intervention(at_s=time_s, parameters=changes))
        self.writes.update(inputs.keys())
        self.setpoints.update(setpoints or {})

    def log_refusal(self, writer: Hashable, reason: str) -> None:
        """But not the same one again at every sample, nor a flood of different ones."""
        refusal, now = f"Refused a write from {writer}: {reason}", self._clock()
        if refusal != self._last_refusal and now - self._refusals_logged_at[0] >= 1:
            self._last_refusal = refusal
            self._refusals_logged_at.append(now)
            _log.warning("%s", refusal)

    def log_troubles(self) -> None:
        """Those that are new."""
        process, troubles = self.process, []
        if process.trip_reason:
            troubles.append(f"Process trip: {process.trip_reason}; the safe inputs apply")
        if process.watchdog.tripped:
            troubles.append("Watchdog trip: the heartbeat stopped; the safe inputs apply")
        if process.failure:
            troubles.append(f"No measurement is good until a reset: {process.failure}")
        for trouble in troubles:
            if trouble not in self._troubles:
                _log.warning("%s (plant time %.6g s)", trouble, process.time_s)
                self._enter(trouble)
        self._troubles = troubles

    def set_pace(self, *, speed: float | None = None, paused: bool | None = None) -> None:
        """Go on from the time reached. What a lagging plant still owed is not made up."""
        before = self.speed
        if speed is not None:
            check_speed(speed)
        self.catch_up()
        self._speed = self._speed if speed is None else speed
        self.paused = self.paused if paused is None else paused
        if self.speed != before:
            if self.lag_wall_s:
                _log.warning("Gave up a lag of %.3g wall seconds", self.lag_wall_s)
            self.lag_wall_s = 0.0
            self._set_origin()

    def catch_up(self) -> None:
        """Integrate towards the time that is due, for one slice at most."""
        now, process = self._clock(), self.process
        since_last_wall_s, self._began_wall_s = now - self._began_wall_s, now
        if self.paused:
            self._ended_wall_s = now
            return
        shown_s = process.time_s
        due_s = self._origin_s + (now - self._origin_wall_s) * self._speed
        # The writer answers only for time in which it could have been heard, at the stated speed.
        counted_until_s = shown_s + min(since_last_wall_s, STALL_WALL_S) * self._speed
        while process.time_s < due_s:
            stop_s = min(due_s, process.time_s + process.plant.max_step_s)
            process.watchdog.excuse(max(0.0, stop_s - max(process.time_s, counted_until_s)))
            process.advance_to(stop_s)
            if self._clock() - now > SLICE_WALL_S:
                break
        self.lag_wall_s = max(0.0, due_s - process.time_s) / self._speed
        ended = self._clock()
        # Plant time may still lag too far to reveal how old the samples before a stall are.
        if (ended - self._ended_wall_s) * self._speed > process.watchdog.timeout_s / 2:
            process.watchdog.expire(shown_s)
        self._ended_wall_s = ended

    def step(self, duration_s: float) -> Iterator[None]:
        """Advance a paused plant as an offline run would, yielding after each slice."""
        longest_s = self.longest_step_s
        if not 0 < duration_s <= longest_s:
            raise BadInputError(
                f"seconds must be above 0 and at most {longest_s:g}, not {duration_s:g}"
            )
        # Summed exactly, so that k equal steps end at the very float `k * duration_s`.
        if float(self._stepped_to_s) != self.process.time_s:
            self._stepped_to_s = Fraction(self.process.time_s)
        self._stepped_to_s += Fraction(duration_s)
        began = self._clock()
        for _ in self.process.steps_to(float(self._stepped_to_s)):
            if self._clock() - began > SLICE_WALL_S:
                yield
                began = self._clock()

    def _set_origin(self) -> None:
        process = self.process
        self._origin_s, self._origin_wall_s = process.time_s, self._began_wall_s
        timeout_s = max(self._setup.config.watchdog_s, WATCHDOG_FLOOR_WALL_S * self.speed)
        process.watchdog.retime(timeout_s, process.time_s)
