"""From a log to a transfer model and its tunings."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from controller_service.identification.experiment import Experiment
from controller_service.identification.fit import ModelFit, fit_model
from controller_service.identification.structures import StartKind, Structure
from controller_service.laws.pid.law import PidLoop
from controller_service.laws.pid.prediction import Prediction, predict_path
from controller_service.laws.pid.tuner import Tune, tune_path
from reactor_core.errors import CheckFailedError, located
from reactor_core.files import parse
from reactor_core.models.transfer.plant import TransferPlant
from reactor_core.models.transfer.schema import TransferModel
from reactor_core.numerics import Array, rounded
from reactorloop.studies.identify.log import LogColumn, LogOptions, read_log

Bounds = tuple[float, float]
Form = Literal["pi", "pid"]

_OUR_PREFIX = re.compile(r"^(pv|true|out|applied)\.", re.IGNORECASE)
_MOST_SAMPLES_PER_RESPONSE = 500
_INTEGRATOR_REACH = 10
_GAP_INTERVALS = 10
_VAGUE = 0.25


class ModelRequest(NamedTuple):
    """What is not given is found, or guessed."""

    inputs: Sequence[str]
    output: str
    inputs_before: Mapping[str, float]
    structure: Structure | None
    start: StartKind | None
    input_range: Bounds | None
    output_range: Bounds | None
    sample_time_s: float | None
    tune: Tune


class Proposal(NamedTuple):
    wanted: Tune
    loop: PidLoop
    prediction: Prediction


@dataclass(frozen=True)
class Identified:
    source: str
    """The log's name."""
    columns: Sequence[LogColumn]
    """The inputs, then the output."""
    experiment: Experiment
    fit: ModelFit
    model: TransferModel
    """Its signals are in the order of `columns`."""
    sample_time_s: float
    proposals: dict[Form, Proposal]
    warnings: list[str]


def identify(path: Path, request: ModelRequest, options: LogOptions) -> Identified:
    """Raises `UnusableDataError` if the data cannot support a model."""
    names = [*request.inputs, request.output]
    log = read_log(path, request.output, names, options)
    *inputs, output = columns = [log.columns[name] for name in names]
    experiment = Experiment(
        log.time_s,
        {column.title: column.values for column in inputs},
        output.values,
        {log.columns[name].title: value for name, value in request.inputs_before.items()},
    )
    fit = fit_model(experiment, structure=request.structure, start=request.start)
    source = path.name.encode(errors="backslashreplace").decode()  # it need not be UTF-8
    with located("the model"):
        model = _model(source, columns, experiment, fit, request)
    dt_s = request.sample_time_s or _sample_time_s(experiment, fit)
    proposals, reasons = _propose(model, dt_s, request.tune)
    warnings = [*log.warnings, *data_warnings(experiment, output.title), *_doubts(fit), *reasons]
    return Identified(source, columns, experiment, fit, model, dt_s, proposals, warnings)


def _model(
    source: str,
    columns: Sequence[LogColumn],
    experiment: Experiment,
    fit: ModelFit,
    request: ModelRequest,
) -> TransferModel:
    """The first input is the one that a controller moves. The others become disturbances."""
    *sources, to = names = _signal_names([column.title for column in columns])
    nominals = [held.before for held in experiment.held.values()] + [fit.baseline]
    first = fit.paths[0]
    if fit.structure.integrating:  # the input at which the output would stand still
        nominals[0] -= fit.drift_per_s / first.gain
    seen = [np.append(c.values, nominal) for c, nominal in zip(columns, nominals, strict=True)]
    ranges = [_decade(values) for values in seen[:-1]]
    ranges[0] = request.input_range or ranges[0]
    reach = sum(
        abs(p.gain) * (high - low) for p, (low, high) in zip(fit.paths, ranges, strict=True)
    )
    if fit.structure.integrating:
        reach = _INTEGRATOR_REACH * float(np.ptp(fit.measured))
    ranges.append(
        request.output_range or _around(fit.baseline, max(reach, float(np.ptp(fit.measured))))
    )
    signals = {
        name: {"unit": column.unit, "low": low, "high": high, "nominal": rounded(nominal, 7)}
        | ({"description": column.title} if column.title != name else {})
        for name, column, (low, high), nominal in zip(names, columns, ranges, nominals, strict=True)
    }
    keys = {
        "description": f"Identified from {source}",
        "inputs": {sources[0]: signals[sources[0]]},
        "disturbances": {name: signals[name] for name in sources[1:]},
        "measurements": {to: signals[to]},
        "paths": [path.transfer(name, to) for path, name in zip(fit.paths, sources, strict=True)],
    }
    return parse(TransferModel, keys)


