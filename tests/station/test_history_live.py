"""History and alarms with real processes: kill -9, a failing disk, and JSON logs."""

import json
import signal

import psutil
import pytest

from tests.support.services import LiveRig
from tests.support.waiting import wait_for

pytestmark = pytest.mark.system

HISTORY = "/api/v1/loops/reactor/history"


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with LiveRig(tmp_path_factory.mktemp("history"), speed=5) as rig:
        rig.start_plant("--log-format", "json")
        rig.start_controller("--log-format", "json")
        rig.wait_for_mode("auto")
        yield rig


def times_stored(rig):
    rows = rig.http.get(HISTORY, params={"points": 20_000}).json()["rows"]
    return [row["time_s"] for row in rows if row["time_s"] is not None]


def wait_for_alarm(rig, alarm_id, is_active):
    def matches(state):
        return any(a["id"] == alarm_id and a["active"] for a in state["alarms"]) == is_active

    return rig.wait_for_state(matches)


def test_a_failing_disk_is_an_alarm_that_stops_nothing_and_passes(rig):
    station = psutil.Process(rig.controller.process.pid)
    limits = station.rlimit(psutil.RLIMIT_FSIZE)
    station.rlimit(psutil.RLIMIT_FSIZE, (0, limits[1]))
    try:
        wait_for_alarm(rig, "storage_failure", True)
        rig.put("setpoints", {"cB": 1.0}, expect=503)
        rig.put("mode", {"mode": "manual"})
        rig.put("outputs", {"d": 0.5})
        rig.wait_for_state(lambda state: state["outputs"]["d"] == 0.5)
        ack = rig.http.post("/api/v1/loops/reactor/alarms/storage_failure/ack")
        assert ack.json()["state"] == "acknowledged"
        rig.wait_for_samples(5)
    finally:
        station.rlimit(psutil.RLIMIT_FSIZE, limits)
    wait_for_alarm(rig, "storage_failure", False)
    rig.put("mode", {"mode": "auto"})
    commands = rig.http.get("/api/v1/events", params={"kind": "command"}).json()
    assert [(event["text"], event["accepted"]) for event in commands[:4]] == [
        ("mode auto", True),
        ("output d = 0.5", True),
        ("mode manual", True),
        ("set-point cB = 1.0", False),
    ]


def test_a_restart_on_a_full_disk_does_not_undo_manual(rig):
    station = psutil.Process(rig.controller.process.pid)
    station.rlimit(psutil.RLIMIT_FSIZE, (0, station.rlimit(psutil.RLIMIT_FSIZE)[1]))
    rig.put("mode", {"mode": "manual"})
    rig.controller.stop(signal.SIGKILL)
    rig.start_controller("--log-format", "json")
    rig.wait_for_mode("manual")
    wait_for_alarm(rig, "settings_lost", True)
    rig.put("mode", {"mode": "auto"})
    wait_for_alarm(rig, "settings_lost", False)


def test_a_removed_data_folder_comes_back_by_itself(rig):
    rig.data_dir.rename(rig.folder / "removed")
    wait_for(lambda: list(rig.data_dir.glob("state.sqlite")), "the settings to be written again")
    wait_for(lambda: "removed or replaced" in rig.http.get("/api/v1/events").text, "the event")
    wait_for(lambda: times_stored(rig), "new samples")


def test_every_sample_is_stored_and_kill_9_loses_no_answered_command(rig):
    seen = {rig.wait_for_samples(1)["time_s"] for _ in range(5)} - {None}
    wait_for(lambda: not scrape(rig, "reactorloop_history_waiting"), "the writer's own next batch")
    rig.put("setpoints", {"cB": 1.05})
    rig.controller.stop(signal.SIGKILL)
    rig.start_controller("--log-format", "json")
    assert rig.state()["setpoints"] == {"cB": 1.05}
    texts = [event["text"] for event in rig.http.get("/api/v1/events").json()]
    assert texts.index("the controller started") < texts.index("set-point cB = 1.05")
    assert seen <= set(times_stored(rig))


def scrape(rig, name):
    lines = rig.http.get("/metrics").text.splitlines()
    return next(float(line.split()[-1]) for line in lines if line.startswith(name))


def test_a_lost_control_process_and_a_bad_sensor_reach_the_log_as_json(rig):
    rig.wait_for_mode("auto")
    rig.call_plant("Sim.InjectFault", '{"signal": "cB", "kind": "bad"}')
    wait_for_alarm(rig, "cB_bad", True)
    (control,) = rig.controller.descendants()
    control.kill()
    rig.wait_for_state(lambda state: "control_silent" in [a["id"] for a in state["alarms"]])
    state = wait_for_alarm(rig, "control_silent", False)
    assert [(a["active"], a["count"]) for a in state["alarms"] if a["id"] == "cB_bad"] == [
        (True, 1)
    ]
    for service, words in [(rig.controller, "alarm cB_bad raised"), (rig.plant, "Fault injected")]:
        lines = [json.loads(line) for line in service.log.splitlines() if words in line]
        assert set(lines[0]) == {"utc", "level", "service", "logger", "message"}
