"""Time and peak memory of `simulate --csv --report` at a scenario's length, and at ten times it.

Each run has a new process, and the least of three counts.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import reactorloop
from benchmarks.figures import Figure, Target
from reactorloop.studies.report import write_report

SCENARIO = "vdv-isothermal/steps"
_MAXRSS_PER_MIB = 2**20 if sys.platform == "darwin" else 2**10


class Cost(NamedTuple):
    samples: int
    cpu_s: float
    peak_mib: float
    csv_mib: float
    report_mib: float


def repeated(scenario: reactorloop.Scenario, times: int) -> reactorloop.Scenario:
    """With its events repeated too, so that the long run is as busy as the short one."""
    file = scenario.file
    events = [
        event.model_copy(update={"at_s": event.at_s + turn * file.duration_s})
        for turn in range(times)
        for event in file.events
    ]
    return scenario.changed(duration_s=times * file.duration_s, events=events)


def measure(reference: str, times: int) -> Cost:
    """Times leave out the imports, which would flatter the ratio. Memory is the whole process's."""
    scenario = repeated(reactorloop.load_scenario(reference), times)
    reactorloop.simulate(scenario.changed(events=(), expect=(), duration_s=60))
    with tempfile.TemporaryDirectory() as folder:
        csv, report = Path(folder, "run.csv"), Path(folder, "run.html")
        began_cpu_s = time.process_time()
        result = reactorloop.simulate(scenario)
        result.trace.write_csv(csv)
        write_report([result], report)
        return Cost(
            len(result.trace["time_s"]),
            time.process_time() - began_cpu_s,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / _MAXRSS_PER_MIB,
            *(file.stat().st_size / 2**20 for file in (csv, report)),
        )


def run(quick: bool) -> list[Figure]:
    factor, rounds = (2, 1) if quick else (10, 3)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        costs = list(pool.map(measure, [SCENARIO] * 2 * rounds, [1, factor] * rounds))
    short, long = (Cost(*map(min, zip(*costs[i::2], strict=True))) for i in (0, 1))
    return [
        Figure(
            name,
            longer / once,
            "×",
            Target("≤", factor) if name in ("cpu_s", "peak_mib") else None,
            f"{once:.5g}, then {longer:.5g}",
        )
        for name, once, longer in zip(Cost._fields, short, long, strict=True)
    ]
