"""An operator's requests, and how they are judged: alike by the station and by the loop."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any

from pydantic import Field, StrictBool

from controller_service.config import RequestedMode
from controller_service.law import Tuning
from controller_service.loop.program import Program, StoredProgram
from controller_service.loop.relay import LEG_LIMIT_SAMPLES, Excursion, RelayTest
from controller_service.loop.setpoints import RampInProgress
from controller_service.loop.setup import LoopSetup, study_refusal
from controller_service.loop.tuning import Tuned, retune, still_tuned
from reactor_core.errors import BadInputError, located, require_known
from reactor_core.files import FormatVersion, NonNegative, Number, Schema
from reactor_core.signals import Signal, Values, by_name, check_values, nominal_values

REFERENCE_FILTER = "reference_filter"
ENGINEERS_OPTIONS = frozenset({"learning"})
"""Options that change gains, and so need the role that a change of design needs."""


_IF_SET = Field(exclude_if=lambda value: not value)


class WrongModeError(BadInputError):
    """The request may be sound, but not in the state that the loop is in."""


class LatchedError(WrongModeError):
    """The state in the way is failsafe."""


class Command(Schema):
    """Any combination of changes, accepted whole or not at all."""

    mode: RequestedMode | None = None
    design: str | None = None
    options: dict[str, StrictBool] = Field(default_factory=dict)
    setpoints: dict[str, Number] = Field(default_factory=dict)
    ramp_s: NonNegative = 0.0
    outputs: dict[str, Number] = Field(default_factory=dict)
    forget_learned: StrictBool = False
    tuning: Tuning = Field(default_factory=dict)
    forget_tuning: StrictBool = False
    experiment: RelayTest | None = None
    end_experiment: StrictBool = False
    """Asks nothing else. Any command ends an experiment."""
    program: Program | None = None
    """Takes the place of any other."""
    end_program: StrictBool = False

    @property
    def changes_gains(self) -> bool:
        return bool(self.tuning) or self.forget_tuning or self.forget_learned


class Learned(Schema):
    from_gains_sha256: str
    """Learning belongs to the gains it started from; a new synthesis does not inherit it."""
    gains: dict[str, Any]


class Settings(Schema):
    """All of a loop that survives a restart."""

    format: FormatVersion = 1
    revision: int = 0
    """Counts accepted commands, so that older settings never replace newer ones."""
    mode: RequestedMode
    design: str
    setpoints: dict[str, Number]
    """The targets, with any inner set-point that the operator has given."""
    options: dict[str, bool] = Field(default_factory=dict)
    """Those that the operator has set."""
    failsafe_reason: str | None = None
    learned: dict[str, Learned] = Field(default_factory=dict)
    ramps: dict[str, RampInProgress] = Field(default_factory=dict)
    lost_reason: str | None = None
    """Why the loop started in manual and not as it was left. Requesting a mode clears it."""
    fallback_reason: Annotated[str | None, _IF_SET] = None
    """Why `design` is the fallback and not the one that was chosen. Choosing one clears it."""
    tuned: Annotated[dict[str, Tuned], _IF_SET] = Field(default_factory=dict)
    excursion: Annotated[Excursion | None, _IF_SET] = None
    program: Annotated[StoredProgram | None, _IF_SET] = None
    """The latest, which may be over."""


def initial_settings(setup: LoopSetup) -> Settings:
    setpoints = nominal_values(setup.setpoints.values())
    return Settings(mode=setup.config.mode, design=setup.config.design, setpoints=setpoints)


def options_in_effect(setup: LoopSetup, settings: Settings) -> dict[str, bool]:
    """Every option that the active design offers, with its value."""
    defaults = dict(setup.designs[settings.design].law.options())
    if setup.config.reference_filter_s:
        defaults[REFERENCE_FILTER] = False
    return {name: settings.options.get(name, default) for name, default in defaults.items()}


def accepted_setpoints(setup: LoopSetup, settings: Settings) -> dict[str, Signal]:
    """The set-points that are the operator's, within the limits of both rig and design."""
    law = setup.designs[settings.design].law
    accepted = by_name(law.open_setpoints(options_in_effect(setup, settings)))
    for name, signal in setup.setpoints.items():
        if setup.check_setpoints:
            low, high = law.design.setpoints[name]
            if low >= signal.high or high <= signal.low:
                raise BadInputError(
                    f"the design {settings.design!r} is for {name} from {low:g} to {high:g}, "
                    f"and the loop accepts {signal.low:g} to {signal.high:g}"
                )
            low, high = max(low, signal.low), min(high, signal.high)
            nominal = min(max(signal.nominal, low), high)
            accepted[name] = replace(signal, low=low, high=high, nominal=nominal)
        else:
            accepted[name] = setup.measurements[name]
    return accepted


