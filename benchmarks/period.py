"""Short periods: samples missed at 5 ms against release 0.1.0, and the shortest over Modbus.

The first is the default rig under `up`, in alternate rounds with the release. The second is the
loop of examples/plc on a libmodbus server, and a period counts as held if it misses at most 0.1 %.
All run at normal priority. A bare loop that only sleeps shows what the machine itself misses.
"""

import json
import tempfile
import time
from pathlib import Path

from benchmarks.bare_loop import run_bare
from benchmarks.figures import Figure, Target
from benchmarks.release import Python, both_versions
from benchmarks.rigs import Tally, rig_at
from tests.interop.libmodbus import compiled
from tests.interop.plc import flow_loop, write_rig
from tests.support.services import LiveRig, Service, free_port

PERIOD_WALL_S = 0.005
MODBUS_PERIODS_WALL_S = (0.01, 0.005, 0.002, 0.001)
HELD = 0.001
_WARM_UP_WALL_S = 1


def missed_share(rig: LiveRig, wall_s: float) -> float:
    time.sleep(_WARM_UP_WALL_S)
    tally = Tally(rig)
    time.sleep(wall_s)
    cycles, missed = tally.read()
    return missed / (cycles + missed)


def on_the_default_rig(python: Python, wall_s: float) -> float:
    with rig_at(PERIOD_WALL_S) as rig:
        rig.program = (*python, "-m", "reactorloop")
        rig.up()
        return missed_share(rig, wall_s)


def over_modbus(period_wall_s: float, wall_s: float) -> float:
    loop = flow_loop("reactor", mode="auto")
    loop["tags"] = {
        "measurements": {"flow": {"register": "input:0", "scale": 0.001}},
        "outputs": {"valve": {"register": "holding:0", "scale": 0.005}},
    }
    with tempfile.TemporaryDirectory() as name, LiveRig(folder := Path(name)) as rig:
        rig.rig, port = write_rig(folder, [loop]), free_port()
        design = rig.rig / "designs/pid.json"
        design.write_text(
            json.dumps(json.loads(design.read_text()) | {"sample_time_s": period_wall_s})
        )
        design.with_suffix(".toml").unlink()
        rig.adopt(Service([compiled("slave", folder), port], folder / "plc.log"))
        rig.start_controller("--plant-url", f"modbus://127.0.0.1:{port}")
        rig.wait_for_mode("auto")
        return missed_share(rig, wall_s)


def run(quick: bool) -> list[Figure]:
    rounds, wall_s = (1, 1) if quick else (3, 15)
    with both_versions() as versions:
        shares = [[on_the_default_rig(each, wall_s) for each in versions] for _ in range(rounds)]
    ours, release = (sum(each) / rounds for each in zip(*shares, strict=True))
    absolute = f"{ours:.3%}, release {release:.3%}"
    figures = [Figure("missed at 5 ms", ours / max(release, 1e-9), "×", Target("≤", 0.2), absolute)]
    held = []
    for period_wall_s in MODBUS_PERIODS_WALL_S[: 1 if quick else None]:
        share, samples = over_modbus(period_wall_s, wall_s), round(wall_s / period_wall_s)
        bare = f"a bare loop {run_bare(period_wall_s, samples).missed / samples:.3%}"
        what = f"missed over Modbus at {1000 * period_wall_s:g} ms"
        figures.append(Figure(what, 100 * share, "%", None, bare))
        held += [1000 * period_wall_s] if share <= HELD else []
    shortest = min(held, default=float("inf"))
    return [*figures, Figure("shortest period held over Modbus", shortest, "ms", None, "")]
