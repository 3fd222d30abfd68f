"""The documents that the API answers with, built from a proxy."""

from dataclasses import asdict
from datetime import UTC, datetime
from typing import get_args

from pydantic import BaseModel, Field

from controller_service.config import Priority, RequestedMode
from controller_service.design import Claim
from controller_service.law import Tuning
from controller_service.loop.commands import accepted_setpoints, options_in_effect
from controller_service.loop.modes import Mode
from controller_service.loop.record import Record
from controller_service.station.alarms import StateName
from controller_service.station.program import PlannedSignal, ProgramStatus
from controller_service.station.proxy import LoopProxy
from controller_service.station.timing import LoopTiming
from reactor_core.signals import Quality, Signal

_DIFFERS = "Whether the design's gains have been changed live."


class Measurement(BaseModel):
    value: float | None
    quality: Quality


def _moment(utc: float | None) -> datetime | None:
    return None if utc is None else datetime.fromtimestamp(utc, UTC)


class CeilingInfo(BaseModel):
    value: float
    depends_on: str = Field(description="The measurement with which it moves.")


class AlarmInfo(BaseModel):
    id: str
    state: StateName
    active: bool
    acknowledged: bool
    priority: Priority
    message: str
    detail: str | None = Field(description="What was known of the cause when it was last raised.")
    raised_utc: datetime | None
    changed_utc: datetime | None
    acknowledged_by: str | None
    count: int = Field(description="How often it has been raised.")
    kind: str
    signal: str | None
    limit: float | None
    deadband: float
    delay_s: float

    @classmethod
    def of(cls, proxy: LoopProxy, alarm_id: str) -> "AlarmInfo":
        state = proxy.alarms.states[alarm_id]
        times = {key: _moment(getattr(state, key)) for key in ("raised_utc", "changed_utc")}
        fields = asdict(proxy.alarms.definitions[alarm_id]) | dict(state) | times
        return cls(**fields, state=state.name)


class LawPlan(BaseModel):
    """What the law expected at the last sample. None of it has been measured or sent."""

    measurements: dict[str, PlannedSignal]
    outputs: dict[str, PlannedSignal] = Field(description="Each value is held until the next.")

    @classmethod
    def of(cls, record: Record) -> "LawPlan | None":
        if record.prediction is None or (now_s := record.time_s) is None:
            return None
        measurements, outputs = (
            {
                name: PlannedSignal(time_s=[now_s + s for s in ahead_s], values=list(values))
                for name, (ahead_s, values) in courses.items()
            }
            for courses in record.prediction
        )
        return cls(measurements=measurements, outputs=outputs)


class LoopState(BaseModel):
    """Unknown values are null."""

    name: str
    mode: RequestedMode = Field(description="What the operator has requested.")
    actual_mode: Mode
    reason: str | None = Field(description="Why the loop is not simply doing as requested.")
    hindrances: dict[str, str | None] = Field(
        description="For `auto` and `manual`: why a request for it cannot take effect yet."
    )
    next_step: str | None = Field(description="In failsafe, the way out.")
    can_reset_trip: bool = Field(description="Whether `POST …/trip/reset` can reach the plant.")
    design: str
    differs_from_file: bool = Field(description=_DIFFERS)
    options: dict[str, bool]
    time_s: float | None = Field(description="Plant time of the last sample.")
    run: str | None = Field(description="Changes when the plant restarts, and its time with it.")
    utc: datetime | None = Field(description="When the last sample was taken.")
    speed: float | None = Field(description="Plant seconds per wall second; 0 while paused.")
    setpoints: dict[str, float | None] = Field(description="The operator's targets.")
    tracking_setpoints: list[str] = Field(
        description="Those that follow their measurements just now, and cannot be set."
    )
    working_setpoints: dict[str, float] = Field(
        description="After ramps and the reference filter; with the inner ones of a cascade."
    )
    ramped_setpoints: dict[str, float] = Field(description="The same, before the filter.")
    idle_setpoints: list[str] = Field(description="Those that the law does not follow just now.")
    setpoint_ceilings: dict[str, CeilingInfo] = Field(
        description="The highest that the law follows just now, if its design has a ceiling."
    )
    measurements: dict[str, Measurement]
    outputs: dict[str, float | None]
    waiting_outputs: dict[str, float] = Field(
        description="An operator's, which the next sample will carry out."
    )
    applied: dict[str, float | None] = Field(
        description="The read-backs of the outputs, as read before the last sample's write."
    )
    estimates: dict[str, float] = Field(description="The observer's; these are not measurements.")
    plan: LawPlan | None = Field(description="Only while a law that plans ahead is in control.")
    program: ProgramStatus | None = Field(description="The latest, which may be over.")
    timing: LoopTiming
    alarms: list[AlarmInfo] = Field(description="Active or unacknowledged; the most urgent first.")

    @classmethod
    def of(cls, proxy: LoopProxy) -> "LoopState":
        outlook, settings = proxy.outlook, proxy.settings
        record = outlook.record
        targets = {**record.setpoints, **proxy.targets}
        utc = proxy.sampled_utc if record.time_s is not None else None
        return cls(
            name=proxy.name,
            mode=settings.mode,
            actual_mode=record.actual_mode,
            reason=record.reason,
            hindrances={mode: outlook.hindrance(mode) for mode in get_args(RequestedMode)},
            next_step=outlook.next_step(),
            can_reset_trip=outlook.can_reset_trip,
            design=settings.design,
            differs_from_file=settings.design in settings.tuned,
            options=options_in_effect(proxy.setup, settings),
            time_s=record.time_s,
            run=record.run_id,
            utc=_moment(utc),
            speed=proxy.speed,
            setpoints={
                name: targets.get(name) for name in accepted_setpoints(proxy.setup, settings)
            },
            tracking_setpoints=proxy.tracking_setpoints,
            working_setpoints=dict(record.working_setpoints),
            ramped_setpoints=dict(record.setpoints),
            idle_setpoints=list(proxy.idle_setpoints),
            setpoint_ceilings={n: CeilingInfo(**c._asdict()) for n, c in outlook.ceilings.items()},
            measurements={n: Measurement(**r._asdict()) for n, r in record.measurements.items()},
            outputs={name: record.outputs.get(name) for name in proxy.setup.outputs},
            waiting_outputs=proxy.waiting_outputs,
            applied={name: record.applied.get(name) for name in proxy.setup.outputs},
            estimates=dict(record.estimates),
            plan=LawPlan.of(record),
            program=ProgramStatus.of(proxy) if settings.program else None,
            timing=proxy.timing,
            alarms=[AlarmInfo.of(proxy, alarm_id) for alarm_id in proxy.alarms.standing()],
        )


