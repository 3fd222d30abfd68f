"""Runs benchmarks, and prints each figure beside its target. Exit status 1: one is not met."""

import argparse
import importlib
import os
import platform
import sys
from importlib.util import find_spec

from benchmarks.figures import NotMeasuredError

PEERS = {
    "cycle": (),
    "lateness": (),
    "drift": ("do_mpc",),
    "load": (),
    "offline": ("do_mpc",),
    "type1": ("simpful",),
    "type2": ("pyit2fls",),
    "startup": (),
    "loops": (),
    "scaling": (),
    "history": (),
    "memory": (),
}
"""Every benchmark, with the optional packages that it needs. The longest come last."""


def run_one(name: str, quick: bool) -> bool:
    """Whether it was measured and, at full size, has met its targets."""
    if missing := [peer for peer in PEERS[name] if not find_spec(peer)]:
        print(f"{name}: not measured: it needs {', '.join(missing)}; install `.[bench]`")
        return False
    module = importlib.import_module(f"benchmarks.{name}")
    print(f"{name}: {(module.__doc__ or '').splitlines()[0]}", flush=True)
    try:
        figures = module.run(quick)
    except NotMeasuredError as error:
        print(f"  not measured: {error}")
        return False
    print(*figures, sep="\n", flush=True)
    return quick or all(figure.is_met for figure in figures)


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
        + (". Quick runs: shorter than stated, and not judged." if options.quick else "")
    )
    outcomes = [run_one(name, options.quick) for name in options.names or PEERS]
    return 0 if all(outcomes) else 1


if __name__ == "__main__":
    sys.exit(main())