def _signal_names(titles: Sequence[str]) -> list[str]:
    """Ours are ASCII letters, digits and `_`, and differ from each other."""
    names: list[str] = []
    for title in titles:
        name = "_".join(re.findall("[A-Za-z0-9]+", _OUR_PREFIX.sub("", title)))
        kind = "y" if len(names) == len(titles) - 1 else "u"
        if not name[:1].isalpha() or hasattr(TransferPlant, name) or name.startswith("model_"):
            name = kind + name
        while name in names:
            name += f"_{kind}"
        names.append(name)
    return names


def _decade(values: Array) -> Bounds:
    """Up to the next power of ten, and from 0 if every value is above it."""
    high = 10.0 ** math.ceil(math.log10(np.nanmax(np.abs(values))))
    return 0.0 if np.nanmin(values) > 0 else -high, high


def _around(middle: float, reach: float) -> Bounds:
    digits = -math.floor(math.log10(reach))
    return round(middle - 1.5 * reach, digits), round(middle + 1.5 * reach, digits)


def _sample_time_s(experiment: Experiment, fit: ModelFit) -> float:
    """The log's interval, unless that is far shorter than any controller needs."""
    response_s = fit.paths[0].time_constant_s + fit.paths[0].delay_s
    return rounded(max(experiment.interval_s, response_s / _MOST_SAMPLES_PER_RESPONSE), 3)


def _propose(
    model: TransferModel, sample_time_s: float, wanted: Tune
) -> tuple[dict[Form, Proposal], list[str]]:
    """A PI and a PID for the first path, and the reason for any that is missing."""
    path, proposals, reasons = model.paths[0], {}, []
    forms: tuple[Form, ...] = ("pi", "pid")
    for form in forms:
        request = wanted.model_copy(update={"form": form})
        try:
            loop = tune_path(path, sample_time_s, request, PidLoop(measurement=path.to, kp=0.0))
        except CheckFailedError as error:
            reasons.append(str(error))
            continue
        if prediction := predict_path(path, loop, sample_time_s):
            proposals[form] = Proposal(request, loop, prediction)
        else:
            reasons.append(f"the {form.upper()} that was found fails the check of its stability")
    return proposals, reasons


def data_warnings(experiment: Experiment, output: str) -> list[str]:
    """What was left out or assumed."""
    warnings, rows = [], len(experiment.time_s)
    if unknown := rows - int(experiment.known.sum()):
        warnings.append(
            f"{unknown} of {rows} rows have no good value of {output}, and are left out"
        )
    if len(spikes_s := experiment.time_s[experiment.known & ~experiment.used]):
        warnings.append(
            f"{len(spikes_s)} spikes of {output} are left out, the first at {spikes_s[0]:g} s"
        )
    for name, values in experiment.inputs.items():
        time_s, known = experiment.time_s[np.isfinite(values)], values[np.isfinite(values)]
        gaps_s = np.diff(time_s) * (np.diff(known) != 0)
        if gaps_s.max(initial=0) > _GAP_INTERVALS * experiment.interval_s:
            warnings.append(
                f"{name} moves within a gap of {gaps_s.max():g} s, and is taken to move at "
                f"{time_s[gaps_s.argmax() + 1]:g} s; if it moved earlier, the delay is longer"
            )
    return warnings


def _doubts(fit: ModelFit) -> list[str]:
    return [
        f"the response to {path.input} is known only to ±{path.uncertainty:.0%} where a loop "
        "crosses over, so a tuning must be cautious; more steps, up and down, would narrow that"
        for path in fit.paths[:1]
        if path.uncertainty > _VAGUE
    ]
