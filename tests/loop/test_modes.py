import itertools
import math

import pytest

from controller_service.laws.pid.law import Pid
from controller_service.loop.modes import Mode
from reactor_core.signals import Quality, Reading
from tests.support.loops import ClosedLoop, loop_setup, with_config, with_law

SAFE = {"d": 4 / 7}
DESIGNS = list(loop_setup().designs)
UNUSABLE = [
    Reading(None, Quality.BAD),
    Reading(1.1, Quality.UNCERTAIN),
    Reading(1.1, Quality.STALE),
    Reading(math.nan, Quality.GOOD),
    Reading(math.inf, Quality.GOOD),
    Reading(1e300, Quality.GOOD),
]


def in_mid_step(setup=None, design=None):
    """Half a minute into a set-point change, with a large error and a moving output."""
    rig = ClosedLoop(setup)
    rig.command(design=design)
    rig.step()
    rig.command(setpoints={"cB": 1.0})
    return rig, rig.run(50)[-1]


def test_mode_codes_are_those_of_the_interface():
    codes = {"manual": 0, "auto": 1, "hold": 2, "failsafe": 3, "offline": 4, "tracking": 5}
    assert {mode.value: mode.code for mode in Mode} == codes


@pytest.mark.parametrize("reading", UNUSABLE)
def test_an_unusable_measurement_freezes_the_output_until_it_returns(reading):
    rig, before = in_mid_step()
    for record in rig.run(5, readings={"cB": reading}):
        assert (record.actual_mode, record.outputs) == ("hold", before.outputs)
        assert record.reason.startswith("cB is ")
        assert record.measurements["cB"].quality != "good"
        assert record.estimates == {}
    after = rig.step()
    assert (after.actual_mode, after.reason) == ("auto", None)
    assert after.outputs["d"] == pytest.approx(before.outputs["d"], abs=0.04)


def test_a_long_hold_latches_failsafe_until_a_mode_is_requested():
    rig, _ = in_mid_step()
    modes = [record.actual_mode for record in rig.run(101, readings={})]
    assert modes == ["hold"] * 100 + ["failsafe"]  # 60 s of 0.6 s samples
    record = rig.run(20)[-1]
    assert (record.mode, record.actual_mode, record.outputs) == ("auto", "failsafe", SAFE)
    assert "hold limit" in record.reason
    rig.command(mode="auto")
    assert rig.step().actual_mode == "auto"


def test_a_latched_failsafe_survives_a_restart():
    rig, _ = in_mid_step()
    rig.run(101, readings={})
    assert ClosedLoop(settings=rig.loop.settings()).step().actual_mode == "failsafe"


def test_manual_needs_no_measurement_and_has_the_whole_actuator():
    rig, before = in_mid_step()
    rig.command(mode="manual")
    assert rig.step().outputs == before.outputs
    rig.command(outputs={"d": 2.5})
    record = rig.run(150, readings={})[-1]
    assert (record.actual_mode, record.outputs) == ("manual", {"d": 2.5})
    rig.command(mode="auto")
    assert rig.step().outputs["d"] <= 1.25


def _raises(outputs):
    raise ZeroDivisionError("division by zero")


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (_raises, "ZeroDivisionError"),
        (lambda outputs: {"d": math.nan}, "d = nan"),
        (lambda outputs: {"d": -math.inf}, "d = -inf"),
        (lambda outputs: {}, "no value for d"),
        (lambda outputs: {"d": "wide open"}, "ValueError"),
        (lambda outputs: None, "TypeError"),
    ],
)
def test_a_failing_law_gives_the_safe_outputs_in_the_same_sample(spoil, reason):
    class Failing(Pid):
        def step(self, state, sample):
            state, outputs = super().step(state, sample)
            return state, spoil(outputs)

    rig, _ = in_mid_step(with_law(loop_setup(), Failing))
    rig.command(design="own")
    record = rig.step()
    assert (record.actual_mode, record.outputs) == ("failsafe", SAFE)
    assert reason in record.reason