class SignalInfo(BaseModel):
    unit: str
    low: float
    high: float
    description: str

    @classmethod
    def of(cls, signal: Signal) -> "SignalInfo":
        return cls.model_validate(signal, from_attributes=True)


class OutputInfo(SignalInfo):
    auto_low: float = Field(description="The active design's limit; manual has the full range.")
    auto_high: float
    safe: float


class LoopSignals(BaseModel):
    setpoints: dict[str, SignalInfo] = Field(description="What a PUT accepts just now.")
    measurements: dict[str, SignalInfo]
    outputs: dict[str, OutputInfo]
    estimates: dict[str, SignalInfo] = Field(description="What the active observer may estimate.")

    @classmethod
    def of(cls, proxy: LoopProxy) -> "LoopSignals":
        setup = proxy.setup
        law = setup.designs[proxy.settings.design].law
        estimated = law.model.states if law.model and law.observer else ()
        setpoints = accepted_setpoints(setup, proxy.settings)
        return cls(
            setpoints={name: SignalInfo.of(signal) for name, signal in setpoints.items()},
            measurements={name: SignalInfo.of(s) for name, s in setup.measurements.items()},
            outputs={
                name: OutputInfo(
                    **dict(SignalInfo.of(signal)),
                    auto_low=law.design.outputs[name][0],
                    auto_high=law.design.outputs[name][1],
                    safe=setup.config.safe_outputs[name],
                )
                for name, signal in setup.outputs.items()
            },
            estimates={signal.name: SignalInfo.of(signal) for signal in estimated},
        )


class CertificateInfo(BaseModel):
    claim: Claim
    statement: str
    findings: dict[str, float] = Field(description="Recomputed for the gains in effect.")


class DesignInfo(BaseModel):
    name: str
    active: bool
    law: str
    description: str
    origin: str
    sample_time_s: float
    output_limits: dict[str, tuple[float, float]] = Field(description="In auto.")
    certificate: CertificateInfo
    has_learned: bool = Field(description="If so, the certificate is not about the running gains.")
    differs_from_file: bool = Field(description=_DIFFERS)
    tuning: Tuning = Field(description="The gains in effect, if they can be tuned.")
    file_tuning: Tuning

    @classmethod
    def of(cls, proxy: LoopProxy, name: str) -> "DesignInfo":
        loaded = proxy.in_effect(name)
        design, certificate = loaded.design, loaded.design.certificate
        return cls(
            name=name,
            active=name == proxy.settings.design,
            law=design.law,
            description=design.description,
            origin=design.origin,
            sample_time_s=design.sample_time_s,
            output_limits=design.outputs,
            certificate=CertificateInfo(
                claim=certificate.claim, statement=certificate.statement, findings=loaded.findings
            ),
            has_learned=name in proxy.settings.learned,
            differs_from_file=name in proxy.settings.tuned,
            tuning=loaded.law.tuning(),
            file_tuning=proxy.setup.designs[name].law.tuning(),
        )