def judge(
    setup: LoopSetup,
    settings: Settings,
    command: Command,
    is_connected: bool,
    is_tracking: bool = False,
) -> Settings:
    """The settings after this command, or an error that says why it is refused."""
    changes: dict[str, Any] = {"revision": settings.revision + 1}
    if command.mode is not None:
        changes |= {"mode": command.mode, "failsafe_reason": None, "lost_reason": None}
    if command.design is not None:
        if command.design in setup.withheld:
            raise BadInputError(study_refusal(command.design))
        require_known("design", [command.design], setup.designs)
        changes |= {"design": command.design, "fallback_reason": None}
    settings = settings.model_copy(update=changes)

    offered = options_in_effect(setup, settings)
    require_known("option", command.options, offered)
    options = {n: v for n, v in (settings.options | command.options).items() if n in offered}
    learned = dict(settings.learned)
    if command.forget_learned:
        learned.pop(settings.design, None)
    tuned = _tuned(setup, settings, command)
    settings = settings.model_copy(update={"options": options, "learned": learned, "tuned": tuned})

    accepted = accepted_setpoints(setup, settings)
    check_values("set-point", command.setpoints, accepted.values())
    settings = _with_program(settings, command, accepted)
    setpoints = {n: v for n, v in (settings.setpoints | command.setpoints).items() if n in accepted}
    with located(f"the design {settings.design!r} is not valid at the present set-points"):
        check_values("set-point", setpoints, accepted.values())

    if is_tracking or settings.mode == "manual":
        _require_untracked(setup, command)
    if command.outputs:
        check_values("output", command.outputs, setup.outputs.values())
        _require_manual("be set", settings, is_connected, is_tracking)
    if command.experiment:
        _check_experiment(setup, settings, command.experiment)
        _require_manual("be tested", settings, is_connected, is_tracking)
    excursion = settings.excursion
    if excursion and excursion.output in command.outputs:
        excursion = excursion.model_copy(update={"rest": command.outputs[excursion.output]})
    ramps = _ramps(settings, command, setpoints)
    changes = {"setpoints": setpoints, "ramps": ramps, "excursion": excursion}
    return settings.model_copy(update=changes)


def fall_back(setup: LoopSetup, settings: Settings, failure: str) -> Settings:
    """The settings with the fallback design. No operator has asked, so the revision stays."""
    reason = f"{setup.fallback} has taken over from {settings.design}, since {failure}"
    if (program := settings.program) and not set(program.names) <= set(setup.setpoints):
        # Only the loop's own set-points are sure to fit the fallback.
        settings = _end_program(settings, reason, accepted_setpoints(setup, settings))
    # An inner set-point of the operator's may lie outside the range of the fallback's inner loop.
    accepted = accepted_setpoints(setup, settings.model_copy(update={"design": setup.fallback}))
    fitted = {n: accepted[n].clip(v) for n, v in settings.setpoints.items() if n in accepted}
    settings = settings.model_copy(update={"setpoints": fitted})
    changed = judge(setup, settings, Command(design=setup.fallback), is_connected=True)
    return changed.model_copy(update={"revision": settings.revision, "fallback_reason": reason})


def judge_reload(setup: LoopSetup, settings: Settings) -> Settings:
    """The settings with the designs of this new setup, or an error if they do not fit them."""
    if settings.design not in setup.designs:
        raise BadInputError(
            f"the active design {settings.design!r} would be gone; switch to another first"
        )
    kept = {"tuned": still_tuned(setup, settings.tuned), "learned": still_learned(setup, settings)}
    settings = settings.model_copy(update=kept)
    fitted = judge(setup, settings, Command(), is_connected=False)
    return fitted.model_copy(update={"revision": settings.revision})


def still_learned(setup: LoopSetup, settings: Settings) -> dict[str, Learned]:
    """All but what was learned from gains that a design no longer has."""
    return {
        name: learned
        for name, learned in settings.learned.items()
        if name not in setup.designs
        or learned.from_gains_sha256 == setup.designs[name].law.learning_digest()
    }


def require_meant_design(command: Command, meant: str, active: str) -> None:
    """Gains are certified for one design, and a fallback may take its place at any sample."""
    if command.changes_gains and (command.design or active) != meant:
        raise WrongModeError(f"the gains were for {meant}, and {active} has just taken over")


