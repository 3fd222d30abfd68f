"""The benchmarks still run. What they measure is not judged here."""

import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.runner import PEERS


@pytest.mark.system
@pytest.mark.timeout(600)
def test_the_quick_form_of_every_benchmark_without_a_peer_runs():
    names = [name for name, peers in PEERS.items() if not peers]
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks", "--quick", *names],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert [line.split(":")[0] for line in done.stdout.splitlines()[1:] if line[0] != " "] == names
