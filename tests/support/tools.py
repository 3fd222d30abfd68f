"""Programs that some tests need and a developer's machine may lack."""

import os
import shutil
from pathlib import Path

import pytest


def require_program(name):
    """Its path. Without it the test is skipped, except in CI, which must never skip."""
    path = shutil.which(name)
    if path is None:
        _lacking(name)
    return path


def require_file(path, package):
    if not Path(path).exists():
        _lacking(package)


def _lacking(name):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
