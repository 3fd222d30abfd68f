import asyncio
import os
import subprocess
import sys

import pytest

from reactor_core.system.scheduling import Scheduling

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these features need Linux")

BUSY_THEN_IDLE = """
import asyncio, os, sys, time
from reactor_core.system.scheduling import Scheduling

def priority():
    return os.sched_getparam(0).sched_priority

async def main():
    with Scheduling(realtime_priority=1).applied():
        if not priority():
            sys.exit(77)
        while priority() and time.thread_time() < 3:  # as a law that hangs
            pass
        print(priority())
        while not priority() and time.thread_time() < 3:
            await asyncio.sleep(0.01)
            until = time.thread_time() + 0.001
            while time.thread_time() < until:
                pass
        print(priority())

asyncio.run(main())
"""


def apply(scheduling):
    async def enter():
        with scheduling.applied():
            return os.sched_getaffinity(0), os.sched_getparam(0).sched_priority

    return asyncio.run(enter())


def test_a_refused_priority_is_a_note_that_says_what_is_needed(monkeypatch, caplog):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "sched_setscheduler", refuse)
    assert apply(Scheduling(realtime_priority=7))[1] == 0
    assert "priority 7 is not permitted" in caplog.text
    assert "ulimit -r 7" in caplog.text


def test_a_cpu_that_does_not_exist_is_a_note(caplog):
    allowed = os.sched_getaffinity(0)
    assert apply(Scheduling(cpu=8191))[0] == allowed
    assert "CPU 8191 is not among those permitted" in caplog.text


@pytest.mark.system
def test_a_process_that_spins_loses_its_priority_until_it_calms_down():
    command = [sys.executable, "-c", BUSY_THEN_IDLE]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode == 77:
        pytest.skip("real-time priority is not permitted here")
    assert done.stdout.split() == ["0", "1"], done.stderr
    assert "at normal priority for as long as" in done.stderr
