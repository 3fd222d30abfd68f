"""The list of benchmarks, and the running of one."""

import importlib
import multiprocessing
import os
import sys
import time
from importlib.util import find_spec

from benchmarks.figures import NotMeasuredError, stolen_cpu_s

PEERS = {
    "cycle": (),
    "period": (),
    "lateness": (),
    "drift": ("do_mpc",),
    "load": (),
    "offline": ("do_mpc",),
    "mpc": ("do_mpc",),
    "mpc_live": (),
    "type1": ("simpful",),
    "type2": ("pyit2fls",),
    "startup": (),
    "transfer": (),
    "bridge": (),
    "loops": (),
    "scaling": (),
    "history": (),
    "memory": (),
    "identification": (),
}
"""Every benchmark, with the optional packages that it needs. The longest come last."""


def run_apart(name: str, quick: bool) -> bool:
    """Whether it was measured and, at full size, has met its targets.

    It has a process of its own, so that neither its imports nor its failure reach the next.
    """
    process = multiprocessing.get_context("spawn").Process(target=_run_to_exit, args=(name, quick))
    process.start()
    process.join()
    return process.exitcode == 0


def _run_to_exit(name: str, quick: bool) -> None:
    sys.exit(0 if _run(name, quick) else 1)


def _run(name: str, quick: bool) -> bool:
    if missing := [peer for peer in PEERS[name] if not find_spec(peer)]:
        print(f"{name}: not measured: it needs {', '.join(missing)}; install `.[bench]`")
        return False
    module = importlib.import_module(f"benchmarks.{name}")
    print(f"{name}: {(module.__doc__ or '').splitlines()[0]}", flush=True)
    began, stolen_s = time.monotonic(), stolen_cpu_s()
    try:
        figures = module.run(quick)
    except NotMeasuredError as error:
        print(f"  not measured: {error}")
        return False
    print(*figures, sep="\n", flush=True)
    if share := (stolen_cpu_s() - stolen_s) / (time.monotonic() - began) / os.cpu_count():
        print(f"  the host of this virtual machine took {share:.1%} of its CPU time", flush=True)
    return quick or all(figure.is_met for figure in figures)
