"""Ten loops at 100 ms in one service, against a service with one loop, at the same time.

Every loop has an emulator of its own, and all run at normal priority. The CPU time is that of the
control process and the station together.
"""

import shutil
import time
import tomllib
from contextlib import ExitStack
from pathlib import Path

import tomli_w

from benchmarks.figures import Figure, Target, missed_samples
from benchmarks.rigs import RIG, Tally, cpu_s, processes, rig_at
from reactorloop.rigs import find_rig

PERIOD_WALL_S = 0.1


def write_rig(folder: Path, plant_urls: dict[str, str]) -> Path:
    shipped = find_rig(RIG)
    (loop,) = tomllib.loads((shipped / "controller.toml").read_text())["loops"]
    loops = [loop | {"name": name, "plant_url": url} for name, url in plant_urls.items()]
    shutil.copytree(shipped / "designs", folder / "designs")
    (folder / "controller.toml").write_text(tomli_w.dumps({"loops": loops}))
    return folder


def run(quick: bool) -> list[Figure]:
    count, wall_s = (2, 2) if quick else (10, 60)
    with ExitStack() as running:
        plants = {f"r{n}": running.enter_context(rig_at(PERIOD_WALL_S)) for n in range(count)}
        for plant in plants.values():
            plant.start_plant()
        one, many = (running.enter_context(rig_at(PERIOD_WALL_S)) for _ in range(2))
        many.rig = write_rig(many.folder, {name: p.plant_url for name, p in plants.items()})
        many.start_controller()
        one.start_plant()
        one.start_controller()
        for rig, name in [(one, "reactor"), *((many, name) for name in plants)]:
            rig.wait_for_mode("auto", name)
        tallies = [Tally(many, name) for name in plants]
        services = [processes(rig.controller).values() for rig in (one, many)]
        before = [sum(map(cpu_s, service)) for service in services]
        time.sleep(wall_s)
        one_s, many_s = (sum(map(cpu_s, s)) - b for s, b in zip(services, before, strict=True))
        cycles, missed = map(sum, zip(*(tally.read() for tally in tallies), strict=True))
    absolute = f"{many_s / wall_s:.1%} of a core, one loop {one_s / wall_s:.1%}"
    return [
        Figure(f"CPU of {count} loops", many_s / one_s, "×", Target("≤", count), absolute),
        missed_samples(cycles, missed),
    ]
