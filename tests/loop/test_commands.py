import shutil

import pytest

from controller_service.config import SetpointConfig
from controller_service.design import digest
from controller_service.loop.commands import Learned, WrongModeError, initial_settings
from controller_service.rig import load_loops, set_up_loop
from controller_service.station.restore import restore
from reactor_core.errors import BadInputError
from tests.support.loops import ClosedLoop, loop_setup, with_config


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"setpoints": {"cB": 1.21}}, "outside 0.9 to 1.2 mol/L"),
        ({"setpoints": {"cb": 1.1}}, "did you mean 'cB'"),
        ({"setpoints": {"cB": 1.0, "cA": 3.0}}, "unknown set-point 'cA'"),
        ({"design": "fuzzy-lq"}, "did you mean 'fuzzy-lqi'"),
        ({"options": {"learning": True}}, "Allowed: reference_filter"),
        ({"mode": "manual", "outputs": {"d": 3.1}}, "outside 0 to 3"),
        ({"design": "pi", "outputs": {"d": 0.5}}, "only in manual"),
    ],
)
def test_a_refused_command_changes_nothing(parts, message):
    rig = ClosedLoop()
    rig.step()
    before = rig.loop.settings()
    with pytest.raises(BadInputError, match=message):
        rig.command(**parts)
    assert rig.loop.settings() == before


def test_outputs_need_a_plant():
    with pytest.raises(WrongModeError, match="not connected"):
        ClosedLoop().command(mode="manual", outputs={"d": 0.5})


def test_a_ramp_starts_at_the_next_sample_and_ends_on_its_target():
    rig = ClosedLoop()
    rig.command(setpoints={"cB": 1.0})
    rig.step()
    rig.command(setpoints={"cB": 1.2}, ramp_s=2.4)
    path = [record.setpoints["cB"] for record in rig.run(6)]
    assert path == pytest.approx([1.0, 1.05, 1.1, 1.15, 1.2, 1.2])


def test_a_rate_limit_holds_across_a_restart():
    limited = {"cB": SetpointConfig(low=0.9, high=1.2, rate_per_s=0.01)}
    setup = with_config(loop_setup(), setpoints=limited)
    stored = initial_settings(setup).model_copy(update={"setpoints": {"cB": 0.9}})
    path = [record.setpoints["cB"] for record in ClosedLoop(setup, settings=stored).run(3)]
    assert path == pytest.approx([1.11702, 1.11102, 1.10502], abs=1e-5)


def test_the_reference_filter_softens_the_first_moves_but_not_the_recorded_set_point():
    moves = {}
    for is_on in (False, True):
        rig = ClosedLoop()
        rig.command(design="pi", options={"reference_filter": is_on})
        rig.step()
        rig.command(setpoints={"cB": 1.0})
        record = rig.run(2)[-1]
        assert record.setpoints == {"cB": 1.0}
        moves[is_on] = 4 / 7 - record.outputs["d"]
    assert moves[True] == pytest.approx(0.0198 * moves[False], rel=0.05)


@pytest.mark.parametrize("outdated", [{"design": "deleted"}, {"setpoints": {"cB": 2.0}}])
def test_stored_settings_that_no_longer_fit_give_manual(outdated):
    setup = loop_setup()
    settings, misfit = restore(setup, initial_settings(setup).model_copy(update=outdated))
    assert (settings.mode, settings.design) == ("manual", "fuzzy-lqi")
    assert misfit is not None


def test_a_restart_drops_what_was_learned_from_other_gains():
    setup = loop_setup()
    gains = setup.designs["pi"].design.gains
    from_pi = Learned(from_gains_sha256=digest(gains), gains=gains)
    learned = {"pi": from_pi, "pid": from_pi, "not-loaded": from_pi}
    stored = initial_settings(setup).model_copy(update={"learned": learned})
    assert list(restore(setup, stored).settings.learned) == ["pi", "not-loaded"]


@pytest.mark.parametrize(
    ("accepted", "message"),
    [
        ("high = 1.25, start = 1.25", "starts at 1.25, but the design 'pi' is valid only from 0.9"),
        ("high = 1.0", "cB needs a `start` from 0.9 to 1, not 1.117"),
    ],
)
def test_a_loop_cannot_start_at_a_set_point_that_it_would_refuse(tmp_path, accepted, message):
    shipped = loop_setup().folder
    (tmp_path / "designs").mkdir()
    shutil.copy(shipped / "designs/pi.json", tmp_path / "designs")
    text = (shipped / "controller.toml").read_text().replace('"fuzzy-lqi"', '"pi"')
    (tmp_path / "controller.toml").write_text(text.replace("high = 1.2 ", accepted))
    with pytest.raises(BadInputError, match=message):
        load_loops(tmp_path)


def test_a_design_for_other_set_points_is_refused_with_both_ranges():
    setup = with_config(
        loop_setup(), setpoints={"cB": SetpointConfig(low=0.5, high=0.8, start=0.6)}
    )
    rig = ClosedLoop(set_up_loop(setup.config, setup.folder, setup.designs))
    with pytest.raises(BadInputError, match=r"from 0\.9 to 1\.2, and the loop accepts 0\.5 to"):
        rig.command(design="pi")


def test_an_inner_set_point_ramps_from_where_the_cascade_left_it():
    rig = ClosedLoop(rig="tubular")
    start = rig.run(2)[-1].setpoints["T"]
    rig.command(options={"cascade": False}, setpoints={"T": start - 2}, ramp_s=10)
    records = rig.run(round(12 / rig.loop.design.sample_time_s))
    expected = [start - 2 * min((each.time_s - records[0].time_s) / 10, 1) for each in records]
    assert [each.setpoints["T"] for each in records] == pytest.approx(expected)
