"""A rig that emulates an identified process, under the tunings that were found for it."""

from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from controller_service.design import Specification
from controller_service.designs.synthesis import synthesize
from controller_service.identification.noise import white_deviation
from plant_emulator.config import MAX_SPEED, MIN_SPEED
from reactor_core.errors import CheckFailedError
from reactor_core.files import parse, write_text
from reactor_core.numerics import rounded
from reactorloop.studies.identify.modelling import Bounds, Identified

_MODEL = "models/process.toml"
_DIGITS = 7
_RANGES_NOTE = "# Ranges that were not given are guesses from the data: put in the real ones.\n"
_SHORTEST_PERIOD_WALL_S = 0.1
_RESPONSE_WALL_S = 5
_WATCHDOG_SAMPLES, _HOLD_SAMPLES = 20, 50
_HEADROOM = 0.9


def model_text(found: Identified) -> str:
    return _RANGES_NOTE + found.model.to_toml()


def write_twin(found: Identified, folder: Path) -> None:
    if not found.proposals:
        raise CheckFailedError("a twin needs a tuning, and none was found")
    for part in ("models", "designs", "scenarios"):
        (folder / part).mkdir()
    write_text(folder / _MODEL, model_text(found))
    for name, keys in _files(found).items():
        write_text(path := folder / name, tomli_w.dumps({"format": 1} | keys))
        if path.parent.name == "designs":
            design = synthesize(parse(Specification, keys), folder).design
            write_text(path.with_suffix(".json"), design.to_json())


def _files(found: Identified) -> dict[str, dict[str, Any]]:
    model, dt_s, path = found.model, found.sample_time_s, found.fit.paths[0]
    ((u, actuator),), ((y, sensor),) = model.inputs.items(), model.measurements.items()
    low, high = _setpoints(found)
    response_s = path.time_constant_s + path.delay_s
    speed = min(dt_s / _SHORTEST_PERIOD_WALL_S, max(response_s / _RESPONSE_WALL_S, 1))
    noise = {y: rounded(white_deviation(found.fit.measured - found.fit.fitted), 2)}
    settled_s = max(each.prediction.responses.time_s[-1] for each in found.proposals.values())
    target = (sensor.nominal + max(low, high, key=lambda end: abs(end - sensor.nominal))) / 2
    files: dict[str, dict[str, Any]] = {
        "plant.toml": {
            "description": f"A twin of the process in {found.source}",
            "model": _MODEL,
            "speed": min(max(rounded(speed, 2), MIN_SPEED), MAX_SPEED),
            "watchdog_s": rounded(_WATCHDOG_SAMPLES * dt_s, _DIGITS),
            "safe_inputs": {u: actuator.nominal},
            "noise": noise,
        },
        "controller.toml": {
            "loops": [
                {
                    "name": "twin",
                    "model": _MODEL,
                    "design": next(iter(found.proposals)),
                    "hold_limit_s": rounded(_HOLD_SAMPLES * dt_s, _DIGITS),
                    "setpoints": {y: {"low": low, "high": high}},
                    "safe_outputs": {u: actuator.nominal},
                }
            ]
        },
        "scenarios/step.toml": {
            "description": "A step of the set-point",
            "duration_s": rounded(2 * settled_s, 2),
            "noise": noise,
            "events": [
                {"at_s": rounded(settled_s / 10, 2), "setpoints": {y: rounded(target, _DIGITS)}}
            ],
        },
    }
    for form, proposal in found.proposals.items():
        tune = proposal.wanted.model_dump(include={"form", "ms", "noise_gain"}, exclude_none=True)
        files[f"designs/{form}.toml"] = {
            "law": "pid",
            "description": f"{form.upper()}, tuned on the identified model",
            "sample_time_s": dt_s,
            "model": _MODEL,
            "setpoints": {y: [low, high]},
            "outputs": {u: [actuator.low, actuator.high]},
            "synthesis": {"loops": [{"measurement": y, "tune": tune}]},
        }
    return files


def _setpoints(found: Identified) -> Bounds:
    """As far either way as the output went in the log, if the input's range can hold it there."""
    (actuator,), (sensor,) = found.model.inputs.values(), found.model.measurements.values()
    reach = np.ptp(found.fit.fitted) * np.array([-1, 1])
    if not found.fit.structure.integrating:
        held = found.fit.paths[0].gain * (
            np.array([actuator.low, actuator.high]) - actuator.nominal
        )
        reach = np.clip(reach, *np.sort(_HEADROOM * held))
    low, high = np.clip(sensor.nominal + reach, sensor.low, sensor.high)
    return rounded(low, _DIGITS), rounded(high, _DIGITS)
