"""An engineer's retuning, on the page, over OPC UA and from files, against real services."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from asyncua import ua
from asyncua.sync import Client
from playwright.sync_api import expect

from controller_service.station.scada.catalog import NAMESPACE
from reactorloop.rigs import find_rig
from tests.page.legibility import clipped_or_overlapping
from tests.support.services import LiveRig

pytestmark = pytest.mark.system

LOOP = "/api/v1/loops/reactor"
EXPERIMENT = {"Amplitude": "0.1", "Band": "0.09", "Leg limit, s": "60"}


@pytest.fixture(scope="module")
def services(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tuning")
    own = shutil.copytree(find_rig("vdv-isothermal"), folder / "rig")
    with LiveRig(folder, own, speed=60) as rig:
        rig.up()
        yield rig


@pytest.fixture
def rig(services):
    services.put("design", {"design": "pi"})
    services.http.delete(f"{LOOP}/tuning").raise_for_status()
    return services


def gains(rig):
    return rig.http.get(f"{LOOP}/tuning").json()["cB"]


def test_autotune_proposes_and_the_engineer_applies_and_reverts(rig, visit):
    page, filed = visit(rig, errors=["422"]), gains(rig)
    panel = page.locator("#tuning")

    def button(name):
        return panel.get_by_role("button", name=name, exact=True)

    panel.get_by_label("New kp").fill("50")
    button("Apply").click()
    expect(panel.get_by_role("alert")).to_contain_text("unstable")

    page.get_by_role("button", name="Manual").click()
    rest = rig.wait_for_mode("manual")["outputs"]
    for label, text in EXPERIMENT.items():
        panel.get_by_label(label, exact=True).fill(text)
    button("Start").click()
    expect(page.locator("#autotune-state")).to_contain_text("Done: gain")
    expect(panel).to_contain_text("Ms on the fitted model of cB: present")
    assert (rig.state()["outputs"], gains(rig)) == (rest, filed)

    expect(panel.get_by_label("New kp")).to_have_value("50")
    button("Use proposal").click()
    button("Apply").click()
    expect(panel).to_contain_text("The gains differ from the file's.")
    proposed = rig.http.get(f"{LOOP}/autotune").json()["tuning"]["cB"]
    assert gains(rig) == filed | proposed != filed
    assert clipped_or_overlapping(page) == []
    button("Revert").click()
    expect(panel).not_to_contain_text("differ")
    assert gains(rig) == filed

    button("Start").click()
    button("Abort").click()
    expect(page.locator("#autotune-state")).to_contain_text("Aborted")
    assert rig.state()["outputs"] == rest


def test_a_second_start_at_the_same_moment_leaves_the_first_running(rig):
    rig.put("mode", {"mode": "manual"})
    rig.wait_for_mode("manual")
    test = {"measurement": "cB", "output": "d", "amplitude": 0.1, "band": 0.09, "direction": 1}

    def start(_):
        return rig.http.post(f"{LOOP}/autotune", json=test | {"leg_limit_s": 60}).status_code

    with ThreadPoolExecutor() as pool:
        assert sorted(pool.map(start, range(4))) == [200, 409, 409, 409]
    assert "an operator" not in str(rig.http.delete(f"{LOOP}/autotune").json()["reason"])


def test_gains_are_tags(rig):
    with Client(f"opc.tcp://127.0.0.1:{rig.scada_port}", timeout=30) as client:
        index = client.get_namespace_index(NAMESPACE)
        kp, ti_s, differs = (
            client.get_node(f"ns={index};s=reactor.{tag}")
            for tag in ("Tuning.cB.kp", "Tuning.cB.ti_s", "DiffersFromFile")
        )
        kp.write_value(0.5)
        ti_s.write_value(0.0)
        with pytest.raises(ua.uaerrors.BadOutOfRange):
            kp.write_value(50.0)
        assert (kp.read_value(), differs.read_value(), gains(rig)["ti_s"]) == (0.5, True, None)
        differs.write_value(False)
    assert not rig.state()["differs_from_file"]


def test_the_control_process_takes_a_new_design_without_a_restart(rig):
    design = json.loads((rig.rig / "designs/pi.json").read_text()) | {"sample_time_s": 1.2}
    (rig.rig / "designs/slower.json").write_text(json.dumps(design))
    cycles = rig.state()["timing"]["cycles"]
    rig.http.post(f"{LOOP}/designs/reload").raise_for_status()
    rig.put("design", {"design": "slower"})
    state = rig.wait_for_state(
        lambda state: state["timing"]["period_wall_s"] == pytest.approx(0.02)
    )
    assert state["timing"]["cycles"] > cycles
