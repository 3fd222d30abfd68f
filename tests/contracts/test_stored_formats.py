"""What users stored with a release opens in every later one. The fixtures are never edited."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from controller_service.rig import load_loops
from controller_service.station.restore import restore
from controller_service.station.store import SettingsStore
from reactor_core.errors import BadInputError
from reactorloop import contracts, simulate
from tests.support.loops import ClosedLoop

FIXTURES = Path(__file__).parents[1] / "fixtures"
SHIPPED = Path(__file__).parents[2] / "configs"


@pytest.mark.parametrize("rig", sorted(FIXTURES.glob("rigs-*/*")), ids=lambda rig: rig.name)
def test_a_stored_rig_opens_and_still_meets_its_expectations(rig):
    for specification in rig.glob("designs/*.toml"):
        contracts.is_current_and_certified(specification)
    assert load_loops(rig)
    assert simulate(rig / "scenarios/sensor-failure.toml").passed


def test_a_stored_model_file_is_still_the_one_of_its_design():
    rig = FIXTURES / "model-1"
    contracts.is_current_and_certified(rig / "designs/pi.toml")
    assert simulate(rig / "scenarios/load.toml").passed


def stored_state(folder, *statements):
    with closing(sqlite3.connect(folder / "state.sqlite")) as database:
        database.executescript((FIXTURES / "state-1/state.sql").read_text() + "".join(statements))
    return folder


@pytest.mark.parametrize("rigs", [FIXTURES / "rigs-1", SHIPPED], ids=["copied", "shipped"])
def test_stored_settings_and_alarms_open_whole(tmp_path, rigs):
    with closing(SettingsStore(stored_state(tmp_path))) as store:
        stored, alarms = store.load("reactor"), store.load_alarms("reactor")
    (setup,) = load_loops(rigs / "vdv-jacketed")
    assert restore(setup, stored) == (stored, None)
    assert (stored.setpoints, stored.options) == ({"T": 105.0, "cB": 0.88}, {"learning": True})
    assert (alarms["failsafe"].acknowledged_by, alarms["failsafe"].count) == ("night.shift", 2)

    rig = ClosedLoop(setup, "vdv-jacketed", stored)
    record = rig.step()
    assert (record.mode, record.actual_mode) == ("manual", "failsafe")
    assert rig.loop.settings().learned == stored.learned


def test_a_newer_state_is_refused_and_left_as_it_is(tmp_path):
    before = (stored_state(tmp_path, "PRAGMA user_version = 2;") / "state.sqlite").read_bytes()
    with pytest.raises(BadInputError, match="it has format 2, and this release reads 1"):
        SettingsStore(tmp_path)
    assert (tmp_path / "state.sqlite").read_bytes() == before
