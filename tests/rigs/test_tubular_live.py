"""The tubular rig behind its real services."""

import asyncio
import time

import psutil
import pytest
from pytest import approx  # noqa: PT013

from tests.support.services import LiveRig
from tests.support.waiting import wait_for


def value(state, name):
    return state["measurements"][name]["value"]


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with LiveRig(tmp_path_factory.mktemp("tubular"), "tubular", speed=10) as rig:
        rig.up()
        rig.wait_for_mode("auto")
        yield rig


def history(rig):
    """Every sample up to the present one."""
    now_s = rig.state()["time_s"]

    def stored():
        reply = rig.http.get("/api/v1/loops/reactor/history", params={"points": 20_000}).json()
        rows = reply["rows"]
        return rows if rows and (rows[-1]["time_s"] or 0) >= now_s else None

    return wait_for(stored, "the history to catch up")


@pytest.mark.system
def test_up_follows_setpoints_and_design_switches(rig):
    rig.put("design", {"design": "published-pi-cc"}, expect=422)
    for design, setpoint in (("fuzzy-pid-t1", 2.1), ("pid", 1.9)):
        rig.put("design", {"design": design})
        rig.put("setpoints", {"cB": setpoint})
        state = rig.wait_for_state(lambda s, to=setpoint: abs(value(s, "cB") - to) < 0.01)
        assert (state["design"], state["actual_mode"]) == (design, "auto")
    profile, hottest = rig.read_plant("Sim.Profiles.Tr", "Sim.States.Tr_max")
    assert (len(profile), max(profile)) == (50, approx(hottest))


@pytest.mark.system
def test_opening_and_closing_the_cascade_move_no_output(rig):
    rig.put("design", {"design": "fuzzy-pid-t1"})
    rig.put("setpoints", {"T": 322}, expect=422)
    rig.put("setpoints", {"cB": 2.05})
    rig.wait_for_samples(5)
    rig.put("options", {"cascade": False})
    held = rig.wait_for_samples(5)["working_setpoints"]["T"]
    rig.put("setpoints", {"T": 322})
    rig.wait_for_state(lambda state: value(state, "T") < 325)
    rig.put("options", {"cascade": True})
    assert "T" not in rig.wait_for_samples(5)["setpoints"]

    rows = history(rig)
    opened = min(i for i, row in enumerate(rows) if row["sp.T"] == held)
    closed = max(i for i, row in enumerate(rows) if row["sp.T"] == approx(322, abs=1e-9))
    for transfer in (opened, closed):
        before, at, after = (row["out.qc"] for row in rows[transfer - 1 : transfer + 2])
        # Noise moves the output in any ordinary sample, so these can only be the transfers.
        assert at == approx(before, abs=1e-9)
        assert after != approx(at, abs=1e-9)


@pytest.mark.system
@pytest.mark.reference
def test_the_emulator_keeps_a_speed_of_100(tmp_path):
    """It needs a core of its own. With `-s` it prints the figures of the rig's page."""

    async def watch(client, node):
        tags, seen = [node("Status.Time_s"), node("Status.Lag_wall_s")], []
        while not seen or seen[-1][0] < seen[0][0] + 2000:
            seen.append((*await client.read_values(tags), time.monotonic(), emulator.cpu_times()))
            await asyncio.sleep(0.005)
        return seen

    with LiveRig(tmp_path, "tubular", speed=100) as rig:
        emulator = psutil.Process(rig.start_plant().process.pid)
        times_s, lags_wall_s, clock, cpu = zip(*rig.with_plant(watch), strict=True)
    plant_s = times_s[-1] - times_s[0]
    speed, load = (
        plant_s / (clock[-1] - clock[0]),
        100 * (sum(cpu[-1][:2]) - sum(cpu[0][:2])) / plant_s,
    )
    print(f"speed {speed:.1f}, worst lag {max(lags_wall_s):.3f} wall s, {load:.0%} of a core")
    assert speed == approx(100, rel=0.01)
    assert max(lags_wall_s) < 0.25
