"""Priority, pinning and percentiles, and two loops of which one has trouble with its plant."""

import asyncio
import os
import shutil
import signal
import socket
import sys
from pathlib import Path

import psutil
import pytest
from asyncua import Client

from controller_service.station.scada.catalog import NAMESPACE
from tests.support.services import LiveRig, run_command
from tests.support.waiting import wait_for

pytestmark = pytest.mark.system

EXAMPLE = Path(__file__).parents[2] / "examples/two-loops"
CPU = max(os.sched_getaffinity(0)) if sys.platform == "linux" else 0


@pytest.fixture(scope="module")
def rigs(tmp_path_factory):
    """The example's controller, and the rig of its jacketed plant, which is not started."""
    folder = shutil.copytree(EXAMPLE, tmp_path_factory.mktemp("rig") / "two-loops")
    with (
        LiveRig(tmp_path_factory.mktemp("isothermal"), speed=3) as both,
        LiveRig(tmp_path_factory.mktemp("jacketed"), "vdv-jacketed", speed=60) as jacketed,
    ):
        file = folder / "controller.toml"
        text = file.read_text().replace("opc.tcp://127.0.0.1:4850", both.plant_url)
        file.write_text(text.replace("opc.tcp://127.0.0.1:4851", jacketed.plant_url))
        flags = ("--realtime-priority=1", f"--cpu={CPU}")
        both.start_plant(*flags)
        both.rig = folder
        both.start_controller(*flags)
        both.wait_for_mode("auto", "isothermal")
        yield both, jacketed


@pytest.mark.skipif(sys.platform != "linux", reason="these features need Linux")
def test_the_flags_reach_the_emulator_and_the_control_process_but_not_the_station(rigs):
    both, _ = rigs
    (control,) = both.controller.descendants()
    for service, pid in ((both.plant, both.plant.process.pid), (both.controller, control.pid)):
        assert os.sched_getaffinity(pid) == {CPU}
        assert os.sched_getparam(pid).sched_priority == 1 or "is not permitted" in service.log
    station = both.controller.process.pid
    assert os.sched_getaffinity(station) == os.sched_getaffinity(0)
    assert os.sched_getparam(station).sched_priority == 0


def test_percentiles_are_in_rest_opc_ua_and_the_metrics(rigs):
    both, _ = rigs
    timing = both.wait_for_samples(3, "isothermal")["timing"]
    for name in ("lateness", "cycle"):
        p50, p99, most = (timing[f"{name}_{rank}_wall_s"] for rank in ("p50", "p99", "max"))
        assert 0 < p50 <= p99 <= most
        series = f'reactorloop_{name}_wall_seconds{{loop="isothermal",percentile="99"}}'
        assert series in both.http.get("/metrics").text

    async def read_tags():
        url = f"opc.tcp://127.0.0.1:{both.scada_port}"
        async with Client(url, timeout=30, watchdog_intervall=30) as client:
            prefix = f"ns={await client.get_namespace_index(NAMESPACE)};s=isothermal.Timing."
            return {name: await client.get_node(prefix + name).read_value() for name in timing}

    assert asyncio.run(read_tags())["cycle_p99_wall_s"] > 0


def test_a_mute_frozen_or_dead_plant_does_not_hold_up_the_other_loop(rigs):
    both, jacketed = rigs

    def assert_only_jacketed_is_offline():
        """A call to the troubled plant takes 1 s: waiting for it would cost 4 samples in 5."""
        before = both.state("isothermal")["timing"]
        both.wait_for_mode("offline", "jacketed")
        after = both.wait_for_samples(10, "isothermal")
        assert after["actual_mode"] == "auto"
        assert after["timing"]["missed"] - before["missed"] < 10

    with socket.create_server(("127.0.0.1", jacketed.plant_port)):  # accepts, and says nothing
        assert_only_jacketed_is_offline()
    plant = psutil.Process(jacketed.start_plant().process.pid)
    for trouble in (signal.SIGSTOP, signal.SIGKILL):
        plant.resume()
        both.wait_for_mode("auto", "jacketed")
        periods = [
            both.state(loop)["timing"]["period_wall_s"] for loop in ("isothermal", "jacketed")
        ]
        assert periods == pytest.approx([0.2, 0.3])
        plant.send_signal(trouble)
        assert_only_jacketed_is_offline()


def test_two_loops_that_would_write_one_tag_are_refused(tmp_path):
    folder = shutil.copytree(EXAMPLE, tmp_path / "rig")
    file = folder / "controller.toml"
    _, first, _ = file.read_text().split("[[loops]]")
    file.write_text("[[loops]]".join(["", first, first.replace('"isothermal"', '"twin"')]))
    done = run_command("controller", folder, "--data-dir", tmp_path / "data", timeout=60)
    assert done.returncode == 2
    assert "'isothermal' and 'twin' would both write s=Inputs.d" in done.stderr


def test_a_sample_from_before_a_stall_is_not_shown_as_good_after_it(live):
    plant = live.start_plant()
    live.start_controller()
    live.wait_for_mode("auto")
    frozen = [psutil.Process(plant.process.pid), *live.controller.descendants()]
    for process in reversed(frozen):
        process.suspend()
    try:
        live.wait_for_mode("offline")
        frozen[1].resume()
        modes = set()

        def has_given_up():
            modes.add((state := live.state())["actual_mode"])
            return not any(words in str(state["reason"]) for words in ("control process", "long"))

        wait_for(has_given_up, "the request to time out")
    finally:
        frozen[0].resume()
    assert modes == {"offline"}
    live.wait_for_mode("auto")
