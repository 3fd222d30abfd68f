"""Recorded measurements fed through a design, and where its outputs differ from the recorded."""

from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from controller_service.loop.scanner import good_values
from controller_service.loop.setup import LoopSetup
from controller_service.rig import design_files
from reactor_core.errors import BadInputError, located, require_known
from reactor_core.numerics import Array
from reactor_core.signals import Signal
from reactorloop.bench.trace import Trace, TraceRecorder
from reactorloop.studies import page
from reactorloop.studies.player import Player, Script, loop_of_rig
from reactorloop.studies.recording import TIME, Recording
from reactorloop.studies.report import SETPOINT, figure_text
from reactorloop.studies.spreadsheet import open_sheet
from reactorloop.studies.trends import MUTED, PALETTE, Pen, Trends

_SAMPLE_TIME_MISMATCH = 0.25


class Difference(NamedTuple):
    """Of one output."""

    samples: int
    """How many differ by more than the tolerance."""
    first_s: float | None
    last_s: float | None
    largest: float
    largest_at_s: float


@dataclass(frozen=True)
class Replay:
    setup: LoopSetup
    trace: Trace
    """With `sp`, `pv` and `out` as recorded, and `replayed.<name>` where the design answered."""
    differences: dict[str, Difference]
    failure: str | None
    """Why the replayed loop first went to failsafe, which the recorded one did not."""

    @property
    def compared(self) -> int:
        return int(np.isfinite(self.trace[f"replayed.{next(iter(self.setup.outputs))}"]).sum())

    @property
    def differs(self) -> bool:
        return bool(self.failure) or any(each.samples for each in self.differences.values())


def script_for_rig(
    path: Path, rig: Path, loop: str | None, design: str | None, options: Mapping[str, bool]
) -> Script:
    """Without a `design`, those that the file names, or else the loop's default."""
    if design is not None:
        return Script(loop_of_rig(rig, loop, [design]), options=options)
    named: dict[str, None] = {}
    with located(path), open_sheet(path, TIME) as sheet:
        if (column := sheet.column("design")) is not None:
            for row in sheet.rows():
                # By name only: a recording is data, and must not make us load a file it points to.
                if row[column] and row[column] not in named:
                    require_known("design", [row[column]], design_files(rig))
                    named[row[column]] = None
    return Script(loop_of_rig(rig, loop, list(named)), follows_designs=True, options=options)


def replay(path: Path, script: Script, tolerance: float) -> Replay:
    """`tolerance` is a share of each output's range."""
    setup = script.setup
    with located(path), open_sheet(path, TIME) as sheet:
        trace, failure = _play(Recording(sheet, setup), script)
        if not trace.signals("replayed"):
            raise BadInputError("it has no samples in auto, so there is nothing to compare")
    differences = {n: _difference(trace, signal, tolerance) for n, signal in setup.outputs.items()}
    return Replay(setup, trace, differences, failure)


def _play(recording: Recording, script: Script) -> tuple[Trace, str | None]:
    rows = iter(recording)
    if not (opening := list(islice(rows, 2))):
        raise BadInputError("it has no samples")
    # A service that has just started holds its outputs while its observer warms up.
    warms_up = recording.is_history and opening[0].outputs == opening[-1].outputs
    player = Player(script, opening[0], warms_up)
    recorder, sample_times_s, failure = TraceRecorder(), array("d"), None
    for row in chain(opening, rows):
        record, is_own = player.play(row)
        if is_own and record.actual_mode == "failsafe" and failure is None:
            failure = f"at {row.time_s:g} s: {record.reason}"
        recorder.add_row(
            row.time_s,
            row.mode,
            sp={name: row.setpoints[name] for name in script.setup.setpoints},
            pv=good_values({name: row.readings[name] for name in script.setup.setpoints}),
            out=row.outputs,
            applied=record.outputs if is_own else {},
        )
        sample_times_s.append(player.sample_time_s)
    trace = recorder.finish(row.time_s + player.sample_time_s)
    _check_sample_time(np.diff(trace[TIME]) / np.array(sample_times_s)[:-1])
    columns = {name.replace("applied.", "replayed."): column for name, column in trace.items()}
    return Trace(columns, trace.duration_s), failure


def _check_sample_time(intervals: Array) -> None:
    if intervals.size and abs((ratio := np.median(intervals)) - 1) > _SAMPLE_TIME_MISMATCH:
        raise BadInputError(
            f"its rows are {ratio:.3g} of the design's sample times apart; a replay needs "
            "every sample, and a design with the sample time of the recording"
        )


def _difference(trace: Trace, output: Signal, tolerance: float) -> Difference:
    size = np.abs(trace[f"replayed.{output.name}"] - trace[f"out.{output.name}"])
    times = trace[TIME][size > tolerance * output.span].tolist()
    worst = np.nanargmax(size)
    first_s, last_s = (times[0], times[-1]) if times else (None, None)
    return Difference(len(times), first_s, last_s, float(size[worst]), float(trace[TIME][worst]))


DIFFERENCE_HEADER = ["output", "samples that differ", "first (s)", "last (s)", "largest", "at (s)"]


def difference_rows(replays: Sequence[Replay]) -> list[list[str]]:
    return [
        [name, f"{difference.samples:,}", *map(figure_text, difference[1:])]
        for replayed in replays
        for name, difference in replayed.differences.items()
    ]


def verdict_of(replays: Sequence[Replay]) -> str:
    return "The outputs differ" if any(each.differs for each in replays) else "No difference"


def designs_of(replays: Sequence[Replay]) -> str:
    return " + ".join(", ".join(each.setup.designs) for each in replays)


def failures_of(replays: Sequence[Replay]) -> list[str]:
    return [
        f"The replayed loop {each.setup.config.name} went to failsafe {each.failure}"
        for each in replays
        if each.failure
    ]


def write_replay_report(replays: Sequence[Replay], source: Path, path: Path) -> None:
    trends = [
        page.section(
            f"Trends of {each.setup.config.name}" if len(replays) > 1 else "Trends",
            page.plot(_trends(each).figure()),
        )
        for each in replays
    ]
    table = page.table(DIFFERENCE_HEADER, difference_rows(replays), "numbers")
    page.write_page(
        path,
        f"Replay of {source.name} through {designs_of(replays)}",
        f"{verdict_of(replays)}; {sum(each.compared for each in replays):,} samples compared.",
        [*trends, page.section("Outputs", table, *map(page.note, failures_of(replays)))],
    )


def _trends(replayed: Replay) -> Trends:
    setup, trace = replayed.setup, replayed.trace
    # Plant time restarts with the plant. On the plot, each run follows the one before.
    steps_s = np.diff(trace[TIME], prepend=trace[TIME][0])
    time_s = trace[TIME] - np.cumsum(np.minimum(steps_s, 0))
    end_s = float(time_s[-1] + trace.duration_s - trace[TIME][-1])
    signals = [*(setup.measurements[name] for name in setup.setpoints), *setup.outputs.values()]
    trends = Trends(signals, setup.outputs, (float(time_s[0]), end_s))
    pens = {
        "pv": Pen("measured", MUTED),
        "sp": SETPOINT,
        "out": Pen("recorded", PALETTE[0], 2),
        "replayed": Pen("replayed", PALETTE[1]),
    }
    for group, pen in pens.items():
        for name in trace.signals(group):
            trends.line(name, time_s, trace[f"{group}.{name}"], pen, held=group != "pv")
    trends.modes("recorded mode", time_s, trace["mode"], end_s)
    return trends
