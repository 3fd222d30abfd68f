"""One fault after another on a PLC with two flow loops, each followed by every check."""

import contextlib
import json
import time
from dataclasses import dataclass, field
from random import Random

from tests.chaos.campaign import COMEBACK_WALL_S
from tests.chaos.plc.evidence import ROUNDING_PERCENT, Evidence, Shown, Write
from tests.chaos.plc.faults import KINDS
from tests.chaos.stage import GaveUpError
from tests.interop.plc import (
    COUNTS_PER_PERCENT,
    FLOW_PER_PERCENT,
    Faults,
    Plc,
    flow_loop,
    on_registers,
    write_rig,
)
from tests.support.services import LiveRig, is_running

HOLD_LIMIT_S = 1.5
STALE_AFTER_WALL_S = 0.8
SLOW_SAMPLE_TIME_S = 3.0
FAULT_WALL_S = (0.6, 3.0)
"""From when the loop has noticed: under and over the time of the PLC's watchdog."""
BIAS_PERCENT = 1.0
_STAYS_LATCHED_WALL_S = 0.5
_POLL_WALL_S = 0.04
_REST_PERCENT, _LEVEL_PERCENT = 25, 35
_RELAY = {
    "measurement": "flow",
    "output": "valve",
    "amplitude": _LEVEL_PERCENT - _REST_PERCENT,
    "band": 21,
    "direction": 1,
    "leg_limit_s": 100,
}


@dataclass
class Outcome:
    kind: str
    violations: list[str] = field(default_factory=list)
    mode: str = "unknown"
    """The actual mode that the loop came back in."""
    comeback_wall_s: float = 0.0


def _write_rig(folder, server):
    """`Dosing` is the loop of examples/plc with every flag. `Rinse` has a long sample time."""

    def loop(line, design, **flags):
        tags = {"applied": {"valve": f"s={line}.Position"}, "trip": f"s={line}.Trip", **flags}
        return flow_loop(
            line, line, tags, design=design, designs=[design], hold_limit_s=HOLD_LIMIT_S
        )

    dosing = loop(
        "Dosing",
        "pid",
        remote="s=Dosing.Remote",
        heartbeat="s=Dosing.Heartbeat",
        watchdog_tripped="s=Dosing.Watchdog",
        stale_after_wall_s=STALE_AFTER_WALL_S,
    )
    loops = [dosing, loop("Rinse", "slow")]
    rig = write_rig(folder, [*map(on_registers, loops)] if server == "libmodbus" else loops)
    design = json.loads((rig / "designs/pid.json").read_text())
    slow = design | {"sample_time_s": SLOW_SAMPLE_TIME_S}
    (rig / "designs/slow.json").write_text(json.dumps(slow))
    return rig


