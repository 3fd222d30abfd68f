import pytest

from tests.emulator.peers import Background, Peer
from tests.emulator.tank import tank_setup


@pytest.fixture(scope="session")
def background():
    background = Background()
    yield background
    background.close()


@pytest.fixture(scope="session")
def served_tank():
    return tank_setup(noise={"level": 0.01}, trips=[{"signal": "level", "above": 90}])


@pytest.fixture(scope="session")
def tank_port(background, served_tank):
    with background.serving(served_tank, paused=True) as port:
        yield port


@pytest.fixture
def peer(background, tank_port):
    """A client of the shared tank, which is paused at the start of a new run."""
    with Peer(background, tank_port) as peer:
        peer.do("Sim.Pause")
        peer.do("Sim.SetSpeed", 1)
        peer.do("Sim.Reset")
        yield peer


@pytest.fixture
def other_peer(background, tank_port):
    with Peer(background, tank_port) as peer:
        yield peer
