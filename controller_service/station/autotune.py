"""Autotune: the loop runs a relay experiment, and the station fits it and proposes gains."""

import asyncio
import contextlib
import logging
from typing import Literal, Self

from controller_service.identification.experiment import UnusableDataError
from controller_service.identification.fit import ModelFit
from controller_service.law import Tuning
from controller_service.laws.pid.law import PidLoop
from controller_service.loop.commands import Command
from controller_service.loop.modes import Mode
from controller_service.loop.record import Record
from controller_service.loop.relay import RelayStatus
from controller_service.station.event_log import describe
from controller_service.station.history.events import CONTROLLER, Actor
from controller_service.station.proposal import (
    LEGS_TO_FIT,
    AutotuneRequest,
    Forecast,
    PidPlace,
    RelayRow,
    fit_relay,
    fitted_path,
)
from controller_service.station.proxy import LoopProxy
from reactor_core.errors import ReactorLoopError

log = logging.getLogger(__name__)

AutotuneState = Literal["running", "done", "aborted", "failed"]
_RETURN_WALL_S = 1.5
"""For the scan that returns the output. A paused plant has none."""


class Autotune:
    """One run. It never changes a gain."""

    def __init__(self, proxy: LoopProxy, request: AutotuneRequest, revision: int) -> None:
        self.request = request
        self.state: AutotuneState = "running"
        self.reason: str | None = None
        self.status = RelayStatus(revision)
        self.rows: list[RelayRow] = []
        self.fit: ModelFit | None = None
        self.design = proxy.settings.design
        self._proxy = proxy
        self._place = PidPlace.of(proxy.in_effect().law, request)
        self._proposed: tuple[PidLoop, Forecast] | None = None
        self._present: tuple[PidPlace, Forecast] | None = None
        self._is_ending = False
        self._unsubscribe = proxy.records.subscribe(self._follow)
        self._task = asyncio.create_task(self._run())
        if proxy.record.experiment:  # it may be over already
            self._follow(proxy.record)

    @classmethod
    async def start(cls, proxy: LoopProxy, request: AutotuneRequest, actor: Actor) -> Self:
        command = Command(experiment=request.test)
        if request.measurement in proxy.setup.setpoints and request.output in proxy.setup.outputs:
            try:
                PidPlace.of(proxy.in_effect().law, request).require_paired(request)
            except ReactorLoopError as error:
                await proxy.note_refusal(describe(command), actor, str(error))
                raise
        await proxy.submit(command, actor)
        return cls(proxy, request, proxy.experiment_revision)

    @property
    def tuning(self) -> Tuning | None:
        if self._proposed is None:
            return None
        loop = self._proposed[0]
        return {loop.measurement: {"kp": loop.kp, "ti_s": loop.ti_s, "td_s": loop.td_s}}

    async def forecasts(self) -> dict[str, Forecast]:
        """For the proposed gains, and for those in effect now if they are a PID's."""
        if self._proposed is None or self.fit is None:
            return {}
        proposed = {"proposed": self._proposed[1]}
        place = PidPlace.of(self._proxy.in_effect().law, self.request)
        if place.loop is None or not place.share:
            return proposed
        if self._present is None or self._present[0] != place:
            path = fitted_path(self.fit, self.request)
            self._present = place, await asyncio.to_thread(place.forecast, path, place.loop)
        return {"present": self._present[1]} | proposed

    async def abort(self, actor: Actor) -> None:
        if self.state == "running":
            await self._end_experiment(actor)
            self._finish("aborted", f"{actor.user} aborted it")

    def _follow(self, record: Record) -> None:
        status = record.experiment
        if not self.status.is_running:
            return
        if status is None or status.revision != self.status.revision:
            if record.actual_mode is not Mode.OFFLINE and not self.rows:
                return  # from before the command
            status = self.status._replace(abort=record.reason or "the control process restarted")
        self.status = status
        if status.abort and not self._is_ending:
            self._finish("aborted", status.abort)
        elif not status.abort and record.is_sample and record.time_s is not None:
            measured = record.measurements[self.request.measurement].value
            if measured is not None and not (self.rows and record.time_s <= self.rows[-1].time_s):
                self.rows.append(
                    RelayRow(record.time_s, record.outputs[self.request.output], measured)
                )

    async def _run(self) -> None:
        try:
            self.fit = await self._first_sure_fit()
            await self._end_experiment(CONTROLLER)
            self._proposed = await asyncio.to_thread(self._propose, self.fit)
        except ReactorLoopError as error:
            self._finish("failed", str(error))
        except Exception as error:  # or it would be shown as running for ever
            log.exception("autotune failed")
            await self._end_experiment(CONTROLLER)
            self._finish("failed", f"{type(error).__name__}: {error}")
        else:
            self._finish("done", None)

    async def _first_sure_fit(self) -> ModelFit:
        """The relay goes on during a fit, so no time is lost if that is not sure enough."""
        legs = 0
        while True:
            wanted = next(each for each in LEGS_TO_FIT if each > legs)
            while self.status.legs < wanted:
                await self._proxy.changed()
            legs = self.status.legs
            try:
                return await asyncio.to_thread(fit_relay, list(self.rows), self.request)
            except UnusableDataError:
                if legs == LEGS_TO_FIT[-1]:
                    raise

    def _propose(self, fit: ModelFit) -> tuple[PidLoop, Forecast]:
        path = fitted_path(fit, self.request)
        loop = self._place.propose(path, self.request)
        return loop, self._place.forecast(path, loop)

    async def _end_experiment(self, actor: Actor) -> None:
        self._is_ending = True
        if self.status.is_running:
            await self._proxy.submit(Command(end_experiment=True), actor)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_RETURN_WALL_S):
                    while self.status.is_running:
                        await self._proxy.changed()

    def _finish(self, state: AutotuneState, reason: str | None) -> None:
        if self.state == "running":
            self.state, self.reason = state, reason
            self._unsubscribe()
            self._task.cancel()
            self._proxy.note(f"autotune {state}: {reason or self._describe_proposal()}")

    def _describe_proposal(self) -> str:
        ((name, gains),) = (self.tuning or {}).items()
        return f"for {name} it proposes " + ", ".join(f"{k} = {v:g}" for k, v in gains.items())
