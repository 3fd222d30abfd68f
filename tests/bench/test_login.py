"""Commands and attached scenarios against an emulator with credentials."""

import asyncio
import shutil
from contextlib import closing

import pytest

import reactorloop
from plant_emulator.config import load_plant
from reactor_core.access.issuing import create_credentials
from reactorloop.rigs import find_rig
from tests.emulator.peers import Background
from tests.support.cli import cli

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """An emulator's URL, and a folder with its `keys` and a handout that has been `moved`."""
    folder = tmp_path_factory.mktemp("login")
    credentials = create_credentials(folder / "keys")
    shutil.copytree(folder / "keys/handouts/engineer", folder / "moved")
    setup = load_plant(find_rig("vdv-isothermal"))
    with (
        closing(Background()) as background,
        background.serving(setup, credentials=credentials) as port,
    ):
        yield f"opc.tcp://127.0.0.1:{port}", folder


@pytest.fixture
def url(site, monkeypatch):
    monkeypatch.chdir(site[1])
    return site[0]


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("fault cB stuck --login keys/handouts/engineer", 0, "running at speed"),
        ("emulator status --login moved --plant-certificate keys/plant/certificate.pem", 0, " s, "),
        ("emulator status", 2, "it is secured; add --login"),
        ("emulator reset-trip --login keys/handouts/viewer", 2, "role may not"),
        ("emulator status --login moved", 2, "add --plant-certificate"),
        ("emulator status --login keys", 2, "not a user's handout"),
        (
            "emulator status --login moved --plant-certificate moved/certificate.pem",
            2,
            "it has other credentials",
        ),
    ],
)
def test_a_command_logs_in_or_says_why_not(url, line, status, message):
    done = cli(*line.split(), "--plant-url", url)
    assert done.status == status
    assert message in done.out + done.err


def test_an_attached_scenario_logs_in(url, scenario):
    path = scenario('duration_s = 1\nexpect = [{ metric = "iae", signal = "cB", max = 1 }]')
    login, ran_to_its_end = "keys/handouts/engineer", "no controller wrote the inputs"
    done = cli("test", path, "--via", "realtime", "--plant-url", url, "--login", login)
    assert ran_to_its_end in done.out

    async def as_in_a_notebook():
        reactorloop.simulate(path, via="realtime", plant_url=url, login=login)

    with pytest.raises(reactorloop.CheckFailedError, match=ran_to_its_end):
        asyncio.run(as_in_a_notebook())
    assert "--login needs --plant-url" in cli("simulate", path, "--login", login).err
