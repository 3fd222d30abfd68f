"""Pacing, against a clock that the test moves."""

import pytest

from plant_emulator.process.watchdog import WriteRefusedError
from plant_emulator.service import LiveProcess
from tests.emulator.tank import tank_setup


class Bench:
    """Each look at the clock takes `cost` seconds, which makes the model as slow as we like."""

    def __init__(self, speed):
        self.now, self.cost = 1000.0, 0.0
        self.live = LiveProcess(tank_setup(), speed, paused=False, clock=self._clock)
        self.process = self.live.process

    def _clock(self):
        self.now += self.cost
        return self.now

    def tick_for(self, wall_s):
        for _ in range(round(wall_s / 0.05)):
            self.now += 0.05
            self.live.catch_up()

    def answer(self, sample_s=None):
        self.process.write({"flow": 0}, self.process.time_s if sample_s is None else sample_s, "a")


def test_time_does_not_drift_across_speeds_and_pauses():
    bench = Bench(speed=2)
    for _ in range(20):
        for speed, paused in [(2, False), (7, True), (7, False)]:
            bench.live.set_pace(speed=speed, paused=paused)
            bench.tick_for(0.1)
            bench.now += 0.013
    bench.live.catch_up()
    assert bench.process.time_s == pytest.approx(20 * 0.113 * (2 + 7), rel=1e-9)


@pytest.mark.parametrize(("speed", "timeout_wall_s"), [(2, 5), (50, 1)])
def test_the_time_out_has_a_floor_in_wall_time(speed, timeout_wall_s):
    bench = Bench(speed)
    bench.answer()
    bench.tick_for(timeout_wall_s - 0.05)
    assert not bench.process.watchdog.tripped
    bench.tick_for(0.1)
    assert bench.process.watchdog.tripped


@pytest.mark.parametrize("change", [{"speed": 5}, {"speed": 400}, {"paused": True}])
def test_a_change_of_pace_neither_trips_nor_ages_a_sample(change):
    bench = Bench(speed=100)
    bench.answer()
    bench.tick_for(0.2)
    sample_s = bench.process.time_s
    bench.tick_for(0.3)
    bench.live.set_pace(**change)
    bench.tick_for(0.3)
    assert not bench.process.watchdog.tripped
    bench.answer(sample_s)
    assert bench.process.watchdog.heartbeat_s == sample_s


def test_changes_of_speed_do_not_keep_a_silent_writer_alive():
    bench = Bench(speed=20)
    bench.answer()
    for speed in [40, 20] * 3:
        bench.live.set_pace(speed=speed)
        bench.tick_for(0.2)
    assert bench.process.watchdog.tripped


@pytest.mark.parametrize("cost", [0.0, 0.001])
def test_a_stall_is_made_up_and_excused_but_old_answers_are_stale(cost):
    bench = Bench(speed=10)
    bench.tick_for(0.1)
    bench.answer()
    sample_s = bench.process.time_s
    bench.now += 5
    bench.cost = cost
    bench.live.catch_up()
    with pytest.raises(WriteRefusedError, match="too old"):
        bench.answer(sample_s)
    bench.answer()
    while bench.live.lag_wall_s:
        bench.live.catch_up()
    assert bench.process.time_s == pytest.approx(10 * (bench.now - 1000), abs=0.1)
    assert not bench.process.watchdog.tripped
    bench.tick_for(1.1)
    assert bench.process.watchdog.tripped


def test_a_plant_that_cannot_keep_up_works_in_slices_and_shows_its_lag():
    bench = Bench(speed=1000)
    bench.now += 1
    bench.cost = 0.001
    bench.live.catch_up()
    assert bench.now - 1001 < 0.02
    assert bench.live.lag_wall_s == pytest.approx(1, abs=0.01)
    bench.live.set_pace(speed=1)
    bench.cost, reached_s = 0.0, bench.process.time_s
    bench.tick_for(1)
    assert bench.process.time_s == pytest.approx(reached_s + 1, abs=0.02)


def test_equal_steps_end_on_exact_multiples():
    live = LiveProcess(tank_setup(), 1, paused=True)
    for k in range(1, 200):
        list(live.step(0.1))
        assert live.process.time_s == k * 0.1


def test_a_flood_of_different_refusals_does_not_flood_the_log(caplog):
    now = [0.0]
    live = LiveProcess(tank_setup(), 1, paused=True, clock=lambda: now[0])
    for number in range(2000):
        now[0] = number / 1000
        live.log_refusal("a master", f"{number} is too much")
    assert 19 <= caplog.text.count("Refused a write") <= 20
