"""The page of `identify`: data, fit and residual, and what the tunings will do."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from controller_service.identification.experiment import Experiment
from reactor_core.models.model_file import signals_of
from reactor_core.numerics import Array
from reactor_core.signals import Signal
from reactorloop.studies import page
from reactorloop.studies.identify.findings import FindingsTable, model_tables, parameter_tables
from reactorloop.studies.identify.modelling import Identified
from reactorloop.studies.identify.parameters import Calibration
from reactorloop.studies.trends import INK, MUTED, PALETTE, Pen, Trends


def write_model_report(found: Identified, path: Path) -> None:
    model, experiment = found.model, found.experiment
    (output,) = signals_of(model.measurements)
    fitted = np.full(len(experiment.time_s), np.nan)
    fitted[experiment.used] = found.fit.fitted
    inputs = signals_of({**model.inputs, **model.disturbances})
    first, *tunings = model_tables(found)
    parts = [_fit_section({output: (experiment, fitted)}, inputs), _table_section(first)]
    parts += [_table_section(table, _responses(found, output)) for table in tunings]
    _write(path, found.source, first.title, found.warnings, parts)


def write_parameter_report(found: Calibration, path: Path) -> None:
    fits = {
        signal: (found.experiments[signal.name], found.fit.fitted[signal.name])
        for signal in found.plant.measurements
        if signal.name in found.experiments
    }
    parts = [_fit_section(fits, found.plant.inputs), *map(_table_section, parameter_tables(found))]
    _write(path, found.source, f"Fit of {', '.join(found.fit.values)}", found.warnings, parts)


def _write(
    path: Path, source: str, subtitle: str, warnings: Sequence[str], parts: Iterable[page.Html]
) -> None:
    remarks = [page.section("Warnings", *map(page.note, warnings))] if warnings else []
    page.write_page(path, f"Identification from {source}", subtitle, [*remarks, *parts])


def _table_section(table: FindingsTable, *more: page.Html) -> page.Html:
    figures = page.table(table.header, table.rows, "numbers")
    return page.section(table.title, figures, page.note(table.remark), *more)


def _fit_section(
    fits: Mapping[Signal, tuple[Experiment, Array]], inputs: Sequence[Signal]
) -> page.Html:
    first, _ = next(iter(fits.values()))
    time_s = first.time_s
    residuals = {
        signal: Signal(f"{signal.name}_residual", signal.unit, 0, signal.span, 0, "measured − fit")
        for signal in fits
    }
    panels = [panel for pair in residuals.items() for panel in pair]
    trends = Trends([*panels, *inputs], (s.name for s in fits), time_s[[0, -1]].tolist())
    for signal, (experiment, fitted) in fits.items():
        measured = np.where(experiment.used, experiment.output, np.nan)
        trends.line(signal.name, time_s, measured, Pen("measured", MUTED, 1.2))
        trends.line(signal.name, time_s, fitted, Pen("fit", PALETTE[1], 2))
        trends.line(residuals[signal].name, time_s, measured - fitted, Pen("residual", INK, 1))
    for signal, values in zip(inputs, first.inputs.values(), strict=True):
        trends.line(signal.name, time_s, values, Pen("input", PALETTE[0]), held=True)
    return page.section("Data, fit and residual", page.plot(trends.figure()))


def _responses(found: Identified, output: Signal) -> page.Html:
    (source,) = found.model.inputs
    panels = [
        Signal("setpoint", output.unit, 0, 1, 0, f"{output.name} after its set-point rises by 1"),
        Signal("load", output.unit, 0, 1, 0, f"{output.name} after a load that adds 1 to {source}"),
    ]
    responses = {form: each.prediction.responses for form, each in found.proposals.items()}
    trends = Trends(panels, (), (0, max(float(each.time_s[-1]) for each in responses.values())))
    for (form, each), colour in zip(responses.items(), PALETTE, strict=False):
        trends.line("setpoint", each.time_s, each.setpoint, Pen(form.upper(), colour))
        trends.line("load", each.time_s, each.load, Pen(form.upper(), colour))
    return page.plot(trends.figure())
