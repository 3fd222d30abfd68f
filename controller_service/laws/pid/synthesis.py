"""A PID's gains are given, or tuned on the model. With a model, its stability is certified."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from controller_service.design import GIVEN, NO_CERTIFICATE, Certificate
from controller_service.designs.synthesis import Solution, SynthesisProblem
from controller_service.laws.pid.law import Pid, PidGains, PidLoop
from controller_service.laws.pid.loop_model import LoopModel, difference, law_response
from controller_service.laws.pid.tuner import Tune, default_noise_gain, tune
from controller_service.toolbox.sampled import SampledPlant, operating_points, sample_with_delays
from controller_service.toolbox.winding import Complex
from reactor_core.errors import CheckFailedError, located
from reactor_core.files import Number
from reactor_core.models.analysis import why_not_analysable
from reactor_core.models.transfer.plant import TransferPlant
from reactor_core.numerics import Array
from reactor_core.plant import Plant

_LOCAL_STABILITY = Certificate(
    claim="sampled_local_stability",
    statement=(
        "The sampled loop, linearized on the nominal model, is stable on a grid over the valid "
        "set-points, with and without one sample of delay. Saturation and large steps are not "
        "covered."
    ),
)
_TUNED = ("kp", "ti_s", "td_s")
_ROUNDS = 12
_SETTLED = 0.02
_ROOM_FOR_OTHERS = 0.005
"""The share of Ms that a loop leaves, since the later changes of the others shift its peak."""


class _LoopSettings(PidLoop):
    kp: Number = 0.0
    tune: Tune | None = Field(default=None, exclude=True)

    @model_validator(mode="after")
    def _is_given_or_tuned(self) -> Self:
        given = [key for key in _TUNED if key in self.model_fields_set]
        if self.tune is None and "kp" not in given:
            raise ValueError("kp: is required, unless `tune` is to find it")
        if self.tune and given:
            raise ValueError(f"`tune` finds the gains, so leave out {', '.join(given)}")
        return self


class _Settings(PidGains):
    loops: tuple[_LoopSettings, ...] = Field(min_length=1)


def synthesize(problem: SynthesisProblem) -> Solution:
    certificate = _certificate(problem.model)
    settings = problem.settings(_Settings)
    gains = PidGains.model_validate(settings.model_dump())
    wanted = {index: loop.tune for index, loop in enumerate(settings.loops) if loop.tune}
    if not wanted:
        return Solution(gains, certificate, GIVEN)
    with located("tune"):
        loops = _Loops(problem, gains, wanted)
        tuned = loops.tune_in_turn()
    return Solution(gains.model_copy(update={"loops": tuned}), certificate, loops.origin(tuned))


def _certificate(model: Plant | None) -> Certificate:
    if model is None:
        return NO_CERTIFICATE
    if reason := why_not_analysable(model):
        statement = f"Nothing has been checked about these gains, since {reason}."
        return Certificate(claim="none", statement=statement)
    return _LOCAL_STABILITY


class _Loops:
    """The loops of a design on its model, at each point of a grid over the set-points."""

    def __init__(self, problem: SynthesisProblem, gains: PidGains, wanted: dict[int, Tune]) -> None:
        self._model, self._design = problem.require_model(), problem.design(gains)
        self._given, self._wanted, self._progress = gains.loops, wanted, problem.progress
        if any(loop.split for loop in gains.loops):
            raise CheckFailedError(
                "it does not serve a design with a split range, whose process differs in each "
                "part; tune each part as a design of its own, and give the more careful gains"
            )
        law, design = Pid(self._design, gains, self._model), self._design
        self._shares = np.array(
            [[law.share(name, output) for name in design.setpoints] for output in design.outputs]
        )
        points = [point for _, point in operating_points(design, self._model)]
        self._points = points[:1] if self._model.is_linear else points

    def tune_in_turn(self) -> tuple[PidLoop, ...]:
        """Each for the process that it sees with the others closed, until none changes."""
        loops = list(self._given)
        room = _ROOM_FOR_OTHERS if len(self._wanted) > 1 else 0.0
        for done in range(_ROUNDS):
            self._progress("Tuning", done, _ROUNDS)
            before = loops.copy()
            for index, wanted in self._wanted.items():
                tighter = wanted.model_copy(update={"ms": wanted.ms * (1 - room)})
                loops[index] = tune(*self._models(index, loops), tighter, loops[index])
            if not room or (
                np.allclose(_figures(loops), _figures(before), rtol=_SETTLED, atol=0)
                and all(self._is_within_limit(index, loops) for index in self._wanted)
            ):
                return tuple(loops)
        raise CheckFailedError(
            f"the loops interact so much that tuning them in turn does not settle in {_ROUNDS} "
            "rounds; give the gains of all but one, add a decoupler, or pair them another way"
        )

    def _is_within_limit(self, index: int, loops: Sequence[PidLoop]) -> bool:
        least_distance = 1 / (self._wanted[index].ms * (1 - _ROOM_FOR_OTHERS / 2))
        costed, others = self._models(index, loops)
        return all(
            abs(1 + model.on_angles * self._feedback(loops[index], model.angles)).min()
            >= least_distance
            for model in (*costed, *others)
        )

    def _models(
        self, index: int, loops: Sequence[PidLoop]
    ) -> tuple[list[LoopModel], list[LoopModel]]:
        """Those that the cost is taken on, and the others that must keep the limits too."""
        late = self._sampled(self._extra_delay_s(index))
        costed = [self._with_others_closed(plant, index, loops) for plant in late]
        others = [self._with_others_closed(plant, index, loops) for plant in self._sampled(0.0)]
        others += [near for model in costed for near in model.neighbours(self._uncertainty(index))]
        if len(loops) > 1:  # another loop is open while its output is at a limit
            others += [self._alone(plant, index) for plant in late]
        return costed, others

    def _sampled(self, extra_delay_s: float) -> list[SampledPlant]:
        measured, dt_s = list(self._design.setpoints), self._design.sample_time_s
        return [
            sample_with_delays(self._model, point, measured, dt_s, extra_delay_s)
            for point in self._points
        ]

    def _alone(self, plant: SampledPlant, index: int) -> LoopModel:
        return LoopModel.of(plant, self._design.sample_time_s, index, self._shares[:, index])

    def _with_others_closed(
        self, plant: SampledPlant, index: int, loops: Sequence[PidLoop]
    ) -> LoopModel:
        closed = [(other, loop) for other, loop in enumerate(loops) if other != index]

        def response(angles: Array) -> Complex:
            process = plant.response(angles) @ self._shares
            for other, loop in closed:
                feedback = self._feedback(loop, angles)
                through = feedback / (1 + process[:, other, other] * feedback)
                process -= process[:, :, [other]] * through[:, None, None] * process[:, [other], :]
            return np.asarray(process[:, index, index])

        return replace(self._alone(plant, index), response=response)

    def _feedback(self, loop: PidLoop, angles: Array) -> Complex:
        return law_response(loop, self._design.sample_time_s, difference(angles))[1]

    def _extra_delay_s(self, index: int) -> float:
        stated = self._wanted[index].extra_delay_s
        return self._design.allowed_delay_s if stated is None else stated

    def _uncertainty(self, index: int) -> float:
        if (stated := self._wanted[index].uncertainty) is not None:
            return stated
        paths = self._model.model_file.paths if isinstance(self._model, TransferPlant) else ()
        name, outputs = self._given[index].measurement, self._design.outputs
        return max(
            (p.uncertainty for p in paths if p.to == name and p.source in outputs), default=0
        )

    def origin(self, loops: Sequence[PidLoop]) -> str:
        sentences = []
        for index, loop in enumerate(loops):
            if (wanted := self._wanted.get(index)) is None:
                sentences.append(f"The gains for {loop.measurement} are given.")
                continue
            noise = wanted.noise_gain or default_noise_gain(self._models(index, loops)[0])
            error = self._uncertainty(index)
            sentences.append(
                f"Synthesized for {loop.measurement}: the {wanted.form.upper()} of least IAE "
                f"(set-point share {wanted.setpoint_share:g}) with Ms at most {wanted.ms:g} and a "
                f"noise gain of at most {noise:.4g}, on the model over the valid set-points, with "
                f"and without {self._extra_delay_s(index):g} s of further delay"
                + (f", for a model error of {error:.1%}" if error else "")
                + (", with the other loops open and closed." if len(loops) > 1 else ".")
            )
        return " ".join(sentences)


def _figures(loops: Sequence[PidLoop]) -> list[tuple[float, float]]:
    return [(loop.kp, loop.ti_s or 0.0) for loop in loops]
