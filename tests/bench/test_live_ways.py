"""Lockstep and real time, on the real services, against the offline run."""

import asyncio
import json
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

import reactorloop
from reactor_core.errors import CheckFailedError
from reactorloop.bench.live import private_controller
from reactorloop.bench.plan import make_plan
from reactorloop.emulator.private import private_emulator
from reactorloop.emulator.remote import ANSWER_TIMEOUT_WALL_S
from reactorloop.rigs import shipped_rigs
from tests.support.cli import cli
from tests.support.services import REACTORLOOP, Service, is_running
from tests.support.waiting import wait_for

pytestmark = [pytest.mark.system, pytest.mark.timeout(900)]

EVERYTHING = """
duration_s = 240
noise = { cB = 0.002 }
delay_samples = 1
measurement_delay_samples = 2
start = { estimates = { cA = 2.5 }, parameters = { k1 = 0.8 } }
events = [
    { at_s = 0, mode = "manual", outputs = { d = 0.6 }, parameters = { cA0 = 10.2 } },
    { at_s = 0, fault = { signal = "cB", kind = "noise", std = 0.001, for_s = 20 } },
    { at_s = 0.5, outputs = { d = 0.5 } },
    { at_s = 6, mode = "auto", setpoints = { cB = 1.0 }, ramp_s = 20 },
    { at_s = 12, fault = { signal = "cB", kind = "drift", rate_per_s = 0.001, for_s = 9 } },
    { at_s = 20, parameters = { cA0 = 9.5, k2 = 1.7 }, ramp_s = 15 },
    { at_s = 30, design = "pid", fault = { signal = "d", kind = "lag", time_constant_s = 4 } },
    { at_s = 40, design = "slower" },
    { at_s = 50, fault = { signal = "cB", kind = "nan", for_s = 5 } },
    { at_s = 70, design = "sector-lqi", options = { reference_filter = true } },
    { at_s = 80, fault = { signal = "cB", kind = "bad", for_s = 70 } },
    { at_s = 160, mode = "auto", setpoints = { cB = 1.1 } },
    { at_s = 170, program.segments = [
        { to = { cB = 1.0 }, ramp_s = 10, hold_s = 5 },
        { to = { cB = 1.05 }, ramp_s = 20, hold_s = 100, band = 0.02 },
    ] },
    { at_s = 200, end_program = true },
]
"""


def assert_same(live, offline):
    assert list(live.trace) == list(offline.trace)
    modes = {column for column in offline.trace if column.startswith("mode")}
    assert all(live.trace[mode].tolist() == offline.trace[mode].tolist() for mode in modes)
    for column in offline.trace.keys() - modes:
        np.testing.assert_allclose(
            live.trace[column], offline.trace[column], rtol=0, atol=1e-9, err_msg=column
        )
    assert live.verdicts == offline.verdicts


def child_running(module, parent):
    def find():
        children = filter(is_running, parent.children())
        return next((child for child in children if module in child.cmdline()), None)

    return wait_for(find, module, ANSWER_TIMEOUT_WALL_S)


def connected_services(parent):
    """The emulator and the control process that a bench has started, once they are talking."""
    control = child_running("controller_service.runtime", parent)
    wait_for(
        lambda: control.net_connections("tcp"), "the controller to connect", ANSWER_TIMEOUT_WALL_S
    )
    return child_running("reactorloop.emulator.private", parent), control


@pytest.mark.parametrize("stall_wall_s", [1.6, pytest.param(12, marks=pytest.mark.reference)])
def test_lockstep_equals_offline_through_every_event_and_stall(scenario, tmp_path, stall_wall_s):
    assert cli("init", "vdv-isothermal", tmp_path / "rig").status == 0
    slower = reactorloop.synthesize("vdv-isothermal/pi", sample_time_s=1.1)
    (tmp_path / "rig" / "designs" / "slower.json").write_text(slower.to_json())
    path = scenario(EVERYTHING, rig="./rig")
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(reactorloop.simulate, path, via="lockstep")
        for service in connected_services(psutil.Process()):
            time.sleep(0.1)
            service.suspend()
            time.sleep(stall_wall_s)
            service.resume()
        live = running.result()
    assert set(live.trace["mode"]) == {"manual", "auto", "hold", "failsafe"}
    assert live.trace.alarm("failsafe").tolist() == (live.trace["mode"] == "failsafe").tolist()
    assert_same(live, reactorloop.simulate(path))


