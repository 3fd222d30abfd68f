from contextlib import closing

import pytest

from tests.emulator.peers import Background


@pytest.fixture(scope="package")
def background():
    with closing(Background()) as background:
        yield background