@pytest.mark.parametrize("spoil", [_raises, lambda gains: gains.model_copy(update={"loops": ()})])
def test_learning_that_cannot_be_kept_fails_the_law_and_not_the_loop(spoil):
    class Unlearning(Pid):
        def learned_gains(self, state):
            return spoil(self.gains)

    rig = ClosedLoop(with_law(loop_setup(), Unlearning))
    rig.command(design="own")
    rig.step()
    assert rig.loop.settings().learned == {}
    record = rig.step()
    assert (record.actual_mode, record.outputs) == ("failsafe", SAFE)
    assert "what it learned cannot be kept" in record.reason
    rig.command(mode="auto")
    assert rig.step().actual_mode == "auto"
    rig.command(mode="manual")
    assert rig.step().actual_mode == "manual"


def test_a_law_cannot_pass_the_limits_of_its_design():
    class Greedy(Pid):
        def step(self, state, sample):
            return state, {"d": 1e9}

    _, record = in_mid_step(with_law(loop_setup(), Greedy), "own")
    assert record.outputs == {"d": 1.25}


def test_no_switch_between_designs_causes_a_bump():
    """The error is 0.1 mol/L, so a proportional kick would move d by 0.1 or more."""
    rig = ClosedLoop()
    rig.run(5)
    for first, second in itertools.permutations(DESIGNS, 2):
        rig.command(design=first, mode="manual", outputs={"d": 4 / 7}, setpoints={"cB": 1.017})
        rig.step()
        rig.command(mode="auto")
        entered = rig.step()
        assert abs(entered.outputs["d"] - 4 / 7) < 0.04
        rig.command(design=second)
        switched = rig.step()
        assert switched.design == second
        assert abs(switched.outputs["d"] - entered.outputs["d"]) < 0.04


def test_observers_stay_warm_under_a_design_that_has_none():
    rig, _ = in_mid_step(design="pi")
    true = rig.process.state[0]
    rig.command(design="fuzzy-lqi")
    assert rig.step().estimates["cA"] == pytest.approx(true, abs=1e-6)


@pytest.mark.parametrize("mode", ["manual", "auto"])
def test_after_an_outage_the_loop_continues_from_what_the_plant_applies(mode):
    rig = ClosedLoop()
    rig.command(mode=mode)
    rig.run(5)
    record = rig.loop.disconnect("cable")
    assert (record.actual_mode, record.reason, record.outputs) == ("offline", "cable", {})
    assert record.measurements["cB"] == (None, "bad")
    rig.process.watchdog.release("loop")
    rig.process.write({"d": 0.8}, None, "someone")
    record = rig.step()
    assert record.actual_mode == mode
    assert record.outputs["d"] == pytest.approx(0.8, abs=1e-3)


@pytest.mark.parametrize("applied", [{}, {"d": math.nan}, {"d": 1e6}])
def test_without_a_sound_read_back_nothing_is_written(applied):
    record = ClosedLoop().step(applied=applied)
    assert (record.actual_mode, record.drives_plant) == ("offline", False)


def test_a_new_run_restarts_the_observer():
    rig, _ = in_mid_step()
    fresh = {"readings": {"cB": Reading(1.0, Quality.GOOD)}, "applied": {"d": 5 / 12}}
    assert rig.step(run_id="next", **fresh).estimates == pytest.approx({"cA": 2.5, "cB": 1.0})


def test_a_process_trip_overrides_even_manual():
    rig = ClosedLoop()
    rig.command(mode="manual")
    record = rig.step(trip_reason="too hot")
    assert (record.actual_mode, record.reason) == ("failsafe", "the plant tripped: too hot")
    assert rig.step().actual_mode == "failsafe"


def test_a_rig_can_forbid_resuming_after_a_watchdog_trip():
    rig, _ = in_mid_step(with_config(loop_setup(), resume_after_watchdog=False))
    rig.process.advance_to(rig.process.time_s + 30)
    for record in rig.run(3):
        assert (record.actual_mode, record.drives_plant) == ("failsafe", False)
    assert rig.process.watchdog.tripped
    rig.command(mode="auto")
    assert [record.actual_mode for record in rig.run(2)] == ["auto", "auto"]
    assert not rig.process.watchdog.tripped


def test_auto_sets_out_from_a_manual_output_that_no_sample_has_carried_out_yet():
    rig, _ = in_mid_step(design="pi")
    rig.command(mode="manual", outputs={"d": 0.9})
    rig.command(mode="auto")
    assert rig.step().outputs["d"] == pytest.approx(0.9, abs=0.01)
