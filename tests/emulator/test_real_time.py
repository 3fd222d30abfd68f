"""The shipped reactor, in a process of its own and on the real clock."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from plant_emulator.config import load_plant
from tests.emulator.peers import TIMEOUT_WALL_S, Peer, free_port, wait_until

RIG = Path(__file__).parents[2] / "configs" / "vdv-isothermal"
TIME, HEARTBEAT = "Status.Time_s", "Watchdog.Heartbeat"
SERVE = """
import asyncio, pathlib, sys
from plant_emulator.config import load_plant
from plant_emulator.server import serve
from reactor_core.system.network import LOOPBACK, Endpoint
setup, endpoint = load_plant(pathlib.Path(sys.argv[1])), Endpoint(LOOPBACK, int(sys.argv[2]))
asyncio.run(serve(setup, endpoint, stop=asyncio.Event(), on_ready=lambda: print(flush=True)))
"""

pytestmark = pytest.mark.system


@pytest.fixture(scope="module")
def emulator():
    port = free_port()
    command = [sys.executable, "-c", SERVE, RIG, str(port)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline(), "the emulator did not start"
            yield process, port
        finally:
            process.kill()


@pytest.fixture
def plant(background, emulator):
    with Peer(background, emulator[1]) as peer:
        peer.do("Sim.SetSpeed", 10)
        peer.do("Sim.Reset")
        yield peer


def timed_read(plant):
    """Plant time, with the wall times between which it was read."""
    reads = [(time.monotonic(), plant.value(TIME), time.monotonic()) for _ in range(10)]
    return min(reads, key=lambda read: read[2] - read[0])


def integrate(inputs, until_s):
    """The state under inputs given as (from_s, d), by an integrator that is not the emulator's."""
    setup = load_plant(RIG)
    state, ends = setup.start_state, [time_s for time_s, _ in inputs[1:]] + [until_s]
    for (start_s, d), end_s in zip(inputs, ends, strict=True):
        state = solve_ivp(
            lambda _, x, d=d: setup.plant.rhs(x, np.array([d])) / setup.plant.time_unit_s,
            (start_s, end_s),
            state,
            rtol=1e-11,
            atol=1e-12,
        ).y[:, -1]
    return state


@pytest.mark.parametrize("wall_s", [3, pytest.param(30, marks=pytest.mark.reference)])
def test_the_plant_keeps_time_and_follows_the_inputs_applied(plant, wall_s):
    # A write acts at some instant between the reads around it. These bound the offline state.
    earliest, latest = [(0.0, 4 / 7)], [(0.0, 4 / 7)]
    first = timed_read(plant)
    while time.monotonic() < first[2] + wall_s:
        d = min(earliest[-1][1] + 0.5 / wall_s, 3.0)
        earliest.append((plant.value(TIME), d))
        assert plant.write({"Inputs.d": d}) == ["Good"]
        latest.append((plant.value(TIME), d))
        time.sleep(0.5)
    last = timed_read(plant)
    elapsed_s = last[1] - first[1]
    assert 0.995 * 10 * (last[0] - first[2]) <= elapsed_s <= 1.005 * 10 * (last[2] - first[0])

    until_s, *live = plant.values(TIME, "Sim.States.cA", "Sim.States.cB")
    early, late = integrate(earliest, until_s)[:2], integrate(latest, until_s)[:2]
    assert late[0] - 1e-7 <= live[0] <= early[0] + 1e-7, "more flow sooner means more A"
    assert live == pytest.approx((early + late) / 2, abs=np.abs(early - late).max() + 1e-7)
    assert live[0] > 3.2, "the inputs moved the plant"


def test_a_frozen_emulator_blames_nobody_and_refuses_old_answers(plant, emulator):
    process, _ = emulator
    plant.do("Sim.Pause")
    sample_s = plant.value(TIME)
    assert plant.write({"Inputs.d": 1.0, HEARTBEAT: sample_s}) == ["Good", "Good"]
    plant.do("Sim.Resume")
    process.send_signal(signal.SIGSTOP)
    time.sleep(2.5)  # the watchdog allows 2
    process.send_signal(signal.SIGCONT)
    assert plant.write({"Inputs.d": 2.0, HEARTBEAT: sample_s}) == ["BadInvalidTimestamp"] * 2
    assert plant.values("Watchdog.Tripped", "Applied.d") == [False, 1]
    wait_until(lambda: plant.value("Watchdog.Tripped"))
    assert plant.value(TIME) > sample_s + 25 + 15


def test_a_lagging_emulator_answers_and_recovers(plant, emulator):
    process, _ = emulator
    plant.do("Sim.SetSpeed", 10_000)
    process.send_signal(signal.SIGSTOP)
    time.sleep(1)
    process.send_signal(signal.SIGCONT)
    assert 0 < plant.value("Status.Lag_wall_s") < TIMEOUT_WALL_S
    plant.do("Sim.SetSpeed", 1)
    assert plant.value("Status.Lag_wall_s") == 0
