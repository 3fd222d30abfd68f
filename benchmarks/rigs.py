"""The live rig that the benchmarks measure, started as a user starts it."""

import csv
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psutil

from benchmarks.figures import require
from tests.support.services import LiveRig, Service

RIG = "vdv-isothermal"
SAMPLE_TIME_S = 0.6


@contextmanager
def rig_at(period_wall_s: float, rig: str | Path = RIG) -> Iterator[LiveRig]:
    """Nothing is started yet."""
    with (
        tempfile.TemporaryDirectory() as folder,
        LiveRig(Path(folder), rig, speed=SAMPLE_TIME_S / period_wall_s) as live,
    ):
        live.http.timeout = 120  # the first request waits for the station to start
        yield live


def processes(service: Service) -> dict[str, psutil.Process]:
    """By their parts: `plant`, `control`, and the station as `controller` or `up`."""
    family = [psutil.Process(service.process.pid), *service.descendants()]
    return {_part(process.cmdline()): process for process in family}


def _part(command: list[str]) -> str:
    module, argument = command[command.index("-m") + 1 :][:2]
    return argument if module == "reactorloop" else "control"


def cpu_s(process: psutil.Process) -> float:
    times = process.cpu_times()
    return times.user + times.system


def priority_of(process: psutil.Process) -> str:
    """As it is, whatever was asked for."""
    is_realtime = hasattr(os, "sched_getparam") and os.sched_getparam(process.pid).sched_priority
    return "real-time priority" if is_realtime else "normal priority"


def samples_of(rig: LiveRig, period: dict[str, str]) -> list[dict[str, str]]:
    """The history's rows in which the loop was in control. Each is stamped after its write."""
    answer = rig.http.get("/api/v1/loops/reactor/history", params={"format": "csv", **period})
    rows = csv.DictReader(answer.raise_for_status().text.splitlines())
    return [row for row in rows if row["actual_mode"] == "auto"]


class Tally:
    """The samples that a loop has taken and missed from now on."""

    def __init__(self, rig: LiveRig, loop: str = "reactor") -> None:
        self._rig, self._loop = rig, loop
        self._start = rig.wait_for_mode("auto", loop)["timing"]

    def read(self) -> tuple[int, int]:
        timing = self._rig.wait_for_mode("auto", self._loop)["timing"]
        cycles, missed = (timing[key] - self._start[key] for key in ("cycles", "missed"))
        require(cycles > 0, f"the loop {self._loop} has stopped or was restarted")
        return cycles, missed
