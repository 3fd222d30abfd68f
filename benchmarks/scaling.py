"""Time and peak memory of `simulate --csv --report` at a scenario's length, and at ten times it.

Run it as `python -m benchmarks.scaling [SCENARIO]`. Each run has a new process.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import reactorloop
from reactorloop.studies.report import write_report

FACTOR = 10
_MAXRSS_PER_MIB = 2**20 if sys.platform == "darwin" else 2**10


class Cost(NamedTuple):
    samples: int
    wall_s: float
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
        began_wall_s, began_cpu_s = time.perf_counter(), time.process_time()
        result = reactorloop.simulate(scenario)
        result.trace.write_csv(csv)
        write_report([result], report)
        return Cost(
            len(result.trace["time_s"]),
            time.perf_counter() - began_wall_s,
            time.process_time() - began_cpu_s,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / _MAXRSS_PER_MIB,
            *(file.stat().st_size / 2**20 for file in (csv, report)),
        )


def least_cost(reference: str, times: int, repeats: int) -> Cost:
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        costs = [pool.submit(measure, reference, times).result() for _ in range(repeats)]
    return Cost(*map(min, zip(*costs, strict=True)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", nargs="?", default="vdv-isothermal/steps")
    parser.add_argument("--repeats", type=int, default=3, help="the least of this many counts")
    arguments = parser.parse_args()
    short, long = (least_cost(arguments.scenario, n, arguments.repeats) for n in (1, FACTOR))
    print(f"{arguments.scenario:<24}{'1 ×':>10}{f'{FACTOR} ×':>10}{'ratio':>8}")
    for name, once, longer in zip(Cost._fields, short, long, strict=True):
        print(f"{name:<24}{once:>10.5g}{longer:>10.5g}{longer / once:>8.2f}")


if __name__ == "__main__":
    main()
