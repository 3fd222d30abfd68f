"""node-opcua's client, as a controller of our emulator."""

import json
import os
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

from tests.emulator.peers import Background, Peer
from tests.emulator.tank import tank_setup

pytestmark = pytest.mark.system
SCRIPT = Path(__file__).with_name("saturated.js")
TILT = "Sim.Parameters.tilt"


def test_floats_that_round_past_a_limit_and_past_the_plants_time_are_accepted(node, tmp_path):
    with (
        closing(Background()) as background,
        background.serving(tank_setup(), paused=True) as port,
        Peer(background, port) as peer,
    ):
        peer.do("Sim.Step", 2 / 3)
        subprocess.run(
            [node, SCRIPT, f"opc.tcp://127.0.0.1:{port}", tmp_path, TILT],
            env={**os.environ, "XDG_CONFIG_HOME": str(tmp_path)},
            check=True,
        )
        assert json.loads((tmp_path / "statuses.json").read_text()) == ["Good", "Good"]
        assert peer.values(TILT, "Watchdog.Heartbeat") == [2 / 3, 2 / 3]
