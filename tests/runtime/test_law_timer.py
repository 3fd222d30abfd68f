"""A law that hangs is interrupted, and one that keeps ending its process is found out."""

import contextlib
import signal
import time

import pytest

from controller_service.laws.pid.law import Pid
from controller_service.runtime import law_timer
from controller_service.runtime.law_timer import LawTimer
from controller_service.station.supervisor import CrashCounter
from tests.support.loops import ClosedLoop, loop_setup, with_config, with_law

pytestmark = pytest.mark.timeout(60, method="thread")  # the other method needs SIGALRM


@pytest.fixture(autouse=True)
def short_limit(monkeypatch):
    monkeypatch.setattr(law_timer, "STEP_LIMIT_WALL_S", 0.1)
    handler = signal.getsignal(signal.SIGALRM)
    yield
    signal.signal(signal.SIGALRM, handler)


class Hanging(Pid):
    def step(self, state, sample):
        time.sleep(30)


def timed_step(rig, timer=None):
    timer = timer or LawTimer()
    with timer.ticking():
        timer.begin(0, rig.loop)
        return rig.step()


def timer_with(*periods_wall_s):
    timer = LawTimer()
    timer.periods_wall_s.update(enumerate(periods_wall_s))
    return timer


def hanging_loop(**keys):
    return ClosedLoop(with_config(with_law(loop_setup(), Hanging), design="own", **keys))


def test_a_hanging_law_ends_in_failsafe():
    record = timed_step(hanging_loop(), timer_with(0.06))
    assert (record.actual_mode, record.outputs) == ("failsafe", {"d": 4 / 7})
    assert record.reason == "the law failed: it did not return within 0.1 s"


def test_the_loop_s_own_work_is_never_interrupted():
    rig, timer = ClosedLoop(), LawTimer()
    with timer.ticking():
        timer.begin(0, rig.loop)
        record = rig.step()
        time.sleep(0.25)
    assert record.actual_mode == "auto"


def test_only_a_loop_that_ends_the_process_twice_in_a_row_is_blamed():
    with contextlib.closing(CrashCounter(["a", "b"])) as crashes:

        def end_in(number):
            timer = LawTimer(crashes.mark)
            with contextlib.suppress(SystemExit), timer.ticking():
                timer.begin(0, None)
                if number:
                    timer.begin(number, None)
                    raise SystemExit
            return crashes.culprit()

        assert [end_in(number) for number in (1, None, 1, 1)] == [None, None, None, "b"]


def test_with_a_fallback_a_law_has_less_than_the_shortest_period_of_any_loop():
    record = timed_step(hanging_loop(fallback="pi"), timer_with(5.0, 0.09))
    assert (record.actual_mode, record.design) == ("auto", "pi")
    assert record.reason.endswith("it did not return within 0.045 s")


def test_without_one_a_step_that_keeps_others_waiting_is_put_off_twice_before_it_fails():
    rig, timer = hanging_loop(), timer_with(5.0, 0.09)
    *put_off, last = (timed_step(rig, timer) for _ in range(3))
    late = "it did not return within 0.045 s, which is all that the other loops can spare"
    for record in put_off:
        assert (record.actual_mode, record.outputs) == ("auto", record.applied)
        assert record.reason == f"the outputs are held for a sample, since the law is late: {late}"
    assert (last.actual_mode, last.reason) == ("failsafe", f"the law failed: {late}")