class Episode:
    """One fault on one loop, from the operator's set-up until the loop is in control again."""

    def __init__(self, plc, rig, kind, random, timeout_wall_s):
        self._plc, self._rig, self._kind, self._random = plc, rig, kind, random
        self._timeout_wall_s = timeout_wall_s
        self._line, self._valve = plc.lines[kind.line], f"s={kind.line}.Valve"
        self._requested = random.choice(kind.requests)
        self._shown, self._operator_percents = [], []
        self._setpoint = 0.0
        self._look()

    def prepare(self):
        self._line.bias = self._random.choice([-BIAS_PERCENT, BIAS_PERCENT])
        self._put("mode", {"mode": self._requested})
        self._until(lambda: self._mode == self._requested, f"the mode {self._requested}")
        self._move()
        self._until_in_control()

    def suffer(self, wall_s):
        """Returns when the fault has ended."""
        self._began_at, self._held = time.monotonic(), self._plc.value(self._valve)
        self._operator_percents.clear()
        try:
            self._begin()
            self._until(self._has_noticed, "the loop to notice")
            self._noticed_at = time.monotonic()
            if self._kind.lasts:
                self._endure(wall_s)
        finally:
            self._ended_at = time.monotonic()
            self._line.faults = Faults()
            if self._kind.kills == "server":
                self._plc.start_server()
                self._ended_at = self._plc.logged("ready")[-1].at

    def come_back(self):
        """The mode, and the time until the PLC is served and REST shows that it is."""
        expected = "failsafe" if self._kind.latches else self._requested

        def is_back():
            served = self._plc.logged("write", "s=Dosing.Heartbeat", self._ended_at)
            return self._mode == expected and any(write.is_good for write in served)

        self._until(is_back, f"the mode {expected}")
        comeback_wall_s = time.monotonic() - self._ended_at
        if self._kind.latches:
            self._watch(_STAYS_LATCHED_WALL_S)
            self._until(lambda: self._mode == expected, "the loop to stay in failsafe")
        else:
            if self._requested == "manual":
                self._move()
            self._until_in_control()
        return expected, comeback_wall_s

    def evidence(self):
        plc, since, held, writes = self._plc, self._began_at, self._held, []
        for event in plc.logged("write", self._valve, since):
            percents = (counts / COUNTS_PER_PERCENT for counts in (event.value, held))
            writes.append(Write(event.at, *percents))
            held = event.value if event.is_stored else held
        heartbeats = plc.logged("write", "s=Dosing.Heartbeat", since)
        return Evidence(
            self._kind,
            self._requested,
            self._setpoint,
            self._operator_percents,
            writes,
            [event.at for event in heartbeats if event.is_good],
            [scan for scan in self._line.scans if scan.at > since - SLOW_SAMPLE_TIME_S],
            self._shown,
            self._noticed_at,
            self._ended_at,
        )

    def _begin(self):
        kind = self._kind
        self._line.faults = kind.faults
        if kind.is_between_samples:  # `prepare` has just seen a sample, so the next is far off
            self._watch(SLOW_SAMPLE_TIME_S / 3)
            self._line.faults = Faults()
        elif kind.kills == "server":
            self._plc.kill_server()
        elif kind.kills == "control":
            *_, control = filter(is_running, self._rig.controller.descendants())
            control.kill()
            while is_running(control):
                self._look()
        # The law now has a reason to move, and a valve that does not follow is found out.
        if kind.lasts and (self._requested == "auto" or not kind.shows):
            self._watch(_POLL_WALL_S)
            self._move()

    def _endure(self, wall_s):
        kind = self._kind
        if kind.latches:
            self._until(lambda: self._mode == "failsafe", "failsafe")
            wall_s = FAULT_WALL_S[0]
        elif not kind.is_not_followed and (not kind.shows or "auto" in kind.shows):
            self._until_in_control()
        self._watch(wall_s)

    def _has_noticed(self):
        kind, shown = self._kind, self._shown[-1]
        alarms = {alarm["id"] for alarm in self._state["alarms"] if alarm["active"]}
        if kind.is_between_samples:  # the fault has ended, and so its alarm may have too
            return shown.mode in kind.shows
        modes = kind.shows[:2] if kind.latches else kind.shows  # an outage is not its noticing
        is_shown = kind.kills == "control" or shown.mode in (modes or (self._requested,))
        return is_shown and kind.alarm in (None, *alarms)

    def _move(self):
        """A new set-point or, in manual, a new output, well away from where the line is."""
        if self._requested == "auto":
            self._setpoint = self._away_from(self._line.flow, range(12, 43, 2), 12)
            self._put("setpoints", {"flow": self._setpoint})
        else:
            self._operator_percents.append(self._away_from(self._line.position, range(15, 71), 20))
            self._put("outputs", {"valve": self._operator_percents[-1]})

    def _away_from(self, present, choices, distance):
        return self._random.choice([each for each in choices if abs(each - present) >= distance])

    def _until_in_control(self):
        def is_there():
            if self._requested == "auto":
                return abs(self._line.flow - self._setpoint) < 2
            return abs(self._line.position - self._operator_percents[-1]) < ROUNDING_PERCENT

        self._until(is_there, f"control in {self._requested}")

    @property
    def _mode(self):
        return self._shown[-1].mode

    def _put(self, route, body):
        answer = self._rig.http.put(f"/api/v1/loops/{self._kind.line}/{route}", json=body)
        if not answer.is_success:
            raise GaveUpError(f"gave up, since {body} was refused: {answer.text}")

    def _look(self):
        state = self._state = self._rig.state(self._kind.line)
        quality = state["measurements"]["flow"]["quality"]
        self._shown.append(Shown(time.monotonic(), state["actual_mode"], quality))

    def _watch(self, wall_s):
        end_at = time.monotonic() + wall_s
        while time.monotonic() < end_at:
            time.sleep(_POLL_WALL_S)
            self._look()

    def _until(self, condition, what):
        deadline = time.monotonic() + self._timeout_wall_s
        self._look()
        while not condition():
            if time.monotonic() > deadline:
                state = f"{self._mode} ({self._state['reason']})"
                raise GaveUpError(f"gave up waiting for {what}; the loop is in {state}")
            self._watch(_POLL_WALL_S)


