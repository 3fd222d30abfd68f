import asyncio
import gc
import time
import weakref

import pytest

from controller_service.runtime import pacing as timer_module
from controller_service.runtime.pacing import Timer, punctual_event_loop


def run(coroutine):
    with asyncio.Runner(loop_factory=punctual_event_loop) as runner:
        return runner.run(coroutine)


class Knot:
    def __init__(self):
        self.itself = self


def litter(count):
    """Garbage that only the collector can free. The result tells whether it is still there."""
    knots = [Knot() for _ in range(count)]
    return weakref.ref(knots[0])


@pytest.fixture
def manual_collection():
    gc.disable()
    gc.freeze()
    yield
    gc.unfreeze()
    gc.enable()


@pytest.fixture
def blocking_sleeps(monkeypatch):
    """With a last stretch so long that no load on the machine can make a loop oversleep it."""
    sleeps, sleep = [], time.sleep
    monkeypatch.setattr(timer_module, "_LAST_STRETCH_WALL_S", 10.0)
    monkeypatch.setattr(time, "sleep", lambda seconds: (sleeps.append(seconds), sleep(seconds)))
    return sleeps


def test_no_loop_wakes_early():
    async def lateness(timer, name, period):
        late = []
        for _ in range(20):
            deadline = time.monotonic() + period
            await timer.sleep_until(name, deadline)
            late.append(time.monotonic() - deadline)
        return min(late)

    async def both(timer):
        return await asyncio.gather(lateness(timer, "a", 0.001), lateness(timer, "b", 0.0013))

    assert min(run(both(Timer()))) >= 0


@pytest.mark.usefixtures("manual_collection")  # or collecting the whole suite uses up the wait
def test_the_thread_is_blocked_only_while_no_other_loop_awaits_a_reply(blocking_sleeps):
    async def scene(timer):
        await timer.sleep_until("other", time.monotonic())  # it is now in its cycle
        await timer.sleep_until("ours", time.monotonic() + 0.2)
        assert not blocking_sleeps
        await timer.stand_by("other", 0)
        await timer.sleep_until("ours", time.monotonic() + 0.2)
        assert blocking_sleeps

    run(scene(Timer()))


@pytest.mark.usefixtures("manual_collection")
def test_garbage_waits_until_no_loop_is_in_its_cycle():
    async def scene(timer):
        await timer.sleep_until("other", time.monotonic())
        garbage = litter(5_000)
        await timer.sleep_until("ours", time.monotonic() + 0.01)
        assert garbage() is not None
        await timer.stand_by("other", 0)
        await timer.sleep_until("ours", time.monotonic() + 0.2)
        assert garbage() is None

    run(scene(Timer()))


@pytest.mark.usefixtures("manual_collection")
def test_garbage_is_bounded_even_if_the_loops_leave_no_gap():
    garbage = litter(110_000)
    run(Timer().sleep_until("ours", time.monotonic()))
    assert garbage() is None
