"""A rig's own model against a trace of `simulate`, or an exported history."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller_service.config import load_controller_config
from controller_service.identification.experiment import Experiment
from controller_service.identification.grey_box import ParameterFit, fit_parameters
from plant_emulator.config import load_plant
from reactor_core.errors import BadInputError, located
from reactor_core.models.building import build_plant
from reactor_core.numerics import Array
from reactor_core.plant import Plant
from reactorloop.studies.identify.log import Log, LogOptions, read_log
from reactorloop.studies.identify.modelling import data_warnings
from reactorloop.studies.recording import TIME


@dataclass(frozen=True)
class Calibration:
    source: str
    plant: Plant
    """As the rig has it."""
    experiments: dict[str, Experiment]
    """By measurement."""
    fit: ParameterFit
    warnings: list[str]


def calibrate(
    path: Path, rig: Path, names: Sequence[str], options: LogOptions, at_rest: bool
) -> Calibration:
    plant, start = _model_of(rig)
    columns = [f"pv.{signal.name}" for signal in plant.measurements]
    columns += [f"{kind}.{signal.name}" for signal in plant.inputs for kind in ("applied", "out")]
    log = read_log(path, options.time[0] if options.time else TIME, [], options, columns)
    with located(path):
        inputs = {
            signal.name: _first_known(log, [f"applied.{signal.name}", f"out.{signal.name}"], rig)
            for signal in plant.inputs
        }
        _first_known(log, columns[: len(plant.measurements)], rig)
        experiments = {
            name.removeprefix("pv."): Experiment(log.time_s, inputs, column.values)
            for name, column in log.columns.items()
            if name.startswith("pv.") and np.isfinite(column.values).any()
        }
    fit = fit_parameters(plant, names, experiments, at_rest, start)
    remarks = (text for name, each in experiments.items() for text in data_warnings(each, name))
    return Calibration(path.name, plant, experiments, fit, [*log.warnings, *dict.fromkeys(remarks)])


def _model_of(rig: Path) -> tuple[Plant, Array | None]:
    """The emulator's, with its start; in a rig for a real plant, the first that a loop names."""
    if (rig / "plant.toml").is_file():
        setup = load_plant(rig)
        return setup.plant, setup.start_state
    for loop in load_controller_config(rig).loops:
        if loop.model:
            return build_plant(loop.model, folder=rig), None
    raise BadInputError(f"{rig} names no model; fit a transfer model with --input and --output")


def _first_known(log: Log, names: Sequence[str], rig: Path) -> Array:
    for name in names:
        if name in log.columns and np.isfinite(log.columns[name].values).any():
            return log.columns[name].values
    raise BadInputError(f"it has no values of {' or '.join(names)}; is it from {rig.name}?")
