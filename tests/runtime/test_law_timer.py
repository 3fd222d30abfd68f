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


def test_a_hanging_law_ends_in_failsafe():
    rig = ClosedLoop(with_law(loop_setup(), Hanging))
    rig.command(design="own")
    with LawTimer():
        record = rig.step()
    assert (record.actual_mode, record.outputs) == ("failsafe", {"d": 4 / 7})
    assert record.reason == "the law failed: it did not return within 0.1 s"


def test_the_loop_s_own_work_is_never_interrupted():
    rig = ClosedLoop()
    with LawTimer():
        record = rig.step()
        time.sleep(0.25)
    assert record.actual_mode == "auto"


def test_only_a_loop_that_ends_the_process_twice_in_a_row_is_blamed():
    with contextlib.closing(CrashCounter(["a", "b"])) as crashes:

        def end_in(loop):
            with LawTimer(mark_descriptor=crashes.descriptors["a"]):
                pass
            if loop:
                timer = LawTimer(mark_descriptor=crashes.descriptors[loop])
                with pytest.raises(SystemExit), timer:
                    raise SystemExit
            return crashes.culprit()

        assert [end_in(loop) for loop in ("b", None, "b", "b")] == [None, None, None, "b"]


def test_with_a_fallback_a_law_has_less_than_the_shortest_period_of_any_loop():
    setup = with_config(with_law(loop_setup(), Hanging), design="own", fallback="pi")
    rig, timer = ClosedLoop(setup), LawTimer()
    timer.allow(5.0, [0.06], rig.loop.can_fall_back)
    with timer:
        record = rig.step()
    assert (record.actual_mode, record.design) == ("auto", "pi")
    assert record.reason.endswith("it did not return within 0.048 s")


@pytest.mark.parametrize(
    ("overruns", "others", "limit"), [(2, [0.05], "0.1"), (3, [], "0.1"), (3, [0.05], "0.06")]
)
def test_without_one_only_a_law_that_keeps_others_waiting_is_cut_short(overruns, others, limit):
    rig, timer = ClosedLoop(with_config(with_law(loop_setup(), Hanging), design="own")), LawTimer()
    for _ in range(overruns):
        timer.note_sample(has_overrun=True)
    timer.allow(0.06, others, rig.loop.can_fall_back)
    with timer:
        assert rig.step().reason == f"the law failed: it did not return within {limit} s"
