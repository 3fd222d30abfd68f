"""Whether the history slows down or swells as it grows: one day stored, against ten.

It fills two files through the product's writer, at the isothermal rig's live rate, and compares
the time for the last hour's trend and the peak memory of a process that exports everything.
"""

import asyncio
import math
import multiprocessing
import resource
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from pathlib import Path

from benchmarks.figures import Figure, Target, require
from controller_service.station.history.layout import StoredRecord, from_us
from controller_service.station.history.queries import HistoryQueries, Period
from controller_service.station.history.writer import HistoryWriter

HOUR_US = 3_600_000_000
END_US = 1_800_000_000_000_000
ROUNDS = 9
MOST_TIME_RATIO = 1.5
MOST_MEMORY_RATIO = 1.05
"""The same memory, as far as a process's peak can show it."""


def sample(index: int, utc_us: int) -> StoredRecord:
    wave = math.sin(index / 500)
    values = {"pv.cB": 1 + wave / 9, "sp.cB": 1.0, "out.d": 0.5 + wave / 5, "est.cA": 3 + wave}
    values["est.cB"] = 1 + wave / 10
    words = ("auto", "auto", "fuzzy-lqi", "g")
    return StoredRecord(
        "reactor", utc_us, utc_us, "run", 0.6 * index, *words, tuple(values), [*values.values()]
    )


def fill(path: Path, days: float, period_us: int) -> int:
    times_us = range(END_US - round(days * 24 * HOUR_US), END_US, period_us)
    with closing(HistoryWriter(path)) as writer:
        for start in range(0, len(times_us), 20_000):
            batch = enumerate(times_us[start : start + 20_000], start)
            writer.write([sample(index, utc_us) for index, utc_us in batch], [])
    return len(times_us)


def trend_wall_s(path: Path, period_us: int) -> float:
    with closing(HistoryQueries(path)) as queries:
        began = time.perf_counter()
        trend = asyncio.run(queries.trend("reactor", Period(from_us(END_US - HOUR_US)), 2000))
        elapsed = time.perf_counter() - began
    require(trend.samples == HOUR_US // period_us, f"the last hour has {trend.samples} samples")
    return elapsed


def export(path: Path) -> tuple[int, float]:
    """The number of rows exported, and this process's peak memory in MB."""

    async def count_lines(queries: HistoryQueries) -> int:
        return sum([piece.count("\n") async for piece in await queries.export("reactor", Period())])

    with closing(HistoryQueries(path)) as queries:
        rows = asyncio.run(count_lines(queries)) - 1
    return rows, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000


def run(quick: bool) -> list[Figure]:
    days, period_us = (0.05, 3_000_000) if quick else (1.0, 60_000)
    # A process for each job, started from a small one: a child inherits its parent's peak memory.
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(2, context, max_tasks_per_child=1) as pool,
    ):
        lengths = (days, 10 * days)
        paths = [Path(folder) / f"{length:g}.sqlite" for length in lengths]
        stored = list(pool.map(fill, paths, lengths, [period_us] * 2))
        rows, memory_mb = zip(*pool.map(export, paths), strict=True)
        rounds = [[trend_wall_s(path, period_us) for path in paths] for _ in range(ROUNDS)]
        trend_s = [statistics.median(times) for times in zip(*rounds, strict=True)]
        size_mb = [path.stat().st_size / 1e6 for path in paths]
    require(list(rows) == stored, f"of {stored} samples, {list(rows)} were exported")
    return [
        Figure(
            "time for the last hour's trend",
            trend_s[1] / trend_s[0],
            "×",
            Target("≤", MOST_TIME_RATIO),
            f"{trend_s[0] * 1e3:.0f} ms in a file of {size_mb[0]:.0f} MB, "
            f"{trend_s[1] * 1e3:.0f} ms in one of {size_mb[1]:.0f} MB",
        ),
        Figure(
            "peak memory of a full export",
            memory_mb[1] / memory_mb[0],
            "×",
            Target("≤", MOST_MEMORY_RATIO),
            f"{memory_mb[0]:.1f} MB for {rows[0]} rows, {memory_mb[1]:.1f} MB for {rows[1]}",
        ),
    ]
