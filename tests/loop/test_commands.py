import pytest

from controller_service.config import SetpointConfig
from controller_service.loop.commands import WrongModeError, initial_settings, restore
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
