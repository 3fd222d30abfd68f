"""The benchmarks still run. What they measure is not judged here."""

import subprocess
import sys

import pytest

from benchmarks.release import COMMIT, ROOT
from benchmarks.runner import PEERS

AGAINST_THE_RELEASE = ["startup", "period", "loops"]
SHORT = ["cycle", "startup", "bridge", "transfer"]
OTHERS = [name for name, peers in PEERS.items() if not peers and name not in [*SHORT, "mpc_live"]]


@pytest.mark.system
@pytest.mark.parametrize("names", [SHORT, pytest.param(OTHERS, marks=pytest.mark.reference)])
def test_the_quick_form_of_a_benchmark_without_a_peer_runs(names):
    lookup = ["git", "-C", ROOT, "cat-file", "-e", COMMIT]
    if subprocess.run(lookup, capture_output=True, check=False).returncode:
        names = [name for name in names if name not in AGAINST_THE_RELEASE]  # a shallow clone
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks", "--quick", *names],
        cwd=ROOT,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert [line.split(":")[0] for line in done.stdout.splitlines()[1:] if line[0] != " "] == names