def is_program_followed(setup: LoopSetup, settings: Settings, program: Program) -> bool:
    """Whether the law heeds its set-points. With a cascade open, it heeds only the inner ones."""
    law = setup.designs[settings.design].law
    idle = law.idle_setpoints(options_in_effect(setup, settings))
    return any(name not in idle for name in program.names)


def require_tunable(setup: LoopSetup, settings: Settings) -> None:
    if not setup.designs[settings.design].law.tuning():
        raise WrongModeError(
            f"the active design {settings.design!r} has no gains to tune; switch to a PID first"
        )


def _tuned(setup: LoopSetup, settings: Settings, command: Command) -> dict[str, Tuned]:
    tuned = dict(settings.tuned)
    if command.forget_tuning or command.tuning:
        require_tunable(setup, settings)
    if command.forget_tuning:
        tuned.pop(settings.design, None)
    return retune(setup, tuned, settings.design, command.tuning) if command.tuning else tuned


def _check_experiment(setup: LoopSetup, settings: Settings, test: RelayTest) -> None:
    require_known("controlled measurement", [test.measurement], setup.setpoints)
    require_known("output", [test.output], setup.outputs)
    design = setup.designs[settings.design].design
    low, high = design.outputs[test.output]
    if test.amplitude > high - low:
        raise BadInputError(
            f"amplitude: {test.amplitude:g} is more than the range of {test.output}, "
            f"{low:g} to {high:g}"
        )
    least_s, most_s = (samples * design.sample_time_s for samples in LEG_LIMIT_SAMPLES)
    if not least_s <= test.leg_limit_s <= most_s:
        raise BadInputError(
            f"leg_limit_s: must be from {least_s:g} to {most_s:g} s at this sample time, "
            f"not {test.leg_limit_s:g}"
        )


def _with_program(settings: Settings, command: Command, accepted: Mapping[str, Signal]) -> Settings:
    if command.program or command.end_program:
        new = None
        if command.program:
            new = StoredProgram(segments=command.program.segments, revision=settings.revision)
            new.check(accepted)
        return _end_program(settings, "it was removed", accepted).model_copy(
            update={"program": new}
        )
    if (program := settings.program) is None or program.is_over:
        return settings
    for name in program.names:
        if name in command.setpoints:
            return _end_program(settings, f"an operator set {name}", accepted)
        if name not in accepted:
            return _end_program(settings, f"{name} is no longer the operator's to set", accepted)
    with located(f"the design {settings.design!r} is not valid for the rest of the program"):
        program.check(accepted)
    return settings


def _end_program(settings: Settings, reason: str, accepted: Mapping[str, Signal]) -> Settings:
    """The set-points that it was ramping stop where they are."""
    if (program := settings.program) is None or program.is_over:
        return settings
    setpoints, ramps = dict(settings.setpoints), dict(settings.ramps)
    for name in program.origins.keys() & ramps.keys() & accepted.keys():
        if (reached := ramps.pop(name).reached) is not None:
            setpoints[name] = accepted[name].clip(reached)
    changes = {"setpoints": setpoints, "ramps": ramps, "program": program.ended(reason)}
    return settings.model_copy(update=changes)


def _ramps(before: Settings, command: Command, kept: Values) -> dict[str, RampInProgress]:
    """Stored with the command, so that no restart can turn its ramp into a step."""
    ramps = {
        n: ramp for n, ramp in before.ramps.items() if n in kept and n not in command.setpoints
    }
    for name in command.setpoints if command.ramp_s else ():
        under_way = before.ramps.get(name)
        reached = under_way.reached if under_way else before.setpoints.get(name)
        ramps[name] = RampInProgress(reached=reached, remaining_s=command.ramp_s)
    return ramps


def _require_untracked(setup: LoopSetup, command: Command) -> None:
    for name in command.setpoints:
        if name in setup.config.setpoints and setup.config.setpoints[name].track:
            raise WrongModeError(
                f"the set-point of {name} follows its measurement in manual and tracking; "
                "set it in auto"
            )


def _require_manual(verb: str, settings: Settings, is_connected: bool, is_tracking: bool) -> None:
    if settings.mode != "manual":
        raise WrongModeError(f"outputs can {verb} only in manual; request that mode first")
    if not is_connected:
        raise WrongModeError(f"outputs cannot {verb} while the plant is not connected")
    if is_tracking:
        raise WrongModeError(f"outputs cannot {verb} while the PLC has taken them for itself")
    if settings.failsafe_reason:
        raise LatchedError(f"outputs cannot {verb} in failsafe; request manual again first")
