"""One running pair of services, steered over REST and watched by a separate OPC UA client."""

import json
import re

import pytest

from reactorloop.rigs import find_rig
from tests.support.cli import cli
from tests.support.services import LiveRig
from tests.support.waiting import wait_for

pytestmark = pytest.mark.system
LOOP = "/api/v1/loops/reactor"


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with LiveRig(tmp_path_factory.mktemp("rest"), speed=40) as rig:
        rig.up()
        yield rig


@pytest.fixture
def rig(running):
    running.call_plant("Sim.ClearFaults")
    running.put("design", {"design": "fuzzy-lqi"})
    running.put("mode", {"mode": "auto"})
    running.wait_for_mode("auto")
    return running


def fault(rig, kind):
    rig.call_plant("Sim.InjectFault", json.dumps({"signal": "cB", "kind": kind}))


def test_a_set_point_change_shows_the_inverse_response_and_settles(rig):
    """Stepped sample by sample at first, so that no load on the machine can hide the dip."""
    rig.call_plant("Sim.Pause")
    rig.wait_for_state(lambda state: state["speed"] == 0)
    (before,) = rig.read_plant("Sim.States.cB")
    assert rig.put("setpoints", {"cB": 1.2})["setpoints"] == {"cB": 1.2}
    for _ in range(25):
        cycles = rig.state()["timing"]["cycles"]
        rig.call_plant("Sim.Step", 0.6)
        state = rig.wait_for_state(lambda state, n=cycles: state["timing"]["cycles"] > n)
    true, measured, applied, time_s = rig.read_plant(
        "Sim.States.cB", "Measurements.cB", "Applied.d", "Status.Time_s"
    )
    assert true < before - 0.005
    assert state["measurements"]["cB"] == {"value": measured, "quality": "good"}
    assert (state["outputs"]["d"], state["time_s"]) == (applied, time_s)

    rig.call_plant("Sim.Resume")
    wait_for(lambda: abs(rig.read_plant("Sim.States.cB")[0] - 1.2) < 0.002, "cB to reach 1.2")
    assert rig.state()["outputs"]["d"] == pytest.approx(0.761, abs=0.02)


def test_manual_moves_the_plant_and_auto_takes_over_from_there(rig):
    rig.put("outputs", {"d": 0.7}, expect=409)
    rig.put("mode", {"mode": "manual"})
    rig.wait_for_mode("manual")
    rig.put("outputs", {"d": 0.7})
    wait_for(lambda: rig.read_plant("Applied.d") == [0.7], "the plant to apply 0.7")
    rig.put("mode", {"mode": "auto"})
    rig.wait_for_state(
        lambda state: state["actual_mode"] == "auto" and state["outputs"]["d"] != 0.7
    )


def test_every_design_can_be_switched_to(rig):
    designs = rig.http.get(f"{LOOP}/designs").json()
    assert len(designs) == len(list(find_rig("vdv-isothermal").glob("designs/*.json")))
    for design in designs:
        assert design["certificate"]["findings"]["spectral_radius"] < 1
        rig.put("design", {"design": design["name"]})
        state = rig.wait_for_samples(5)
        assert (state["design"], state["actual_mode"]) == (design["name"], "auto")
        assert ("cA" in state["estimates"]) == (design["law"] != "pid")


@pytest.mark.parametrize("kind", ["bad", "nan"])
def test_a_failed_sensor_gives_hold_and_then_a_latched_failsafe(rig, kind):
    rig.call_plant("Sim.SetSpeed", 1)  # so that the hold lasts a minute, however slowly we look
    fault(rig, kind)
    held = rig.wait_for_mode("hold")
    assert held["measurements"]["cB"] == {"value": None, "quality": "bad"}
    assert rig.read_plant("Applied.d") == [held["outputs"]["d"]]
    rig.call_plant("Sim.SetSpeed", 40)
    rig.wait_for_mode("failsafe")
    rig.call_plant("Sim.ClearFaults")
    state = rig.wait_for_state(lambda state: state["measurements"]["cB"]["quality"] == "good")
    assert (state["mode"], state["actual_mode"]) == ("auto", "failsafe")
    assert rig.read_plant("Applied.d") == [4 / 7]


