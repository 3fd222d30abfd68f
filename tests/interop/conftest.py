import pytest

from tests.interop.node import installed_node


@pytest.fixture(scope="session")
def node():
    return installed_node()
