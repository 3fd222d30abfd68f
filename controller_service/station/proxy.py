"""One loop as the station knows it. Every command passes through here, whoever sends it."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable, Collection
from dataclasses import replace
from functools import partial

from controller_service.law import LoadedDesign
from controller_service.loop.commands import (
    Command,
    LatchedError,
    Settings,
    WrongModeError,
    judge,
    judge_reload,
    options_in_effect,
    require_meant_design,
)
from controller_service.loop.loop import Start
from controller_service.loop.modes import Mode
from controller_service.loop.record import Record, offline_record
from controller_service.loop.setup import LoopSetup
from controller_service.rig import load_loop
from controller_service.runtime.messages import (
    TRUST_REPORT_WALL_S,
    LoopLaunch,
    Message,
    News,
    Order,
    Reload,
    Reloaded,
    Report,
    ResetTrip,
    TripAnswer,
    checked_designs,
)
from controller_service.station.alarms import (
    CONTROL_SILENT,
    SETTINGS_LOST,
    STORAGE_FAILURE,
    Annunciator,
    Conditions,
    Feed,
    Transition,
    all_definitions,
)
from controller_service.station.event_log import (
    EventLog,
    describe,
    describe_reload,
    describe_retuning,
)
from controller_service.station.history.events import ANONYMOUS, CONTROLLER, Actor, bounded
from controller_service.station.history.historian import Historian
from controller_service.station.outlook import PAUSED, Outlook
from controller_service.station.store import LoopStore, SettingsStore
from controller_service.station.timing import LoopTiming, TimingStatistics
from controller_service.station.tuning import certify_tuned, checked
from reactor_core.access import PlantCredentials
from reactor_core.errors import BadInputError, ReactorLoopError, require_known

_ACKNOWLEDGE_WALL_S = 8.0
"""Longer than the supervisor lets it hang, or outputs that end with it would be answered 200."""
_CHECK_EVERY_WALL_S = 0.25
_SILENT_CHECKS = 4
"""Counted in checks, so that a stall of our own raises no alarm."""
_RETURN_WALL_S = 2.0
"""For an experiment's output to come back to rest when the service stops."""
_RELEASE_WALL_S = 2.0
"""For a plant to show that it has released its trip."""
_SILENT = "the control process does not answer"
_STARTING = "the control process is starting"


def _resolve(answer: asyncio.Future[str | None] | None, refusal: str | None) -> None:
    if answer is not None and not answer.done():
        answer.set_result(refusal)