@pytest.mark.parametrize("rig", shipped_rigs())
def test_lockstep_equals_offline_on_each_rig(rig):
    shipped = reactorloop.load_scenario(f"{rig}/sensor-failure")
    (loop,) = make_plan(shipped).loops.values()
    sample_s = loop.sample_times_s[loop.settings.design]
    sensor, target = next(iter(loop.setup.setpoints.items()))
    short = shipped.changed(
        duration_s=40 * sample_s,
        noise={sensor: target.span / 500},
        events=[
            {"at_s": 3 * sample_s, "setpoints": {sensor: target.low + target.span / 3}},
            {"at_s": 30 * sample_s, "fault": {"signal": sensor, "kind": "bad"}},
        ],
        expect=[{"mode": "hold", "from_s": 30 * sample_s, "to_s": 31 * sample_s}],
    )

    async def as_in_a_notebook():
        return reactorloop.simulate(short, via="lockstep")

    live = asyncio.run(as_in_a_notebook())
    assert live.passed
    assert_same(live, reactorloop.simulate(short))


@pytest.mark.reference
@pytest.mark.timeout(1800)
@pytest.mark.parametrize("rig", shipped_rigs())
def test_lockstep_equals_offline_over_a_whole_scenario(rig):
    name = f"{rig}/sensor-failure"
    assert_same(reactorloop.simulate(name, via="lockstep"), reactorloop.simulate(name))


def test_real_time_is_close_to_offline(scenario):
    path = scenario("""duration_s = 150
        events = [
            { at_s = 0, setpoints = { cB = 1.0 } },
            { at_s = 60, parameters = { cA0 = 11 }, setpoints = { cB = 0.9 } },
            { at_s = 100, program.segments = [{ to.cB = 1.0, ramp_s = 20 }, { to.cB = 0.95 }] },
        ]""")
    live, offline = reactorloop.simulate(path, via="realtime", speed=15), reactorloop.simulate(path)
    # A busy machine costs samples, and each one missed is integral action lost. It must say so.
    missed = 1 - len(live.trace["time_s"]) / len(offline.trace["time_s"])
    assert live.warnings or missed < 0.02
    tolerance = 0.05 + 2 * missed * bool(live.warnings)
    assert live.metric("iae", "cB") == pytest.approx(offline.metric("iae", "cB"), rel=tolerance)
    assert live.trace["time_s"][0] == 0
    assert live.trace["time_s"][-1] < 150
    assert live.trace["sp.cB"][-1] == 0.95


@pytest.mark.reference
@pytest.mark.timeout(900)
def test_the_real_time_iae_of_steps_is_within_5_percent():
    live = reactorloop.simulate("vdv-isothermal/steps", via="realtime")
    offline = reactorloop.simulate("vdv-isothermal/steps")
    assert live.metric("iae", "cB") == pytest.approx(offline.metric("iae", "cB"), rel=0.05)


def test_a_speed_that_cannot_be_kept_is_reported(scenario):
    path = scenario("duration_s = 3000")
    status, out, err = cli("simulate", path, "--via", "realtime", "--speed", 5000, "--json")
    assert status == 0
    assert "warning: speed 5000 was not kept: the loop missed" in err
    assert "was not kept" in json.loads(out)["warnings"][0]


def test_an_emulator_that_dies_before_the_first_sample_is_not_waited_for():
    plan = make_plan(reactorloop.load_scenario("vdv-isothermal/steps"))

    async def first_sample():
        async with private_emulator(plan.plant.config, plan.scenario.rig) as emulator:
            emulator.process.kill()
            async with private_controller(plan, emulator) as controller:
                await controller.new_records(plan.loops)

    with pytest.raises(CheckFailedError, match=r"the emulator ended \(-9\)"):
        asyncio.run(first_sample())


@pytest.mark.parametrize(
    "victim",
    [
        "bench",
        "control",
        pytest.param("emulator", marks=pytest.mark.reference),
        pytest.param("ctrl-c", marks=pytest.mark.reference),
    ],
)
def test_whoever_dies_nothing_is_left_and_no_result_is_given(scenario, tmp_path, victim):
    (temporary := tmp_path / "tmp").mkdir()
    command = [*REACTORLOOP, "simulate", scenario("duration_s = 1e6"), "--via", "lockstep"]
    # A test run in the background ignores Ctrl-C, and would hand that down.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    bench = Service(command, tmp_path / "log", {"TMPDIR": str(temporary)})
    signal.signal(signal.SIGINT, inherited)
    try:
        parent = psutil.Process(bench.process.pid)
        emulator, control = connected_services(parent)
        assert list(temporary.iterdir())
        target = {"emulator": emulator, "control": control}.get(victim, parent)
        target.send_signal(signal.SIGINT if victim == "ctrl-c" else signal.SIGKILL)
        assert bench.process.wait(60) == {"bench": -signal.SIGKILL, "ctrl-c": 130}.get(victim, 1)
        wait_for(lambda: not (is_running(emulator) or is_running(control)), "the services to end")
    finally:
        bench.stop()
    assert not list(temporary.iterdir())
    assert "Traceback" not in bench.log
    assert "iae" not in bench.log
