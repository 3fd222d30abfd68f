"""node-opcua's client, subscribed to each of our servers across a network that is cut."""

import json
import os
import subprocess

import pytest

from tests.interop.node import HERE
from tests.support.services import LiveRig

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with LiveRig(tmp_path_factory.mktemp("cuts")) as rig:
        rig.up()
        yield rig


@pytest.mark.parametrize(
    ("port", "server", "tag"),
    [
        ("plant_port", "plant", "Sim.Setpoints.cB"),
        pytest.param(
            "scada_port", "controller", "reactor.Setpoints.cB", marks=pytest.mark.reference
        ),
    ],
)
def test_it_comes_through_five_cuts_quiet_and_with_no_value_lost(
    node, rig, tmp_path, port, server, tag
):
    values = [1 + n / 100 for n in range(11)]
    url, namespace = f"opc.tcp://127.0.0.1:{getattr(rig, port)}", f"urn:reactorloop:{server}"
    done = subprocess.run(
        [node, HERE / "cuts.js", url, namespace, tag, tmp_path, *map(str, values)],
        env=os.environ | {"XDG_CONFIG_HOME": str(tmp_path)},
        capture_output=True,
        text=True,
        timeout=150,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    seen = json.loads(done.stdout.splitlines()[-1])
    assert list(dict.fromkeys(seen["heard"])) == values  # it may fetch a message twice
    assert seen["requests"] < 50
