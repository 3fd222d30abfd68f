"""A snapshot: one instant of a run, as a versioned JSON document."""

import hashlib
import json

from plant_emulator.config import PlantSetup, RunStart
from plant_emulator.journal import Intervention
from plant_emulator.process.memory import ProcessMemory
from reactor_core.errors import BadInputError, quote
from reactor_core.files import Count, FormatVersion, Schema, parse_json
from reactor_core.models.model_file import FilePlant

MAX_SNAPSHOT_BYTES = 3 * 2**20
"""It travels as one String, and an OPC UA message may have 4 MiB."""

# The snapshot brings its own values of the first; the second stay as the rig has them now.
_RESTORED_KEYS = {"parameters", "start", "seed", "noise"}
_RIGS_KEYS = {
    "format",
    "description",
    "model",
    "speed",
    "safe_inputs",
    "watchdog_s",
    "modbus_feeds_watchdog",
    "trips",
}


class SavedRun(Schema):
    model: str
    model_sha256: str
    start: RunStart
    interventions: tuple[Intervention, ...] | None
    """Those since the start, unless there were more than the journal holds."""
    stepped_to_s: tuple[Count, Count]
    """The exact sum of the steps so far, as a fraction."""
    process: ProcessMemory

    def require_model(self, setup: PlantSetup) -> None:
        if self.model_sha256 == model_digest(setup):
            return
        ours = quote(setup.config.model)
        if self.model != setup.config.model:
            raise BadInputError(f"it is of another model, {quote(self.model)}, not of {ours}")
        raise BadInputError(
            f"it is of another model: {ours} had other signals, constants or instruments then"
        )


class _SnapshotFile(Schema):
    format: FormatVersion
    sha256: str
    run: SavedRun


def model_digest(setup: PlantSetup) -> str:
    """Of all that gives a saved number its meaning, and that a snapshot does not bring along."""
    plant = setup.plant
    parameters = plant.parameter_signals()
    groups = (plant.states, plant.inputs, plant.measurements, parameters)
    return _digest(
        plant.fingerprint() if isinstance(plant, FilePlant) else type(plant).__name__,
        [[(signal.name, signal.unit) for signal in group] for group in groups],
        plant.model_dump(exclude={signal.name for signal in parameters}),
        setup.config.model_dump(exclude=_RESTORED_KEYS | _RIGS_KEYS, exclude_defaults=True),
    )


def write_snapshot(run: SavedRun) -> str:
    file = _SnapshotFile(format=1, sha256=_checksum(run), run=run)
    return _within_limit(file.model_dump_json(exclude_defaults=True))


def read_snapshot(text: str) -> SavedRun:
    file = parse_json(_SnapshotFile, text)
    if file.sha256 != _checksum(file.run):
        raise BadInputError("it is damaged or was edited: its checksum does not match")
    return file.run


def compacted(text: str) -> str:
    """Checked, and as small as it was saved, however the file has been laid out since."""
    return write_snapshot(read_snapshot(text))


def _checksum(run: SavedRun) -> str:
    """Of the values, not of the text, so a snapshot may be laid out or encoded anew."""
    return _digest(run.model_dump(exclude_defaults=True))


def _digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()


def _within_limit(text: str) -> str:
    if (size := len(text.encode())) > MAX_SNAPSHOT_BYTES:
        raise BadInputError(
            f"the snapshot would have {size} bytes, and the limit is "
            f"{MAX_SNAPSHOT_BYTES // 2**20} MiB"
        )
    return text
