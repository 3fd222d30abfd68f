"""Alarm conditions, as the loop judges them without any I/O."""

import itertools

import pytest

from controller_service.config import AlarmConfig
from controller_service.loop.alarms import alarm_definitions
from controller_service.loop.loop import Loop
from controller_service.rig import set_up_loop
from reactor_core.errors import BadInputError
from reactor_core.files import parse
from reactor_core.signals import NO_READING, Quality, Reading
from reactorloop.rigs import shipped_rigs
from tests.support.loops import ClosedLoop, loop_setup, with_config


def with_alarms(*alarms):
    setup = with_config(loop_setup(), alarms=tuple(parse(AlarmConfig, a) for a in alarms))
    return set_up_loop(setup.config, setup.folder, setup.designs)


def seeing(rig, *values):
    """The alarms at each of these readings of cB; None is a bad one."""
    readings = [NO_READING if v is None else Reading(v, Quality.GOOD) for v in values]
    return [rig.step(readings={"cB": reading}).alarms for reading in readings]


HIGH = {"signal": "cB", "kind": "high", "limit": 1.5}


@pytest.mark.parametrize(
    ("kind", "limit", "values"),
    [("high", 1.5, [1.45, 1.55, 1.45, 1.39, 1.45]), ("low", 0.5, [0.55, 0.45, 0.55, 0.61, 0.55])],
)
def test_a_limit_clears_only_beyond_its_deadband(kind, limit, values):
    rig = ClosedLoop(with_alarms({"signal": "cB", "kind": kind, "limit": limit, "deadband": 0.1}))
    assert seeing(rig, *values) == [(), (f"cB_{kind}",), (f"cB_{kind}",), (), ()]


def test_the_on_delay_starts_again_after_a_normal_sample():
    rig = ClosedLoop(with_alarms(HIGH | {"delay_s": 2 * 0.6}))
    assert seeing(rig, 2, 2, 1, 2, 2, 2) == [()] * 5 + [("cB_high",)]


def test_an_alarm_stands_while_its_measurement_is_unknown():
    rig = ClosedLoop(with_alarms(HIGH))
    assert seeing(rig, 2, None) == [("cB_high",), ("cB_bad", "cB_high")]
    assert rig.loop.disconnect("gone").alarms == ("connection_lost", "cB_bad", "cB_high")
    assert seeing(rig, None, 1) == [("cB_bad", "cB_high"), ()]


def test_a_new_loop_keeps_an_alarm_until_it_has_seen_the_cause_go():
    rig = ClosedLoop(with_alarms(HIGH | {"delay_s": 100}))
    rig.loop = Loop(rig.loop.setup, rig.loop.settings(), active_alarms=("cB_high", "removed"))
    assert seeing(rig, 2, 1) == [("cB_high",), ()]


def test_deviation_and_saturation_count_only_under_control():
    deviation = {"signal": "cB", "kind": "deviation", "limit": 0.1}
    rig = ClosedLoop(with_alarms(deviation, {"signal": "d", "kind": "saturated", "delay_s": 3}))
    rig.command(design="pi")
    assert seeing(rig, 0.1) == [("cB_deviation",)]
    assert seeing(rig, *[0.1] * 300)[-1] == ("d_saturated", "cB_deviation")
    rig.command(mode="manual")
    assert seeing(rig, 0.1) == [()]


def test_system_alarms_need_no_configuration():
    rig = ClosedLoop(with_alarms())
    assert rig.step(watchdog_tripped=True).alarms == ("watchdog_trip",)
    assert rig.step().alarms == ()
    assert rig.loop.disconnect("no", is_write_refused=True).alarms == ("write_refused",)
    assert rig.step(trip_reason="too hot").alarms == ("plant_trip", "failsafe")
    assert rig.step().alarms == ("failsafe",)
    rig.command(mode="auto")
    assert rig.step().alarms == ()


def test_a_label_gives_a_signal_a_second_limit():
    setup = with_alarms(HIGH, HIGH | {"limit": 2, "label": "high", "priority": "critical"})
    second = alarm_definitions(setup)["cB_high_high"]
    assert (second.priority, second.message) == ("critical", "cB is above 2 mol/L")


@pytest.mark.parametrize(
    ("alarms", "complaint"),
    [
        ([HIGH, HIGH], r"alarms\[2\]: cB_high is defined twice"),
        ([HIGH | {"signal": "cb"}], "did you mean 'cB'"),
        ([HIGH | {"limit": 50}], "limit: cB = 50.0 is outside 0 to 5"),
        ([{"signal": "cB", "kind": "low"}], "needs a `limit`"),
        ([{"signal": "cB", "kind": "saturated"}], "unknown output 'cB'"),
        ([HIGH | {"kind": "deviation", "deadband": 2}], "above its `deadband`"),
    ],
)
def test_a_wrong_alarm_is_refused(alarms, complaint):
    with pytest.raises(BadInputError, match=complaint):
        with_alarms(*alarms)


TRIPS_THE_PLANT = {("exothermic", "robust-pi-iterative")}  # as the rig's page warns


def corners(rig):
    setpoints = loop_setup(rig).setpoints
    ends = [(signal.low, signal.high) for signal in setpoints.values()]
    return [dict(zip(setpoints, corner, strict=True)) for corner in itertools.product(*ends)]


def alarms_through(rig, design, targets):
    """Each target is held for longer than any alarm's delay."""
    closed = ClosedLoop(rig=rig)
    closed.command(design=design)
    longest_s = max(alarm.delay_s for alarm in alarm_definitions(loop_setup(rig)).values())
    samples = round(1.1 * longest_s / loop_setup(rig).designs[design].design.sample_time_s)
    raised = set()
    for target in targets:
        closed.command(setpoints=target)
        raised.update(*(record.alarms for record in closed.run(samples)))
    return raised


@pytest.mark.parametrize("rig", shipped_rigs())
def test_a_shipped_rig_watches_each_controlled_variable_and_is_quiet_through_a_step(rig):
    setup = loop_setup(rig)
    watched = {alarm.signal for alarm in setup.config.alarms if alarm.kind == "deviation"}
    assert watched == set(setup.setpoints)
    lowest, *_, highest = corners(rig)
    assert alarms_through(rig, setup.config.design, [lowest, highest]) == set()


@pytest.mark.reference
@pytest.mark.parametrize("rig", shipped_rigs())
def test_the_shipped_alarms_are_quiet_between_all_corners_with_every_design(rig):
    targets = [end for step in itertools.combinations(corners(rig), 2) for end in (*step, step[0])]
    targets = [target for target, _ in itertools.groupby(targets)]
    for design, loaded in loop_setup(rig).designs.items():
        if loaded.design.law == "mpc":  # these days of plant time would take it many minutes
            continue
        raised = alarms_through(rig, design, targets)
        if (rig, design) in TRIPS_THE_PLANT:
            assert {"Tr_high", "plant_trip"} <= raised
        else:
            assert raised == set(), design
