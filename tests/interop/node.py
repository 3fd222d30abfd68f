"""Node, with the locked packages installed beside the scripts."""

import fcntl
import hashlib
import subprocess
from pathlib import Path

from tests.support.tools import require_program

HERE = Path(__file__).parent


def installed_node():
    program, npm = require_program("node"), require_program("npm")
    stamp = HERE / "node_modules/.lock-sha256"
    with (HERE / "package-lock.json").open("rb") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # several workers may come at once
        wanted = hashlib.sha256(lock.read()).hexdigest()
        if not stamp.exists() or stamp.read_text() != wanted:
            command = [npm, "ci", "--ignore-scripts", "--no-audit", "--no-fund"]
            done = subprocess.run(command, cwd=HERE, capture_output=True, text=True, check=False)
            assert done.returncode == 0, done.stderr
            stamp.write_text(wanted)
    return program
