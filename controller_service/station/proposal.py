"""From the record of a relay experiment to proposed gains. It is slow, and does no I/O."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, Field

from controller_service.identification.experiment import Experiment, UnusableDataError
from controller_service.identification.fit import ModelFit, fit_model
from controller_service.identification.structures import StartKind
from controller_service.law import AnyLaw
from controller_service.laws.pid.law import Pid, PidLoop
from controller_service.laws.pid.prediction import predict_path
from controller_service.laws.pid.tuner import Tune, tune_path
from controller_service.loop.relay import MOST_LEGS, RelayTest
from reactor_core.errors import BadInputError
from reactor_core.files import Number
from reactor_core.models.transfer.schema import TransferPath

LEGS_TO_FIT = range(4, MOST_LEGS + 1, 2)
_UNCERTAINTY = 0.1
_POINTS_SHOWN = 1000
_REMEDY = "raise the amplitude, the band or the leg limit, or wait for a quieter time"


class AutotuneRequest(RelayTest, defer_build=False):
    form: Literal["pi", "pid"] | None = Field(
        default=None, description="By default `pid` if the present gains have a derivative."
    )
    ms: Annotated[Number, Field(ge=1.05, le=5, description="The peak sensitivity.")] = 1.6

    @property
    def test(self) -> RelayTest:
        return RelayTest(**self.model_dump(include=set(RelayTest.model_fields)))


class RelayRow(NamedTuple):
    time_s: float
    output: float
    measurement: float


class Forecast(BaseModel):
    """On the fitted model, with one more sample of delay, and without limits."""

    stable: bool
    ms: float | None = None
    time_s: list[float] = []
    setpoint: list[float] = Field(default=[], description="After a unit step of the set-point.")
    load: list[float] = Field(default=[], description="After a unit step added to the output.")


class PidPlace(NamedTuple):
    """Where gains would go: the loop of the active design that the experiment is about."""

    loop: PidLoop | None
    """None if that design is no PID."""
    share: float
    """By how much the tested output moves for one unit of that loop's demand."""
    sample_time_s: float

    @classmethod
    def of(cls, law: AnyLaw, test: RelayTest) -> Self:
        if not isinstance(law, Pid):
            return cls(None, 1.0, law.design.sample_time_s)
        loop = next(each for each in law.gains.loops if each.measurement == test.measurement)
        return cls(loop, law.share(test.measurement, test.output), law.design.sample_time_s)

    def require_paired(self, test: RelayTest) -> None:
        if not self.share:
            raise BadInputError(
                f"the active design does not move {test.output} to control {test.measurement}"
            )

    def forecast(self, path: TransferPath, loop: PidLoop) -> Forecast:
        acting = loop.model_copy(update={"kp": loop.kp * self.share})
        if (found := predict_path(path, acting, self.sample_time_s)) is None:
            return Forecast(stable=False)
        time_s, setpoint, load = (thinned(series.tolist()) for series in found.responses)
        return Forecast(stable=True, ms=found.ms, time_s=time_s, setpoint=setpoint, load=load)

    def propose(self, path: TransferPath, request: AutotuneRequest) -> PidLoop:
        """The present filters and weight stay, and the gains allow for them."""
        loop = self.loop or PidLoop(measurement=request.measurement, kp=1.0)
        wanted = Tune(form=request.form or ("pid" if loop.td_s else "pi"), ms=request.ms)
        tuned = tune_path(path, self.sample_time_s, wanted, loop)
        return tuned.model_copy(update={"kp": tuned.kp / self.share})


def fit_relay(rows: Sequence[RelayRow], test: RelayTest) -> ModelFit:
    """Raises `UnusableDataError` until the record fixes the response where a loop crosses over."""
    time_s, output, measurement = np.reshape(rows, (-1, 3)).T
    try:
        experiment = Experiment(time_s, {test.output: output}, measurement)
        fit = fit_model(experiment, start=StartKind.REST, steady_gain=False)
    except UnusableDataError as error:  # its remedy is for someone who has brought a file
        raise UnusableDataError(error.reason, _REMEDY) from None
    if not (uncertainty := fit.paths[0].uncertainty) < _UNCERTAINTY:
        raise UnusableDataError(
            f"the model is uncertain by {uncertainty:.0%}, and {_UNCERTAINTY:.0%} is the limit",
            _REMEDY,
        )
    return fit


def fitted_path(fit: ModelFit, test: RelayTest) -> TransferPath:
    return fit.paths[0].transfer(test.output, test.measurement)


def describe_model(fit: ModelFit, test: RelayTest) -> dict[str, Any]:
    """The path as in a model file, with the figures that `identify` reports."""
    keys = fitted_path(fit, test).model_dump(mode="json", by_alias=True, exclude_none=True)
    figures = ("gain", "time_constant_s", "intervals")
    return {"paths": [keys | {key: getattr(fit.paths[0], key) for key in figures}]}


def thinned(values: Sequence[float]) -> list[float]:
    return list(values[:: math.ceil(len(values) / _POINTS_SHOWN) or 1])
