"""Programs that some tests need and a developer's machine may lack."""

import os
import shutil

import pytest


def require_program(name):
    """Its path. Without it the test is skipped, except in CI, which must never skip."""
    path = shutil.which(name)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return path
