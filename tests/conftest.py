import os

import pytest
from hypothesis import HealthCheck, settings

from tests.support.services import LiveRig

# The matrices are tiny; idle BLAS threads would only starve the services under test.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def live(tmp_path):
    """The isothermal rig on free ports, with nothing started yet."""
    with LiveRig(tmp_path, speed=20) as rig:
        yield rig