class AutotuneEpisode(Episode):
    """The fault finds the relay in its first leg, which nothing else would end."""

    def prepare(self):
        self._line.bias = 0.0
        self._put("mode", {"mode": "manual"})
        self._until(lambda: self._mode == "manual", "manual")
        self._put("outputs", {"valve": _REST_PERCENT})
        self._until(lambda: abs(self._line.flow - FLOW_PER_PERCENT * _REST_PERCENT) < 0.3, "rest")
        self._rig.http.post(self._route, json=_RELAY).raise_for_status()
        self._until(lambda: self._line.position == _LEVEL_PERCENT, "the relay's first leg")

    def come_back(self):
        self._until(
            lambda: self._rig.http.get(self._route).json()["state"] == "aborted", "an abort"
        )
        if self._kind.aborts not in (reason := self._rig.http.get(self._route).json()["reason"]):
            raise GaveUpError(f"gave up, since the autotune was aborted because {reason}")
        return super().come_back()

    @property
    def _route(self):
        return f"/api/v1/loops/{self._kind.line}/autotune"

    def _begin(self):
        self._operator_percents.append(_REST_PERCENT)
        if self._kind.upsets == "flow":
            self._line.flow += 2 * _RELAY["band"]
        elif self._kind.upsets == "operator":
            self._put("setpoints", {"flow": 30})
        super()._begin()

    def _move(self):
        """First the valve must be back, unless the PLC or its watchdog has put it elsewhere."""
        moved = [scan for scan in self._line.scans if scan.at > self._began_at]
        elsewhere = {scan.read_back for scan in moved} - {_LEVEL_PERCENT}
        self._until(
            lambda: (
                self._plc.value(self._valve) / COUNTS_PER_PERCENT in {_REST_PERCENT, *elsewhere}
            ),
            "the valve's return",
        )
        super()._move()


class Campaign:
    def __init__(self, plc, rig, seed, comeback_wall_s, timeout_wall_s):
        self._plc, self._rig = plc, rig
        self._random = Random(f"{seed} {plc.server}")
        self._limit_wall_s, self._timeout_wall_s = comeback_wall_s, timeout_wall_s

    def inject(self, name, wall_s=None):
        outcome, random = Outcome(name), self._random
        episode_class = AutotuneEpisode if KINDS[name].aborts else Episode
        episode = episode_class(self._plc, self._rig, KINDS[name], random, self._timeout_wall_s)
        try:
            episode.prepare()
            episode.suffer(wall_s or random.uniform(*FAULT_WALL_S))
            outcome.mode, outcome.comeback_wall_s = episode.come_back()
        except GaveUpError as error:
            outcome.violations.append(str(error))
        else:
            outcome.violations += episode.evidence().violations()
        if outcome.comeback_wall_s > self._limit_wall_s:
            outcome.violations.append(f"late: back after {outcome.comeback_wall_s:.2f} s")
        return outcome


@contextlib.contextmanager
def campaign_on(server, folder, seed, comeback_wall_s=COMEBACK_WALL_S, timeout_wall_s=15):
    with Plc(folder, server).running() as plc, LiveRig(folder, _write_rig(folder, server)) as rig:
        rig.start_controller("--plant-url", plc.url)
        rig.wait_for_mode("manual", "Dosing")
        yield Campaign(plc, rig, seed, comeback_wall_s, timeout_wall_s)
