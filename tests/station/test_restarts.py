"""What a loop starts with, whatever has happened to its data folder or its rig."""

import asyncio
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from controller_service.loop.commands import Learned, initial_settings
from controller_service.loop.setpoints import RampInProgress
from controller_service.rig import load_loops
from controller_service.runtime.messages import SettingsChanged
from controller_service.station.restore import restore
from controller_service.station.store import SettingsStore
from reactor_core.errors import BadInputError
from tests.support.disk import full_disk
from tests.support.loops import loop_setup, with_config

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests/fixtures"


@pytest.fixture
def dosing(tmp_path_factory):
    """The flow loop of the PLC example, set to start in auto, with one edit to its file."""

    def edited(old="", new=""):
        rig = shutil.copytree(ROOT / "examples/plc", tmp_path_factory.mktemp("rig") / "plc")
        text = (rig / "controller.toml").read_text().replace('mode = "manual"', 'mode = "auto"')
        assert old in text
        (rig / "controller.toml").write_text(text.replace(old, new))
        return load_loops(rig)[0]

    return edited


def run_sql(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)


def garble(path, offset):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"\xff" * 4096)


def started(proxy):
    """The requested mode, and the cause given by the alarm `settings_lost`."""
    alarm = proxy.alarms.states["settings_lost"]
    assert alarm.active == (proxy.settings.lost_reason is not None)
    return proxy.settings.mode, alarm.detail if alarm.active else None


def assert_lost(proxy, words):
    mode, cause = started(proxy)
    assert mode == "manual"
    assert words in cause


MISHAPS = {
    "zero bytes": (lambda state: state.write_bytes(b""), "holds no settings"),
    "deleted": (Path.unlink, "holds no settings"),
    "both deleted": (lambda s: [f.unlink() for f in s.parent.glob("*.sqlite*")], "no settings"),
    "rows deleted": (lambda state: run_sql(state, "DELETE FROM settings"), "holds no settings"),
    "table dropped": (lambda state: run_sql(state, "DROP TABLE settings"), "holds no settings"),
    "bad header": (lambda state: garble(state, 0), "was damaged"),
    "bad page": (lambda state: garble(state, 4096), "was damaged"),
    "cut short": (lambda state: state.write_bytes(state.read_bytes()[:6000]), "was damaged"),
    "bad row": (lambda state: run_sql(state, "UPDATE settings SET document = '{'"), "damaged"),
    "bad units": (lambda state: run_sql(state, "UPDATE meanings SET document = 1"), "damaged"),
}


def test_a_fresh_folder_starts_as_the_rig_says_and_so_does_one_left_alone(tmp_path, open_station):
    (tmp_path / "lost+found").mkdir()
    assert started(open_station().proxy) == ("auto", None)
    assert started(open_station().proxy) == ("auto", None)


@pytest.mark.parametrize("mishap", MISHAPS)
def test_lost_settings_give_manual_until_a_mode_is_requested(tmp_path, open_station, mishap):
    harm, words = MISHAPS[mishap]
    open_station().put("mode", mode="manual")
    station = open_station(between=lambda: harm(tmp_path / "state.sqlite"))
    assert_lost(station.proxy, words)
    station.put("setpoints", cB=1.0)
    station = open_station()
    assert_lost(station.proxy, words)
    assert [a["id"] for a in station.get("loops/reactor").json()["alarms"]] == ["settings_lost"]
    station.put("mode", mode="auto")
    assert started(station.proxy) == ("auto", None)
    assert started(open_station().proxy) == ("auto", None)


def test_a_damaged_file_is_kept_under_the_name_that_the_alarm_gives(tmp_path, open_station):
    station = open_station(between=lambda: (tmp_path / "state.sqlite").write_text("junk" * 99))
    (kept,) = tmp_path.glob("state.sqlite.*")
    assert_lost(station.proxy, kept.name)
    assert kept.read_text() == "junk" * 99


