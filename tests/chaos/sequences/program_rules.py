"""What a set-point program promises, judged from one record to the next."""

from tests.chaos.sequences.rules import require

_SAME = 1e-4
_STORED_EVERY_S = 1.0


class ProgramReferee:
    """Is told of every command, restart and exchange, in their order."""

    def __init__(self, setup):
        self._is_tracked = setup.config.setpoints["flow"].track
        self._segments = self._last = None
        self._auto_s = 0.0
        """For how long the loop can have been in auto since `_last`."""
        self._scans = []
        """Since then too: the time that each scan covered, and the flow if it was good."""
        self._exchange, self._has_restarted = None, False

    def command(self, program=None, setpoints=None, **_):
        if program or setpoints:
            self._segments, self._last = program and program["segments"], None
            self._auto_s = 0.0

    def restart(self):
        self._has_restarted = True

    def judge(self, exchange):
        before, self._exchange = self._exchange, exchange
        shown = exchange.shown
        if before and before.shown.actual_mode == "auto":
            self._auto_s += exchange.time_s - before.time_s
            flow = exchange.served and exchange.served["s=Flow"]
            is_good = flow and flow.quality == "good" and isinstance(flow.value, float)
            self._scans.append((exchange.time_s - before.time_s, flow.value if is_good else None))
        if shown.time_s is None or (before and shown is before.shown):
            return
        require(self._segments or not shown.program, "program", "it outlives an operator's value")
        if self._last and self._last.program:
            self._judge_progress(self._last, shown)
        self._last, self._auto_s, self._has_restarted = shown, 0.0, False
        self._scans = []

    def _judge_progress(self, last, shown):
        gained_s = self._progress_s(shown) - self._progress_s(last)
        has_gone_back = shown.program and shown.program.segment < last.program.segment
        require(not has_gone_back, "program", "it is back in an earlier segment")
        if self._is_tracked:  # its ramps begin anew from wherever the flow is
            return
        require(gained_s <= self._auto_s + _SAME, "program", f"{gained_s} s outside auto")
        may_lose_s = 2 * _STORED_EVERY_S * self._has_restarted
        require(gained_s >= -may_lose_s - _SAME, "program", f"it has lost {-gained_s} s")
        segment = shown.program and self._segments[shown.program.segment]
        if segment and segment["band"] is not None:
            near_s = sum(
                covered_s
                for covered_s, flow in self._scans
                if flow is not None and abs(flow - segment["to"]["flow"]) <= segment["band"]
            )
            held_s = shown.program.held_s - last.program.held_s
            require(held_s <= near_s + _SAME, "program", f"the hold counts {held_s} of {near_s} s")

    def _progress_s(self, record):
        position = record.program
        past = self._segments[: position.segment] if position else self._segments
        past_s = sum(segment["ramp_s"] + segment["hold_s"] for segment in past)
        if position is None or not position.ramps_s:
            return past_s
        ramped_s = self._segments[position.segment]["ramp_s"] - position.ramps_s["flow"]
        return past_s + ramped_s + position.held_s
