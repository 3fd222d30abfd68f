"""The benchmarks still run. What they measure is not judged here."""

import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.runner import PEERS

SHORT = ["cycle", "startup"]
OTHERS = [name for name, peers in PEERS.items() if not peers and name not in [*SHORT, "mpc_live"]]


@pytest.mark.system
@pytest.mark.parametrize("names", [SHORT, pytest.param(OTHERS, marks=pytest.mark.reference)])
def test_the_quick_form_of_a_benchmark_without_a_peer_runs(names):
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks", "--quick", *names],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert [line.split(":")[0] for line in done.stdout.splitlines()[1:] if line[0] != " "] == names
