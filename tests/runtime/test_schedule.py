import pytest

from controller_service.loop.record import Scan
from controller_service.loop.scanner import PlantClock
from controller_service.runtime.pacing import Schedule
from reactor_core.system.pacing import Pacer


def scan_at(wall_s, speed=10.0, time_s=None, run="a"):
    return wall_s, Scan(wall_s * 10 if time_s is None else time_s, {}, {}, {}, run, speed)


def started(sample_time_s=0.6, speed=10.0):
    schedule = Schedule()
    assert schedule.is_due(*scan_at(0.0, speed))
    schedule.sampled(*scan_at(0.0, speed), sample_time_s, now=0.001)
    return schedule


def test_late_wake_ups_do_not_add_up():
    pacer = Pacer(0.1, origin=5.0)
    missed = sum(pacer.advance(pacer.deadline + 0.03) for _ in range(10_000))
    assert (missed, pacer.deadline) == (0, pytest.approx(1005.0, abs=1e-9))


def test_an_early_wake_up_costs_no_sample():
    schedule = started()
    assert not schedule.is_due(*scan_at(0.0595))
    assert schedule.next_scan(0.0598) == pytest.approx(0.06)
    assert schedule.is_due(*scan_at(0.06))
    assert schedule.sampled(*scan_at(0.06), 0.6, now=0.061) == 0


def test_an_overrun_skips_and_counts_its_samples():
    schedule = started()
    assert schedule.is_due(*scan_at(0.06))
    assert schedule.sampled(*scan_at(0.06), 0.6, now=0.25) == 3
    assert schedule.next_scan(0.25) == pytest.approx(0.30)


def test_a_slow_loop_scans_between_its_samples_without_taking_one():
    schedule = started(sample_time_s=18)
    assert schedule.next_scan(0.001) == pytest.approx(0.251)
    assert not schedule.is_due(*scan_at(0.251))
    assert schedule.next_scan(1.6) == pytest.approx(1.8)


def test_a_change_of_speed_keeps_the_sample_time_in_plant_seconds():
    schedule = started(sample_time_s=18)
    assert not schedule.is_due(*scan_at(0.9, speed=90.0))
    assert schedule.next_scan(0.9) == pytest.approx(1.0)
    assert schedule.period_wall_s == pytest.approx(0.2)


def test_a_paused_plant_is_sampled_only_when_it_has_been_stepped():
    schedule = started(speed=0.0)
    assert not schedule.is_due(*scan_at(100.0, 0.0, time_s=0.0))
    assert not schedule.is_due(*scan_at(100.0, 0.0, time_s=0.3))
    assert schedule.is_due(*scan_at(100.0, 0.0, time_s=0.6))


def test_a_new_run_is_sampled_at_once():
    assert started().is_due(*scan_at(0.01, run="b"))


def test_a_clock_that_stands_still_while_claiming_to_run_is_stuck():
    clock = PlantClock()
    assert clock.read(0.0, 50.0, speed=10) == (50.0, False)
    assert clock.read(0.4, 50.0, speed=10) == (50.0, False)
    assert clock.read(1.0, 50.0, speed=10) == (60.0, True)
    assert clock.read(9.0, 50.0, speed=0) == (50.0, False)


def test_without_a_plant_clock_time_is_our_own():
    clock = PlantClock()
    assert [clock.read(now, None, 1.0)[0] for now in (7.0, 7.5, 9.0)] == [0.0, 0.5, 2.0]
