"""Runs benchmarks, and prints each figure beside its target. Exit status 1: one is not met."""

import argparse
import os
import platform
import sys

from benchmarks.runner import PEERS, run_apart


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(PEERS)}")
    parser.add_argument("--quick", action="store_true", help="too short to judge; for a trial")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in PEERS]:
        parser.error(f"there is no benchmark {unknown[0]!r}; choose from {', '.join(PEERS)}")
    print(
        f"Python {platform.python_version()} on {platform.system()} {platform.machine()}, "
        f"{os.cpu_count()} CPUs, load {os.getloadavg()[0]:.1f}"
        + (". Quick runs: shorter than stated, and not judged." if options.quick else ""),
        flush=True,
    )
    outcomes = [run_apart(name, options.quick) for name in options.names or PEERS]
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