@pytest.mark.parametrize(
    ("route", "body", "status", "detail"),
    [
        ("setpoints", '{"cB": 1.3}', 422, "outside 0.9 to 1.2"),
        ("setpoints", '{"cB": NaN}', 422, "finite"),
        ("setpoints", '{"cB": 1e999}', 422, "finite"),
        ("setpoints", '{"cB": "1.1"}', 422, "valid number"),
        ("setpoints", '{"cB": true}', 422, "valid number"),
        ("setpoints", '{"cB": 1.0, "T": 1}', 422, "unknown set-point 'T'"),
        ("setpoints", '{"\\ud800": 1}', 422, ""),
        ("setpoints", "{}", 422, "at least 1"),
        ("setpoints", '{"cB": ', 422, "not valid JSON"),
        ("setpoints", "", 422, "required"),
        ("program", '{"segments": [{"to": {"cB": 1}}, {"to": {"cB": 2}}]}', 422, "segments[2].to"),
        ("program", '{"segments": []}', 422, "at least 1"),
        ("setpoints?ramp_s=-1", '{"cB": 1.0}', 422, "ramp_s"),
        pytest.param("setpoints", " " * 70_000, 413, "at most 65536", id="too large"),
        ("mode", '{"mode": "hold"}', 422, "'manual' or 'auto'"),
        ("mode", '{"mode": "manual", "force": 1}', 422, "unknown key 'force'"),
        ("outputs", '{"d": 0.5}', 409, "only in manual"),
        ("design", '{"design": "../pi"}', 422, "unknown design"),
        ("options", '{"learning": true}', 422, "unknown option"),
        ("options", '{"reference_filter": 1}', 422, "boolean"),
    ],
)
def test_a_refusal_is_a_problem_document_and_changes_nothing(rig, route, body, status, detail):
    before = rig.state()
    response = rig.http.put(f"{LOOP}/{route}", content=body)
    assert response.headers["content-type"] == "application/problem+json"
    assert response.status_code == response.json()["status"] == status
    assert detail in response.json()["detail"]
    after = rig.state()
    assert all(after[key] == before[key] for key in ("mode", "design", "setpoints", "options"))


def test_an_unknown_loop_is_404(rig):
    assert "did you mean 'reactor'" in rig.put("mode", {"mode": "auto"}, 404, "reactr")["detail"]


def test_signals_give_units_and_limits(rig):
    signals = rig.http.get(f"{LOOP}/signals").json()
    assert signals["setpoints"]["cB"].items() >= {"unit": "mol/L", "low": 0.9, "high": 1.2}.items()
    assert signals["outputs"]["d"].items() >= {"high": 3, "auto_high": 1.25}.items()


def test_the_stream_sends_new_samples(rig):
    with rig.http.stream("GET", f"{LOOP}/stream") as response:
        assert response.headers["content-type"].startswith("text/event-stream")
        lines = (line for line in response.iter_lines() if line.startswith("data: "))
        times = (json.loads(line.removeprefix("data: "))["time_s"] for line in lines)
        first = next(filter(None, times))
        assert next(time_s for time_s in filter(None, times) if time_s != first) > first


def test_the_api_docs_are_typed_and_need_no_other_host(rig):
    assets = re.findall(r'(?:src|href)="([^"]+)"', rig.http.get("/docs").text)
    assert len(assets) >= 2
    assert all(url.startswith("/") and rig.http.get(url).is_success for url in assets)
    reply = rig.http.get("/openapi.json").json()["paths"]["/api/v1/loops/{loop}"]["get"][
        "responses"
    ]
    assert reply["200"]["content"]["application/json"]["schema"]["$ref"].endswith("LoopState")


def test_a_second_controller_cannot_take_the_plant(rig, tmp_path):
    with LiveRig(tmp_path) as second:
        second.start_controller("--plant-url", rig.plant_url)
        second.wait_for_state(lambda state: "refuses our writes" in (state["reason"] or ""))
        assert second.http.get("/readyz").status_code == 503
        assert rig.wait_for_samples(10)["actual_mode"] == "auto"


def test_a_scenario_on_our_running_controller_may_disturb_it_but_gives_no_setpoints(rig, tmp_path):
    def attach(scenario):
        return cli("simulate", scenario, "--via", "realtime", "--plant-url", rig.plant_url)

    wait_for(lambda: rig.read_plant("Watchdog.Owner")[0], lambda: "the first heartbeat")
    (run,) = rig.read_plant("Status.RunId")
    status, _, err = attach("vdv-isothermal/ramp")
    assert (status, "takes no set-points from the plant" in err) == (2, True), err
    assert rig.read_plant("Status.RunId") == [run]

    (tmp_path / "calm.toml").write_text('rig = "vdv-isothermal"\nduration_s = 40')
    status, out, err = attach(tmp_path / "calm.toml")
    assert (status, "errors are measured from cB = 1.117" in out + err) == (0, True), out + err