class LoopProxy:
    def __init__(
        self,
        setup: LoopSetup,
        settings: Settings,
        plant_url: str,
        store: SettingsStore,
        start: Start,
        historian: Historian | None = None,
        plant_credentials: PlantCredentials | None = None,
    ) -> None:
        self.setup = setup
        self.settings = settings
        self.plant_url = plant_url
        self.plant_credentials = plant_credentials
        self.sampled_utc: float | None = None
        self.commands = {"accepted": 0, "refused": 0}
        self.alarms = Annunciator(all_definitions(setup), store.load_alarms(self.name))
        self.alarms.transitions.subscribe(self._alarm_changed)
        self.records: Feed[Record] = Feed()
        self.was_interrupted = settings.excursion is not None
        """Whether the service last stopped in the middle of an experiment."""
        self.experiment_revision = 0
        """That of the latest experiment which the control process has accepted."""
        self.waiting_outputs: dict[str, float] = {}
        """An operator's, from when they are accepted until a sample has carried them out."""
        self._tuned = self._tuned_before = certify_tuned(setup, settings.tuned)
        self._engineering = asyncio.Lock()
        """Held while gains or designs are checked, which must not hold up an operator."""
        self._reloaded: asyncio.Future[str | None] | None = None
        self._resetting = asyncio.Lock()
        self._trip_answer: asyncio.Future[str | None] | None = None
        self._conditions = Conditions(setup, self.alarms)
        self._log = EventLog(self.name, historian)
        self._store = LoopStore(store, setup)
        self._timing = TimingStatistics()
        self._start = start
        self._one_at_a_time = asyncio.Lock()
        self._forward: Callable[[Message], None] | None = None
        self._answer: asyncio.Future[str | None] | None = None
        self._report: Report | None = None
        self._record = offline_record(setup, settings, _STARTING)
        self._changed: asyncio.Event | None = None
        self._silent_checks = 0
        self._needs_storing = asyncio.Event()
        self._adopt(settings)

    @property
    def name(self) -> str:
        return self.setup.config.name

    @property
    def record(self) -> Record:
        """The last sample, unless the control process has since fallen silent."""
        if self._report is not None and not self.is_answering:
            return offline_record(self.setup, self.settings, _SILENT, self._record.alarms)
        return self._record

    @property
    def tracking_setpoints(self) -> list[str]:
        """Those that follow their measurements just now."""
        if self.record.actual_mode not in (Mode.MANUAL, Mode.TRACKING):
            return []
        return [name for name, config in self.setup.config.setpoints.items() if config.track]

    @property
    def targets(self) -> dict[str, float]:
        """The operator's set-points. One that tracks is the record's: the stored one lags."""
        working = self.record.setpoints
        tracked = {name: working[name] for name in self.tracking_setpoints if name in working}
        return self.settings.setpoints | tracked

    @property
    def idle_setpoints(self) -> tuple[str, ...]:
        return self.in_effect().law.idle_setpoints(options_in_effect(self.setup, self.settings))

    @property
    def outlook(self) -> Outlook:
        tags = self.setup.config.tags
        return Outlook(
            self.record,
            self.in_effect().law,
            self.waiting_outputs,
            is_paused=self.speed == 0,
            can_reset_trip=tags is None or tags.can_reset_trip,
        )

    @property
    def speed(self) -> float | None:
        return self._report.speed if self._report and self.is_answering else None

    @property
    def timing(self) -> LoopTiming:
        summary = self._timing.summary()
        return summary if self.is_answering else summary.model_copy(update={"period_wall_s": None})

    @property
    def is_stored(self) -> bool:
        return self._store.failure is None

    @property
    def is_connected(self) -> bool:
        return self.record.actual_mode is not Mode.OFFLINE

    @property
    def is_answering(self) -> bool:
        """Whether the control process has reported lately."""
        report = self._report
        return report is not None and time.monotonic() - report.monotonic < TRUST_REPORT_WALL_S

    def in_effect(self, design: str | None = None) -> LoadedDesign:
        """A design, by default the active one, with any gains that were changed live."""
        name = design or self.settings.design
        return self._tuned.get(name) or self.setup.designs[name]

    async def changed(self) -> None:
        """Wait for the next sample, command or change of an alarm."""
        self._changed = self._changed or asyncio.Event()
        await self._changed.wait()

    async def submit(self, command: Command, actor: Actor = ANONYMOUS) -> None:
        """Judge a command, store it, then pass it on. If this raises, nothing has changed.

        Manual and its outputs are obeyed even if nothing can be stored.
        """
        # Shielded: a client that hangs up must not leave a command stored but not passed on.
        await asyncio.shield(self._logged(describe(command), actor, self._submit(command, actor)))

    async def reload(self, actor: Actor = ANONYMOUS) -> None:
        """Read the rig's design files again. If this raises, nothing has changed."""
        await asyncio.shield(self._logged("reload the designs", actor, self._reload(actor)))

    async def reset_trip(self, actor: Actor = ANONYMOUS) -> None:
        """Have the plant release its trip. The loop stays in failsafe."""
        await asyncio.shield(self._logged("reset the trip", actor, self._reset_trip(actor)))

    async def interrupt_experiment(self) -> None:
        """Before the service stops: return the output, and let the next start know why."""
        if (excursion := self.settings.excursion) is None:
            return
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_RETURN_WALL_S):
                await self.submit(Command(end_experiment=True), CONTROLLER)
                while self.settings.excursion:
                    await self.changed()
            at_rest = excursion.model_copy(update={"low": excursion.rest, "high": excursion.rest})
            revision = self.settings.revision + 1
            self._adopt(
                self.settings.model_copy(update={"excursion": at_rest, "revision": revision})
            )

    def note(self, text: str) -> None:
        self._log.service(text)

    async def acknowledge(self, alarm_id: str, actor: Actor = ANONYMOUS, comment: str = "") -> bool:
        """Whether the alarm awaited it. This works even if nothing can be stored."""
        require_known("alarm", [alarm_id], self.alarms.definitions)
        was_awaited = self.alarms.acknowledge(alarm_id, actor)
        if comment:
            self._log.request(f"comment on alarm {alarm_id}: {comment}", actor)
        await asyncio.shield(self.store_changes())
        await self._log.flush()
        return was_awaited

    async def note_refusal(self, request: str, actor: Actor, refusal: str) -> None:
        """Log a request that was refused before it could become a `Command`."""
        self._log.request(request, actor, refusal)
        await self._log.flush()

    def watch(self) -> None:
        """Raise and clear the alarms that no message announces."""
        is_silent = self._report is not None and not self.is_answering
        self._silent_checks = self._silent_checks + 1 if is_silent else 0
        if self._silent_checks >= _SILENT_CHECKS:
            self.alarms.set(CONTROL_SILENT, True, _SILENT)
        self._judge_storage()

    async def keep_stored(self) -> None:
        """Store what changes by itself: alarms, a latched fault, and what the law has learned."""
        while True:
            await self._needs_storing.wait()
            self._needs_storing.clear()
            await self.store_changes()

    async def store_changes(self) -> None:
        async with self._one_at_a_time:
            await self._store.catch_up(self.settings, self.alarms.states)

    def attach(self, forward: Callable[[Message], None]) -> LoopLaunch:
        """A control process has been started: say what it is to run."""
        self._forward = forward
        start, self._start = self._start, Start()
        setup = self.setup
        return LoopLaunch(
            setup.config,
            setup.folder,
            checked_designs(setup),
            setup.check_setpoints,
            self.plant_url,
            self.settings,
            start,
            active_alarms=self.alarms.active(),
            plant_credentials=self.plant_credentials,
        )

    def detach(self, reason: str) -> None:
        self._forward = self._report = None
        self.alarms.set(CONTROL_SILENT, True, reason)
        self._show(offline_record(self.setup, self.settings, reason, self._record.alarms))
        _resolve(self._answer, "the control process stopped before it took the outputs")
        _resolve(self._reloaded, "the control process stopped before it took them")
        _resolve(self._trip_answer, "the control process stopped before the plant answered")

    def latch(self, reason: str) -> None:
        """Have the next control process start this loop in failsafe."""
        self.settings = self.settings.model_copy(update={"failsafe_reason": reason})
        self._needs_storing.set()

    def receive(self, message: News) -> None:
        if isinstance(message, Report):
            self._take_report(message)
        elif isinstance(message, Reloaded):
            _resolve(self._reloaded, message.refusal)
        elif isinstance(message, TripAnswer):
            _resolve(self._trip_answer, message.refusal)
        elif message.settings.revision >= self.settings.revision:
            self._adopt(message.settings)
            self._needs_storing.set()
            if message.refusal:
                self._tuned = self._tuned_before
                if self._answer and not self._answer.done():
                    self._answer.set_exception(WrongModeError(message.refusal))
            _resolve(self._answer, None)
            self._notify()

    def _adopt(self, settings: Settings) -> None:
        self._log.program(self.settings.program, settings.program)
        self.settings = settings
        loss = settings.lost_reason
        self.alarms.set(SETTINGS_LOST, loss is not None, loss)

    def _judge_storage(self) -> None:
        alarm, of_settings = STORAGE_FAILURE, self._store.failure
        if of_settings and self.alarms.states[alarm].detail != bounded(of_settings):
            self.alarms.set(alarm, False)  # a standing fault of the history must not hide this one
        failure = of_settings or self._log.failure
        self.alarms.set(alarm, failure is not None, failure)

    def _take_report(self, report: Report) -> None:
        last, self._report = self._report, report
        self._timing.add(report.timing)
        if last is None or report.monotonic - last.monotonic > TRUST_REPORT_WALL_S:
            # A row that knows nothing, so that no trend draws a line across the silence.
            gap = offline_record(self.setup, self.settings, _SILENT)
            self._log.sample(gap, report.utc - 1e-5, report.monotonic)
        self.alarms.set(CONTROL_SILENT, False)
        if report.record is not None:
            self.sampled_utc = report.utc
            self._log.sample(report.record, report.utc, report.monotonic)
            self._show(report.record, report.utc)
            self._conditions.follow(report)

    async def _logged(self, request: str, actor: Actor, change: Awaitable[None]) -> None:
        try:
            await change
            self.commands["accepted"] += 1
        except ReactorLoopError as error:
            self.commands["refused"] += 1
            self._log.request(request, actor, str(error))
            raise
        finally:
            await self._log.flush()

    def _judge(self, command: Command) -> Settings:
        is_tracking = self.record.actual_mode is Mode.TRACKING
        try:
            return judge(self.setup, self.settings, command, self.is_connected, is_tracking)
        except LatchedError:
            if (outlook := self.outlook).is_tripped:
                words = f"outputs cannot be moved while the plant is tripped; {outlook.next_step()}"
                raise LatchedError(words) from None
            raise

    async def _submit(self, command: Command, actor: Actor) -> None:
        if not (command.tuning or command.forget_tuning or command.design is not None):
            await self._carry_out(command, actor, describe(command), self.settings.design)
            return
        async with self._engineering:
            settings, words = self._judge(command), describe(command)
            name, tuned = settings.design, None
            if command.tuning or command.forget_tuning:
                tuned = await checked(partial(certify_tuned, self.setup, settings.tuned))
                old, new = self.in_effect(name), tuned.get(name) or self.setup.designs[name]
                change = describe_retuning(name, old.law.tuning(), new.law.tuning())
                rest = command.model_copy(update={"tuning": {}})
                words = change if rest == Command() else f"{describe(rest)}, {change}"
            await self._carry_out(command, actor, words, name, tuned)

    async def _carry_out(
        self,
        command: Command,
        actor: Actor,
        words: str,
        design: str,
        tuned: dict[str, LoadedDesign] | None = None,
    ) -> None:
        may_fall_through = command.outputs or command.experiment  # neither is stored
        by_hand = Command(
            mode=command.mode and "manual",
            outputs=command.outputs,
            end_experiment=command.end_experiment,
        )
        async with self._one_at_a_time:
            require_meant_design(command, design, self.settings.design)
            settings = self._judge(command)
            store = self._store.catch_up if command == by_hand else self._store.save
            await store(settings, self.alarms.states)
            outlook = replace(self.outlook, law=self.in_effect(settings.design).law)
            words = "; ".join([words, *outlook.remarks(command)])
            if not may_fall_through:
                self._log.request(words, actor)
            self._adopt(settings)
            self._tuned_before, self._tuned = self._tuned, self._tuned if tuned is None else tuned
            self._judge_storage()
            refusal = await self._pass_on(Order(self.name, command, settings.design))
            if not refusal:
                self.waiting_outputs |= command.outputs
            if command.experiment and not refusal:
                self.experiment_revision = settings.revision
            self._notify()
            if self.settings != settings:  # its answer has the latest ramps and learned gains
                await self._store.catch_up(self.settings, self.alarms.states)
        if may_fall_through:
            if refusal:
                raise WrongModeError(refusal)
            self._log.request(words, actor)

    async def _reset_trip(self, actor: Actor) -> None:
        if not self.outlook.can_reset_trip:
            raise WrongModeError("this loop has no `tags.trip_reset`; reset the trip at the plant")
        async with self._resetting:
            if self._forward is None or not self.is_answering:
                raise WrongModeError("the control process is not running")
            self._trip_answer = asyncio.get_running_loop().create_future()
            self._forward(ResetTrip(self.name))
            if refusal := await self._trip_answer:
                raise WrongModeError(refusal)
        if self.outlook.is_paused:
            self._log.request(f"reset the trip; it does not show yet, since {PAUSED}", actor)
            return
        try:
            async with asyncio.timeout(_RELEASE_WALL_S):
                while self.outlook.is_tripped:
                    await self.changed()
        except TimeoutError:
            raise WrongModeError("the plant was asked, and still reports its trip") from None
        self._log.request("reset the trip", actor)

    async def _reload(self, actor: Actor) -> None:
        async with self._engineering:
            old = self.setup
            read = await checked(partial(load_loop, old.config, old.folder, old.rig_loops))
            setup = replace(old, designs=read.designs, withheld=read.withheld)
            kept = judge_reload(setup, self.settings).tuned
            tuned = await checked(partial(certify_tuned, setup, kept))
            async with self._one_at_a_time:
                judge_reload(setup, self.settings)  # an operator may have moved a set-point
                if self._forward is not None:
                    self._reloaded = asyncio.get_running_loop().create_future()
                    self._forward(Reload(self.name, checked_designs(setup)))
                    if refusal := await self._reloaded:
                        raise BadInputError(refusal)
                news = describe_reload(old.designs, self._tuned, setup.designs, tuned)
                self._log.request(f"reload the designs: {news}", actor)
                self.setup, self._tuned = setup, tuned
                self._adopt(judge_reload(setup, self.settings))
                await self._store.catch_up(self.settings, self.alarms.states)
                self._notify()

    async def _pass_on(self, order: Order) -> str | None:
        """Why it has not arrived. If the loop has changed since and refuses it, this raises."""
        if self._forward is None:
            return "the control process is not running"
        self._answer = asyncio.get_running_loop().create_future() if self.is_answering else None
        self._forward(order)
        if self._answer:
            with contextlib.suppress(TimeoutError):
                return await asyncio.wait_for(self._answer, _ACKNOWLEDGE_WALL_S)
        return None

    def _show(self, record: Record, utc: float | None = None) -> None:
        last, self._record, self.waiting_outputs = self._record, record, {}
        self._log.changes(last, record, utc)
        self.records.publish(record)
        self._notify()

    def _alarm_changed(self, transition: Transition) -> None:
        self._log.alarm(transition)
        self._needs_storing.set()
        self._notify()

    def _notify(self) -> None:
        if self._changed:
            self._changed.set()
            self._changed = None


async def watch(proxies: Collection[LoopProxy]) -> None:
    """One task for all, since a timer for each would cost more than its checks."""
    while True:
        await asyncio.sleep(_CHECK_EVERY_WALL_S)
        for proxy in proxies:
            proxy.watch()
