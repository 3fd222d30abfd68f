"""A 10 × 10 transfer model with a dead time on every path, at speed 100 and samples of 1 s.

Ten PI loops of one design answer noise, so that all 100 paths carry a new value at every sample.
"""

import random
import tempfile
import time
from pathlib import Path

import tomli_w

import reactorloop
from benchmarks.figures import Figure, Target, missed_samples
from benchmarks.rigs import Tally, cpu_s, processes
from tests.support.services import LiveRig

SIZE, SPEED, MODEL = 10, 100, "model.toml"


def write_rig(folder: Path) -> Path:
    draw = random.Random(0).uniform
    inputs, measurements = ([f"{letter}{n}" for n in range(SIZE)] for letter in "uy")
    signal = {"unit": "%", "low": 0, "high": 100, "nominal": 50}
    paths = [
        {
            "from": source,
            "to": to,
            "gain": 1.0 if i == j else draw(-0.08, 0.08),
            "lags_s": [draw(60, 200), draw(2, 20)],
            "delay_s": draw(5, 60),
        }
        for j, source in enumerate(inputs)
        for i, to in enumerate(measurements)
    ]
    loop = {
        "name": "reactor",
        "model": MODEL,
        "design": "pi",
        "hold_limit_s": 600,
        "setpoints": {key: {"low": 40, "high": 60} for key in measurements},
        "safe_outputs": dict.fromkeys(inputs, 50),
    }
    files = {
        MODEL: {
            "kind": "transfer",
            "inputs": dict.fromkeys(inputs, signal),
            "measurements": dict.fromkeys(measurements, signal),
            "paths": paths,
        },
        "plant.toml": {
            "model": MODEL,
            "speed": SPEED,
            "watchdog_s": 600,
            "safe_inputs": dict.fromkeys(inputs, 50),
            "noise": dict.fromkeys(measurements, 0.1),
        },
        "controller.toml": {"loops": [loop]},
        "designs/pi.toml": {
            "law": "pid",
            "sample_time_s": 1,
            "model": MODEL,
            "setpoints": {key: [40, 60] for key in measurements},
            "outputs": {key: [0, 100] for key in inputs},
            "synthesis": {
                "loops": [{"measurement": y, "kp": 0.6, "ti_s": 130} for y in measurements]
            },
        },
    }
    (folder / "designs").mkdir(parents=True)
    for name, content in files.items():
        (folder / name).write_text(tomli_w.dumps(content))
    design = reactorloop.synthesize(folder / "designs/pi.toml")
    (folder / "designs/pi.json").write_text(design.to_json())
    return folder


def run(quick: bool) -> list[Figure]:
    with (
        tempfile.TemporaryDirectory() as name,
        LiveRig(Path(name), write_rig(Path(name, "rig"))) as rig,
    ):
        rig.http.timeout = 120
        rig.start_plant()
        rig.start_controller()
        tally, parts = Tally(rig), processes(rig.plant) | processes(rig.controller)
        before = {part: cpu_s(process) for part, process in parts.items()}
        began_s, began_wall_s = rig.state()["time_s"], time.monotonic()
        time.sleep(2 if quick else 60)
        plant_s, wall_s = rig.state()["time_s"] - began_s, time.monotonic() - began_wall_s
        cycles, missed = tally.read()
        # By samples taken and not by plant time, or each one missed would flatter the figure.
        cost_ms = {part: 1e3 * (cpu_s(parts[part]) - before[part]) / cycles for part in parts}
    budget = Target("<", 1e3 / SPEED)
    return [
        Figure("speed", plant_s / wall_s, "×", Target("≥", 0.99 * SPEED), f"{plant_s:.0f} s"),
        missed_samples(cycles, missed),
        *(Figure(f"CPU of {part}", ms, "ms", budget, "a sample") for part, ms in cost_ms.items()),
    ]