@pytest.mark.parametrize(
    ("old", "new", "words", "undone"),
    [
        ('name = "dosing"', 'name = "feed"', "holds no settings", "run without this loop"),
        ('"L/min"', '"m³/h"', "the unit of flow was 'L/min', and is now 'm³/h'", "unit of flow"),
        ('unit = "%"', 'unit = "mm"', "the unit of valve", "the unit of valve"),
        ("scale = 0.005", "scale = 0.01", "the tag of valve", "the tag of valve"),
        ("s=Dosing.Flow", "s=Other.Flow", "the tag of flow", "the tag of flow"),
        ("high = 50", "high = 40", "flow = 45.0 is outside 5 to 40", "outside 5 to 40"),
    ],
    ids=["name", "unit", "output's unit", "scale", "node", "range"],
)
def test_a_change_of_meaning_gives_manual_even_once_undone(
    open_station, dosing, old, new, words, undone
):
    open_station(dosing()).put("setpoints", flow=45)
    proxy = open_station(dosing(old, new)).proxy
    assert_lost(proxy, words)
    assert proxy.settings.setpoints == {"flow": 20}
    assert_lost(open_station(dosing()).proxy, undone)


@pytest.mark.parametrize(
    ("old", "new"),
    [('"bar"', '"kPa"'), ("high = 50", "high = 48"), ("Dosing flow", "Feed"), (":4840", ":4850")],
)
def test_an_edit_that_leaves_the_meaning_resumes(open_station, dosing, old, new):
    open_station(dosing()).put("setpoints", flow=45)
    proxy = open_station(dosing(old, new)).proxy
    assert (started(proxy), proxy.settings.setpoints) == (("auto", None), {"flow": 45})


def test_a_loop_added_to_a_used_folder_waits_and_the_others_resume(open_station, dosing):
    open_station()
    proxies = open_station(loop_setup(), dosing()).proxies
    assert started(proxies["reactor"]) == ("auto", None)
    assert_lost(proxies["dosing"], "holds no settings")


def test_settings_that_no_longer_fit_lose_their_ramps_but_not_a_latched_fault():
    setup = loop_setup()
    ramps = {"cB": RampInProgress(reached=1.1, remaining_s=60)}
    stored = initial_settings(setup).model_copy(update={"ramps": ramps, "failsafe_reason": "trip"})
    assert restore(setup, stored).settings == stored
    settings = restore(setup, stored, {"the unit of cB": "ppm"}).settings
    assert (settings.mode, settings.ramps, settings.failsafe_reason) == ("manual", {}, "trip")


def test_settings_of_the_first_release_resume_and_gain_their_meaning(tmp_path, open_station):
    script = (FIXTURES / "state-1/state.sql").read_text().replace('"manual"', '"auto"')
    run_sql(tmp_path / "state.sqlite", f"PRAGMA journal_mode = WAL; {script}")
    (setup,) = load_loops(FIXTURES / "rigs-1/vdv-jacketed")
    for _ in range(2):
        station = open_station(setup)
        assert started(station.proxy) == ("auto", None)
        assert station.proxy.settings.setpoints == {"T": 105.0, "cB": 0.88}
        assert "the unit of T" in station.store.load_meaning("reactor")


@pytest.mark.parametrize(("was_commanded", "mode"), [(False, "auto"), (True, "manual")])
def test_the_first_release_stored_nothing_for_a_loop_left_alone(
    tmp_path, open_station, was_commanded, mode
):
    station = open_station()
    station.report(station.record())
    if was_commanded:
        station.put("mode", mode="manual")
    as_it_was = "DROP TABLE meanings; DELETE FROM settings"
    station = open_station(between=lambda: run_sql(tmp_path / "state.sqlite", as_it_was))
    assert station.proxy.settings.mode == mode


