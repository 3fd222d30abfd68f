"""Release 0.1.0, taken from the repository's history and run beside the working tree."""

import compileall
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.figures import require

COMMIT = "a275fbf"
ROOT = Path(__file__).parents[1]
_PACKAGES = ("reactor_core", "plant_emulator", "controller_service", "reactorloop", "configs")

Python = tuple[str, ...]
"""The command that starts an interpreter which imports one version."""


def python_in(tree: Path) -> Python:
    return ("env", f"PYTHONPATH={tree}", sys.executable, "-P")


@contextmanager
def released_tree() -> Iterator[Path]:
    """Its packages and ours are compiled, as an install would, and use the same libraries."""
    with tempfile.TemporaryDirectory() as folder:
        archive = ["git", "-C", ROOT, "archive", COMMIT, *_PACKAGES]
        packed = subprocess.run(archive, capture_output=True, check=False)
        require(packed.returncode == 0, f"it needs a clone whose history has {COMMIT}")
        subprocess.run(["tar", "-x", "-C", folder], input=packed.stdout, check=True)
        for tree in (ROOT, Path(folder)):
            for package in _PACKAGES:
                compileall.compile_dir(tree / package, quiet=1)
        yield Path(folder)


@contextmanager
def both_versions() -> Iterator[tuple[Python, Python]]:
    """Ours and the release's."""
    with released_tree() as release:
        yield python_in(ROOT), python_in(release)
