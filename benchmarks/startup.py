"""The start of `up` and of a short `simulate`, and the memory of `up`, against release 0.1.0.

Each is timed from the launch of a new interpreter, in turn with the release. `up` has started when
REST first answers. Its memory is resident memory, of all its processes, after 50 samples.
"""

import statistics
import subprocess
import time

from benchmarks.figures import Figure, Target
from benchmarks.release import Python, both_versions
from benchmarks.rigs import processes, rig_at

SCENARIO = "vdv-jacketed/j1"


def measure(python: Python) -> tuple[float, float, float]:
    program, began = (*python, "-m", "reactorloop"), time.monotonic()
    subprocess.run([*program, "simulate", SCENARIO], capture_output=True, check=True)
    simulate_s = time.monotonic() - began
    with rig_at(0.06) as rig:
        rig.program, began = program, time.monotonic()
        service = rig.start("up")
        service.wait_for_port(rig.http_port)
        rig.state()
        up_s = time.monotonic() - began
        rig.wait_for_samples(50)
        resident = sum(process.memory_info().rss for process in processes(service).values())
    return simulate_s, up_s, resident / 1e6


def run(quick: bool) -> list[Figure]:
    with both_versions() as versions:
        rounds = [[*map(measure, versions)] for _ in range(1 if quick else 7)]
    ours, release = (
        [*map(statistics.median, zip(*each, strict=True))] for each in zip(*rounds, strict=True)
    )
    rows = (
        (f"simulate {SCENARIO}", 0.65, "s"),
        ("up, to the first answer over REST", 0.75, "s"),
        ("memory of up", 0.8, "MB"),
    )
    return [
        Figure(
            what, new / old, "×", Target("≤", bound), f"{new:.3g} {unit}, release {old:.3g} {unit}"
        )
        for (what, bound, unit), new, old in zip(rows, ours, release, strict=True)
    ]
