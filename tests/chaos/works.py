"""Faults that strike one of many loops on one PLC. The others must not notice."""

import contextlib
import json
import time
from random import Random

from tests.chaos.plc.campaign import Outcome
from tests.interop.plc import write_rig
from tests.interop.works import running_works
from tests.support.services import LiveRig
from tests.support.waiting import wait_for

LOOPS = 50
PERIOD_WALL_S = 0.1
KINDS = {
    "one-bad-sensor": ("bad", "failsafe"),
    "one-nan": ("nan", "failsafe"),
    "one-trip": ("trip", "failsafe"),
    "one-refused-valve": ("refused", "offline"),
    "one-raising-law": ("Raising", "failsafe"),
    "one-slow-law": ("Slow", "failsafe"),
    "one-hanging-law": ("Hanging", "failsafe"),
}
"""A fault of the PLC's line or a law of those below, and the mode that it must lead to."""
_LAWS = """
import time

from controller_service.laws.pid.law import Pid


class Raising(Pid):
    def step(self, state, sample):
        raise RuntimeError("on purpose")


class Slow(Pid):
    def step(self, state, sample):
        time.sleep(0.3)
        return super().step(state, sample)


class Hanging(Pid):
    def step(self, state, sample):
        while True:
            pass
"""


class Campaign:
    def __init__(self, works, rig, seed, judges_time):
        self._works, self._rig, self._random = works, rig, Random(seed)
        self._judges_time = judges_time

    def inject(self, kind):
        (fault, mode), works, rig = KINDS[kind], self._works, self._rig
        victim, *others = self._random.sample(works.lines, len(works.lines))
        before = {line: rig.state(line)["timing"]["missed"] for line in others}
        if is_a_law := fault.istitle():
            works.report()
            rig.put("design", {"design": fault}, loop=victim)
        else:
            works.report(**{victim: fault})
        rig.wait_for_mode(mode, victim)
        time.sleep(3 * PERIOD_WALL_S)
        seen, outcome = works.report(**{victim: None}), Outcome(kind)
        if mode == "failsafe" and seen[victim].valve != 0:
            outcome.violations.append(f"not safe: the valve is at {seen[victim].valve}")

        ended_at = time.monotonic()
        if is_a_law:
            rig.put("design", {"design": "pid"}, loop=victim)
        rig.wait_for_state(lambda state: not _has_a_cause(state), victim)
        rig.put("mode", {"mode": "auto"}, loop=victim)
        outcome.mode = rig.wait_for_mode("auto", victim)["actual_mode"]
        outcome.comeback_wall_s = time.monotonic() - ended_at
        for line in others:
            outcome.violations += self._harm_to(line, seen[line], before[line])
        return outcome

    def _harm_to(self, line, seen, missed_before):
        state = self._rig.state(line)
        if state["actual_mode"] != "auto" or not seen.writes:
            yield f"bystander: {line} is in {state['actual_mode']} after {seen.writes} writes"
        missed = state["timing"]["missed"] - missed_before
        if self._judges_time and (missed or seen.longest_gap_wall_s >= 2 * PERIOD_WALL_S):
            yield f"bystander: {line} missed {missed}, in a gap of {seen.longest_gap_wall_s:.2f} s"


def _has_a_cause(state):
    causes = ("flow_bad", "plant_trip", "write_refused")
    return any(alarm["active"] and alarm["id"] in causes for alarm in state["alarms"])


@contextlib.contextmanager
def campaign_on(folder, seed, loops=LOOPS, judges_time=True):
    """One more loop has a misspelt tag throughout."""
    with running_works(folder, loops) as works:
        configs = [works.loop(line, hold_limit_s=0.5) for line in (*works.lines, "Misspelt")]
        rig_folder = write_rig(folder, configs)
        (rig_folder / "faulty.py").write_text(_LAWS)
        pid = json.loads((rig_folder / "designs/pid.json").read_text())
        for law in (fault for fault, _ in KINDS.values() if fault.istitle()):
            design = pid | {"law": f"faulty:{law}"}
            (rig_folder / f"designs/{law}.json").write_text(json.dumps(design))
        with LiveRig(folder, rig_folder) as rig:
            rig.start_controller()
            for line in works.lines:
                rig.wait_for_mode("auto", line)
            wait_for(lambda: "no tag" in rig.state("Misspelt")["reason"], "the misspelt tag")
            yield Campaign(works, rig, seed, judges_time)
