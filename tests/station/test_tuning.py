"""Live gains and reloaded designs, as the station judges and keeps them."""

import asyncio
import json
import shutil
from dataclasses import replace

import pytest

from controller_service.designs.loading import load_design
from controller_service.loop.commands import Learned, judge_reload
from controller_service.loop.loop import Loop
from controller_service.loop.record import Scan
from controller_service.rig import load_loop
from controller_service.runtime.driver import Driver
from controller_service.runtime.messages import SettingsChanged
from reactor_core.signals import Quality, Reading
from tests.support.loops import ClosedLoop, loop_setup, with_config

LOOP = "loops/reactor"


@pytest.fixture
def rig(tmp_path_factory):
    """A rig with the one design `pi`."""
    folder = tmp_path_factory.mktemp("rig")
    (folder / "designs").mkdir()
    shutil.copy(loop_setup().folder / "designs/pi.json", folder / "designs")
    return folder


def setup_of(rig):
    return load_loop(with_config(loop_setup(), design="pi").config, rig)


def edit(rig, name="pi", **gains):
    design = json.loads((rig / "designs/pi.json").read_text())
    design["gains"]["loops"][0] |= gains
    (rig / f"designs/{name}.json").write_text(json.dumps(design))


def reload(station, expect=200):
    return station.request("POST", f"/api/v1/{LOOP}/designs/reload", expect).json()


def gains(station):
    return station.get(f"{LOOP}/tuning").json()["cB"]


def test_new_gains_act_without_a_bump():
    loop = ClosedLoop()
    loop.command(design="pid", setpoints={"cB": 1.0})
    before = loop.run(3)[-1]
    loop.command(tuning={"cB": {"kp": 0.5, "ti_s": None, "td_s": 0}})
    first, second = loop.run(2)
    assert first.outputs == pytest.approx(before.outputs)
    fall = first.measurements["cB"].value - second.measurements["cB"].value
    assert second.outputs["d"] - first.outputs["d"] == pytest.approx(0.5 * fall)


def test_a_tuning_is_certified_logged_kept_downloaded_and_undone(open_station, rig):
    station = open_station(setup_of(rig))
    filed, [before] = gains(station), station.get(f"{LOOP}/designs").json()
    assert station.put("tuning", cB={"kp": 0.5}).json() == {"cB": filed | {"kp": 0.5}}
    assert f"cB kp from {filed['kp']} to 0.5" in station.get("events").text

    station = open_station(setup_of(rig))
    [after] = station.get(f"{LOOP}/designs").json()
    assert after["differs_from_file"]
    assert (after["tuning"]["cB"]["kp"], after["file_tuning"]) == (0.5, {"cB": filed})
    (rig / "saved.json").write_text(station.get(f"{LOOP}/tuning/design").text)
    findings = after["certificate"]["findings"]
    assert load_design(rig / "saved.json").findings == findings != before["certificate"]["findings"]

    assert station.request("DELETE", f"/api/v1/{LOOP}/tuning").json() == {"cB": filed}
    assert not station.get(LOOP).json()["differs_from_file"]


def test_bad_gains_change_nothing(open_station, rig):
    station = open_station(setup_of(rig))
    filed = gains(station)
    for body, message in [
        ({"cB": {"kp": 50}}, "is unstable at cB = 0.9"),
        ({"cB": {"kp": 1, "ti_s": 0}}, "ti_s: should be greater than 0"),
        ({"cB": {"Kp": 1}}, "did you mean 'kp'"),
        ({"cb": {"kp": 1}}, "did you mean 'cB'"),
        ({"cB": {"feedforward": [{"measurement": "T", "gain": 1}]}}, "unknown measurement 'T'"),
    ]:
        assert message in station.put("tuning", 422, **body).text
    assert gains(station) == filed


def test_a_law_without_gains_to_tune_says_so(station):
    assert "switch to a PID" in station.put("tuning", 409, cB={"kp": 1}).text


def test_a_reload_is_whole_and_edited_gains_replace_live_ones(open_station, rig):
    station = open_station(setup_of(rig))
    station.put("tuning", cB={"kp": 0.5})
    edit(rig, "gentle", kp=0.3)
    assert [each["name"] for each in reload(station)] == ["pi", "gentle"]
    assert gains(station)["kp"] == 0.5

    edit(rig, kp=0.7)
    edit(rig, "wild", kp=50)
    assert "wild.json" in reload(station, 422)["detail"]
    assert gains(station)["kp"] == 0.5
    (rig / "designs/wild.json").unlink()
    reload(station)
    assert (gains(station)["kp"], station.get(LOOP).json()["differs_from_file"]) == (0.7, False)

    station.put("design", design="gentle")
    (rig / "designs/gentle.json").unlink()
    assert "switch to another first" in reload(station, 422)["detail"]


def test_a_reload_leaves_an_unchanged_law_and_its_observer_alone():
    loops = ClosedLoop(), ClosedLoop()
    for loop in loops:
        loop.command(setpoints={"cB": 1.0})
        loop.run(5)
    loops[0].loop.reload(replace(loops[0].loop.setup))
    assert loops[0].run(5) == loops[1].run(5)


def test_writing_10_for_10_point_0_is_no_edit_of_the_gains(open_station, rig):
    edit(rig, ti_s=30.0)
    open_station(setup_of(rig)).put("tuning", cB={"kp": 0.5})
    edit(rig, ti_s=30)
    assert gains(open_station(setup_of(rig)))["kp"] == 0.5


def test_a_reload_drops_what_was_learned_from_other_gains(station):
    learned = {"pi": Learned(from_gains_sha256="other", gains={})}
    settings = station.proxy.settings.model_copy(update={"learned": learned})
    assert judge_reload(station.proxy.setup, settings).learned == {}


@pytest.mark.parametrize("fallback", ["pi", "mpc"])
@pytest.mark.parametrize("station_knows", [False, True])
def test_gains_never_land_on_a_fallback_that_has_just_taken_over(
    open_station, monkeypatch, fallback, station_knows
):
    setup = with_config(loop_setup(), design="pid", fallback=fallback)
    station = open_station(setup)
    proxy, driver = station.proxy, Driver(Loop(setup, station.proxy.settings), 0)

    def fail():
        with monkeypatch.context() as patch:
            patch.setattr(setup.designs["pid"].law, "step", None)
            driver.loop.step(Scan(0, {"cB": Reading(1.1, Quality.GOOD)}, {"d": 0.57}, {"d": 0.57}))
        return SettingsChanged(proxy.name, driver.unsaved_settings(0))

    def carry_out(order):
        fail()
        answer = SettingsChanged(proxy.name, *driver.command(order.command, order.design))
        asyncio.get_running_loop().call_soon(proxy.receive, answer)

    async def certified_too_late(check):
        proxy.receive(fail())
        return check()

    proxy.attach(carry_out)
    station.report(station.record(), after_wall_s=3600)
    if station_knows:
        monkeypatch.setattr("controller_service.station.proxy.checked", certified_too_late)
    refusal = station.put("tuning", 409, cB={"kp": 3}).text
    assert f"the gains were for pid, and {fallback} has just taken over" in refusal
    assert (proxy.settings.design, proxy.settings.tuned) == (fallback, {})
    assert driver.loop.settings().tuned == {}
    assert proxy.in_effect("pid") is setup.designs["pid"]
