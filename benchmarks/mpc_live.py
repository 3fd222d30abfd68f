"""Each rig under its design `mpc`, live at the rig's own speed, through a set-point step."""

import tempfile
import time
from pathlib import Path

from benchmarks.figures import Figure, missed_samples
from benchmarks.rigs import Tally
from reactorloop.rigs import shipped_rigs
from tests.support.services import LiveRig


def run(quick: bool) -> list[Figure]:
    return [_measure(rig, 1 if quick else 30) for rig in shipped_rigs()]


def _measure(rig: str, duration_wall_s: float) -> Figure:
    with tempfile.TemporaryDirectory() as folder, LiveRig(Path(folder), rig) as live:
        live.up()
        live.put("design", {"design": "mpc"})
        tally = Tally(live)
        ranges = live.http.get("/api/v1/loops/reactor/signals").json()["setpoints"]
        live.put("setpoints", {n: (each["low"] + each["high"]) / 2 for n, each in ranges.items()})
        time.sleep(duration_wall_s)
        return missed_samples(*tally.read())._replace(measure=f"{rig}: missed samples")
