"""A restored plant goes on exactly as the saved one did, and a bad snapshot changes nothing."""

import json
from pathlib import Path

import pytest

from plant_emulator import snapshot
from plant_emulator.config import RunStart, load_plant
from plant_emulator.process.faults import ACTUATOR_FAULTS, SENSOR_FAULTS, Fault, keys_of
from reactor_core.errors import BadInputError
from reactorloop.rigs import shipped_rigs
from tests.emulator.tank import tank_setup
from tests.emulator.twins import assert_goes_on_alike, drive, paused
from tests.support.cli import cli

FIXTURE = Path(__file__).parents[1] / "fixtures/snapshot-1"
INSTRUMENTS = {
    "noise": {"level": 0.01},
    "command_delay_s": 0.7,
    "measurement_delay_s": 0.4,
    "sensors": {"level": {"lag_s": 0.5}},
    "actuators": {"flow": {"backlash": 0.1, "lag_s": 0.3}},
}


@pytest.mark.parametrize(
    ("signal", "kind"),
    [*(("level", kind) for kind in SENSOR_FAULTS), *(("flow", kind) for kind in ACTUATOR_FAULTS)],
)
def test_every_fault_goes_on_with_the_noise_ramps_and_delays(signal, kind):
    setup = tank_setup(**INSTRUMENTS)
    live = paused(setup)
    live.reset(RunStart(seed=7, noise={"level": 0.2}))
    drive(live, 10)
    keys = [key for key, default in keys_of(kind, of_sensor=True).items() if default is None]
    live.process.inject(Fault(signal=signal, kind=kind, **dict.fromkeys(keys, 0.3) | {"for_s": 2}))
    live.process.inject(Fault(signal=signal, kind="delay", delay_s=0.25))
    live.process.set_parameters({"gain": 3.0}, ramp_s=1.5)
    drive(live, 7)
    before = repr(live.process.readings())
    copy = paused(setup)
    copy.restore(live.save())
    assert repr(copy.process.readings()) == before
    assert drive(copy, 25) == drive(live, 25)
    assert_goes_on_alike(live, setup)


@pytest.mark.parametrize(
    "rig",
    [
        FIXTURE / "rig",
        *(pytest.param(rig, marks=pytest.mark.reference) for rig in shipped_rigs().values()),
    ],
    ids=lambda rig: rig.name,
)
def test_any_plant_goes_on_with_its_hidden_state(rig):
    setup = load_plant(rig)
    live = paused(setup)
    drive(live, 12, step_s=0.7)
    assert_goes_on_alike(live, setup, step_s=0.7)


def test_a_transfer_plant_goes_on_with_all_that_is_on_its_way():
    setup = load_plant(FIXTURE / "rig")
    live = paused(setup)
    live.restore((FIXTURE / "snapshot.json").read_text())  # two faults, a ramp and dead times
    live.process.inject(Fault(signal="T", kind="delay", delay_s=1.3))
    live.process.set_parameters({"power_T_delay_s": 6.0}, ramp_s=9)
    drive(live, 5, step_s=0.7)
    assert_goes_on_alike(live, setup, step_s=0.7)


def test_the_rigs_protection_and_pace_are_no_part_of_the_model():
    saved = paused(tank_setup()).save()
    trips = [{"signal": "level", "above": 90}]
    live = paused(tank_setup(speed=7, watchdog_s=3, modbus_feeds_watchdog=True, trips=trips))
    live.restore(saved)
    assert live.process.watchdog.timeout_s == 3


def test_an_armed_watchdog_trips_when_it_would_have_but_nobody_holds_the_inputs():
    live = paused(tank_setup())
    list(live.step(3))
    live.write("first", {"flow": 1.0}, {}, heartbeat_s=3.0)
    list(live.step(4))
    live.restore(live.save())
    assert (live.process.watchdog.owner, live.process.watchdog.deadline_s) == (None, 13)
    list(live.step(6))
    live.restore(live.save())
    assert live.process.applied() == {"flow": -1, "stirrer": 0}


def test_a_stored_snapshot_goes_on_as_it_did():
    live = paused(load_plant(FIXTURE / "rig"))
    live.restore((FIXTURE / "snapshot.json").read_text())
    list(live.step(20))
    expected = json.loads((FIXTURE / "20-s-later.json").read_text())
    assert live.process.readings()["T"].value == pytest.approx(expected["T"], rel=1e-12)


def resealed(text, **changes):
    run = snapshot.read_snapshot(text)
    process = run.process.model_copy(update=changes)
    return snapshot.write_snapshot(run.model_copy(update={"process": process}))


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda text: text[:-20], "not valid JSON"),
        (lambda text: text.replace('"time_s":2.0', '"time_s":2.5'), "damaged"),
        (lambda text: text.replace('"format":1', '"format":2'), "reads format 1, not 2"),
        (lambda text: resealed(text, commands={"flow": 6.0}), "outside -5 to 5"),
        (lambda text: resealed(text, paths={}), "does not fit"),
        (lambda text: resealed(text, simulation={"x": [1.0, 2.0]}), "1 states, not 2"),
        (lambda _: paused(tank_setup(command_delay_s=1)).save(), "other .* instruments"),
        (lambda _: (FIXTURE / "snapshot.json").read_text(), "another model, 'oven.toml'"),
    ],
)
def test_a_bad_snapshot_is_refused_and_changes_nothing(spoil, reason):
    live = paused(tank_setup())
    list(live.step(2))
    before, run = live.save(), live.run_id
    with pytest.raises(BadInputError, match=reason):
        live.restore(spoil(before))
    assert (live.save(), live.run_id) == (before, run)


def test_a_snapshot_that_could_not_be_restored_is_not_saved(monkeypatch):
    monkeypatch.setattr(snapshot, "MAX_SNAPSHOT_BYTES", 100)
    with pytest.raises(BadInputError, match="the limit is"):
        paused(tank_setup()).save()


def test_the_commands_save_list_and_restore_over_opc_ua(peer, tank_port, tmp_path):
    def emulator(*arguments):
        return cli("emulator", *arguments, "--plant-port", str(tank_port))

    file = tmp_path / "tank.json"
    peer.do("Sim.InjectFault", '{"signal": "level", "kind": "delay", "delay_s": 50, "for_s": 99}')
    peer.do("Sim.Step", 60.0)
    assert emulator("save", str(file)).status == 0
    assert file.stat().st_size > 4096  # the limit of any other text
    run = peer.value("Status.RunId")
    peer.do("Sim.Step", 1.0)
    later = peer.value("Measurements.level")
    peer.do("Sim.ClearFault", "level", "delay")
    assert "No fault is active" in emulator("faults").out

    file.write_text(json.dumps(json.loads(file.read_text()), indent=2), encoding="utf-16")
    assert "is at 60 s, paused" in emulator("restore", str(file)).out
    assert "level delay, delay_s = 50: from 0 s until 99 s" in emulator("faults").out
    peer.do("Sim.Step", 1.0)
    assert peer.value("Measurements.level") == later
    assert peer.value("Status.RunId") != run

    refused = emulator("restore", str(FIXTURE / "snapshot.json"))
    assert (refused.status, "snapshot.json: it is of another model" in refused.err) == (2, True)