def test_a_stored_meaning_is_still_understood(tmp_path, open_station):
    run_sql(tmp_path / "state.sqlite", (FIXTURES / "state-1-meanings/state.sql").read_text())
    (setup,) = load_loops(FIXTURES / "rigs-1/vdv-isothermal")
    with closing(SettingsStore(tmp_path)) as store:
        stored = store.load_meaning("reactor")
    station = open_station(setup)
    assert (started(station.proxy), station.proxy.settings.setpoints) == (
        ("auto", None),
        {"cB": 1.0},
    )
    assert stored.items() <= station.store.load_meaning("reactor").items()


@pytest.mark.parametrize("mishap", [*MISHAPS, "folder removed", "older copy"])
@pytest.mark.parametrize("is_commanded", [True, False])
def test_settings_harmed_under_a_running_service_are_written_again(
    tmp_path, open_station, mishap, is_commanded
):
    station, state = open_station(), tmp_path / "state.sqlite"
    older = state.read_bytes()
    station.put("setpoints", cB=1.0)
    if mishap == "folder removed":
        shutil.rmtree(tmp_path)
    elif mishap == "older copy":
        state.write_bytes(older)
    else:
        MISHAPS[mishap][0](state)
    if is_commanded:
        station.put("mode", mode="manual")
    else:
        station.run(station.proxy.store_changes())
    with pytest.raises(BadInputError, match="another controller is using"):
        SettingsStore(tmp_path)
    proxy = open_station().proxy
    assert started(proxy) == ("manual" if is_commanded else "auto", None)
    assert proxy.settings.setpoints == {"cB": 1.0}


def test_what_the_control_process_adds_to_a_command_is_stored_before_the_answer(open_station):
    station = open_station()
    proxy = station.proxy
    digest = proxy.in_effect().law.learning_digest()
    learned = {proxy.settings.design: Learned(from_gains_sha256=digest, gains={"kp": 2.0})}

    def answer(_):
        news = SettingsChanged(proxy.name, proxy.settings.model_copy(update={"learned": learned}))
        asyncio.get_running_loop().call_soon(proxy.receive, news)

    proxy.attach(answer)
    station.report(station.record(), after_wall_s=3600)
    station.put("mode", mode="manual")
    assert open_station().proxy.settings.learned == learned


def test_on_a_full_disk_manual_is_obeyed_and_a_restart_does_not_undo_it(open_station):
    station, forwarded = open_station(), []
    station.put("setpoints", cB=1.0)
    station.proxy.attach(forwarded.append)
    with full_disk():
        station.put("setpoints", 503, cB=1.1)
        state = station.put("mode", mode="manual").json()
        station.put("mode", 503, mode="auto")
        assert [message.command.mode for message in forwarded] == ["manual"]
        (alarm,) = state["alarms"]
        assert (alarm["id"], alarm["active"]) == ("storage_failure", True)
        assert "the settings cannot be stored" in alarm["detail"]
        proxy = open_station().proxy
    assert_lost(proxy, "the last change of mode could not be stored")
    assert proxy.settings.setpoints == {"cB": 1.0}


def test_a_failsafe_that_could_not_be_stored_is_not_followed_by_auto(open_station):
    station = open_station()
    with full_disk():
        station.proxy.latch("the law failed")
        station.run(station.proxy.store_changes())
    assert_lost(open_station().proxy, "could not be stored")


def test_a_misfit_that_could_not_be_stored_is_not_undone_either(open_station):
    open_station()
    with full_disk():
        assert_lost(open_station(with_config(loop_setup(), model="other:Plant")).proxy, "the model")
    assert_lost(open_station().proxy, "could not be stored")


def test_manual_is_stored_once_the_disk_has_room(open_station):
    station = open_station()
    with full_disk():
        station.put("mode", mode="manual")
    station.run(station.proxy.store_changes())
    assert started(open_station().proxy) == ("manual", None)


def test_if_not_even_a_mark_can_be_left_the_alarm_says_what_a_restart_would_do(tmp_path, station):
    (tmp_path / "reactor.unstored").symlink_to("no/such/folder")
    with full_disk():
        (alarm,) = station.put("mode", mode="manual").json()["alarms"]
    assert "a restart would resume auto" in alarm["detail"]
