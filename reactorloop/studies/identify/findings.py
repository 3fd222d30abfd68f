"""What `identify` has found, as tables for people and as JSON."""

from typing import Any, NamedTuple

from controller_service.identification.estimates import FittedPath, Interval
from controller_service.identification.structures import StartKind, Structure
from reactorloop.studies.identify.modelling import Identified
from reactorloop.studies.identify.parameters import Calibration

_STRUCTURES = {
    Structure.P1: "one lag and a dead time",
    Structure.P2: "two lags and a dead time",
    Structure.P2Z: "two lags, a zero and a dead time",
    Structure.I0: "an integrator and a dead time",
    Structure.I1: "an integrator, a lag and a dead time",
}
_STARTS = {
    StartKind.REST: "it began at rest",
    StartKind.FREE: "it was still settling when the record began",
    StartKind.DRIFT: "it drifts",
}


class FindingsTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    remark: str


def model_tables(found: Identified) -> list[FindingsTable]:
    fit, output = found.fit, found.columns[-1].title
    model = FindingsTable(
        f"Model of {output}: {_STRUCTURES[fit.structure]} ({fit.structure})",
        ["from", "quantity", "estimate", "interval"],
        [[path.input, *row] for path in fit.paths for row in _path_rows(path)],
        f"{len(fit.time_s):,} rows over {found.experiment.duration_s:g} s, fitted to "
        f"{fit.rms:.3g} rms, as if {_STARTS[fit.start]} (--start {fit.start}).",
    )
    if not found.proposals:
        return [model]
    tunings = FindingsTable(
        f"Tunings for {fit.paths[0].input}, sampled every {found.sample_time_s:g} s",
        ["form", "kp", "ti_s", "td_s", "Ms", "noise gain", "IAE set-point", "IAE load"],
        [
            [form.upper(), *(f"{x:.4g}" for x in (loop.kp, loop.ti_s, loop.td_s, *predicted[:4]))]
            for form, (_, loop, predicted) in found.proposals.items()
        ],
        f"Ms stays at most {next(iter(found.proposals.values())).wanted.ms:g} if the model is "
        f"off by its uncertainty, {found.model.paths[0].uncertainty:.1%}. "
        "The IAE are those of unit steps.",
    )
    return [model, tunings]


def _path_rows(path: FittedPath) -> list[list[str]]:
    labels = {
        "gain": "gain (per s)" if path.structure.integrating else "gain",
        "time_constant_s": ("", "time constant (s)", "sum of the lags (s)")[path.structure.lags],
        "delay_s": "dead time (s)",
        "damping": "damping",
        "lead_s": "lead (s)",
    }
    return [
        [label, f"{value:.4g}", _span(path.intervals[key]) if key in path.intervals else ""]
        for key, label in labels.items()
        if label and (value := getattr(path, key)) is not None
    ]


def _span(interval: Interval) -> str:
    return "{:.4g} to {:.4g}".format(*interval)


def model_data(found: Identified) -> dict[str, Any]:
    fit, model = found.fit, found.model
    keys = ("gain", "time_constant_s", "delay_s", "intervals", "damping", "lead_s", "uncertainty")
    names = [*model.inputs, *model.disturbances, *model.measurements]
    return {
        "paths": [
            {"from": path.input, "to": found.columns[-1].title}
            | {key: getattr(path, key) for key in keys}
            | {"integrating": fit.structure.integrating}
            for path in fit.paths
        ],
        "structure": fit.structure,
        "start": fit.start,
        "rows": len(fit.time_s),
        "rms": fit.rms,
        "signals": {column.title: name for column, name in zip(found.columns, names, strict=True)},
        "sample_time_s": found.sample_time_s,
        "tunings": {
            form: loop.model_dump(include={"kp", "ti_s", "td_s"})
            | {key: value for key, value in predicted._asdict().items() if key != "responses"}
            for form, (_, loop, predicted) in found.proposals.items()
        },
        "warnings": found.warnings,
    }


def parameter_tables(found: Calibration) -> list[FindingsTable]:
    misfits = ", ".join(f"{name} to {rms:.3g} rms" for name, rms in _misfits(found).items())
    table = FindingsTable(
        "Parameters",
        ["parameter", "in the rig", "estimate", "interval"],
        [
            [
                name,
                f"{getattr(found.plant, name):.6g}",
                f"{value:.6g}",
                _span(found.fit.intervals[name]),
            ]
            for name, value in found.fit.values.items()
        ],
        f"Fitted {misfits}. Put the estimates under [parameters] in plant.toml and the designs.",
    )
    return [table]


def parameter_data(found: Calibration) -> dict[str, Any]:
    return {
        "parameters": found.fit.values,
        "intervals": found.fit.intervals,
        "rms": _misfits(found),
        "warnings": found.warnings,
    }


def _misfits(found: Calibration) -> dict[str, float]:
    return {
        name: float(((each.output - found.fit.fitted[name])[each.used] ** 2).mean() ** 0.5)
        for name, each in found.experiments.items()
    }
