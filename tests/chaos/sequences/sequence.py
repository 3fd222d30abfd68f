"""One sequence: a loop and a PLC of the seed's making, faults that overlap, and an operator."""

import contextlib
import math
from dataclasses import replace
from random import Random
from unittest import mock

from controller_service.laws.pid.law import Pid
from controller_service.loop import relay
from controller_service.loop.commands import WrongModeError
from tests.chaos.sequences.program_rules import ProgramReferee
from tests.chaos.sequences.rules import Referee, ViolationError, require
from tests.support.loops import with_config
from tests.support.model_plc import FAULTS, ModelPlc, PlcLoop, flow_setup, with_flow_law

_STORM_S = 30.0
_SETTLING_SAMPLES = 25
_SEEDS_PER_EXPERIMENT = 3
_SEEDS_PER_FALLBACK = 4
_SEEDS_PER_PROGRAM = 2
_RESTING_SAMPLES = 3
"""Of an experiment, whose usual rest would outlast the storm."""


class Sequence:
    def __init__(self, seed):
        random = self._random = Random(seed)
        self.sample_s = random.choice([0.25, 0.25, 0.5, 1.5])
        setup = flow_setup(
            self.sample_s,
            hold_limit_s=random.choice([0.0, 2.0, 6.0]),
            track=random.random() < 0.3,
            has_heartbeat=random.random() < 0.7,
        )
        plc = ModelPlc(random.choice([0, 1, -1, 3]), random.choice([True, -1, 2]))
        referee = self._referee = Referee(setup, plc)

        class Watched(Pid):
            def start(self, sample):
                referee.law_started()
                return super().start(sample)

            def step(self, state, sample):
                state, outputs = super().step(state, sample)
                referee.law_stepped(sample, outputs["valve"])
                return state, outputs

        setup = with_flow_law(setup, Watched)
        has_fallback = seed % _SEEDS_PER_FALLBACK == 0
        self._loop = PlcLoop(self._with_fallback(setup, Watched) if has_fallback else setup, plc)
        self._faults = [self._draw_fault() for _ in range(random.randint(1, 6))]
        self._actions = [self._draw_action() for _ in range(random.randint(2, 10))]
        self._actions += [(0.0, {"mode": "auto"})] * (random.random() < 0.6)
        if seed % _SEEDS_PER_EXPERIMENT == 0:
            self._add_experiment()
        if has_fallback:
            self._actions += [(random.uniform(0, _STORM_S), {"design": "frail"}) for _ in range(3)]
        if seed % _SEEDS_PER_PROGRAM == 1:
            self._actions += [(random.uniform(0, _STORM_S / 3), self._draw_program())]
        self._program_referee = ProgramReferee(setup)
        self._actions.sort(key=lambda action: -action[0])
        self.story = []

    def run(self):
        """Raises a `ViolationError`."""
        with mock.patch.object(relay, "RESTING_SAMPLES", _RESTING_SAMPLES):
            self._storm()
        self._recover()

    def _storm(self):
        loop = self._loop
        while (now := loop.next_s) < _STORM_S:
            loop.plc.faults = {
                name
                for name, from_s, to_s, period_s, share in self._faults
                if from_s <= now < to_s and (now - from_s) % period_s < share * period_s
            }
            self._cycle()
            while self._actions and self._actions[-1][0] <= now:
                self._act(self._actions.pop()[1])

    def _recover(self):
        loop, setpoint = self._loop, self._random.uniform(10, 45)
        loop.plc.faults = set()
        self._calm(self.sample_s + 1)
        self._act({"mode": "auto", "design": "pid"})
        self._calm(self.sample_s)
        self._act({"setpoints": {"flow": setpoint}})
        self._calm(_SETTLING_SAMPLES * max(self.sample_s, 0.5))
        require(abs(loop.plc.flow - setpoint) < 0.5, "acts", f"{loop.plc.flow} is not {setpoint}")
        require(not loop.shown.alarms, "truth", f"{loop.shown.alarms} outlast their causes")

    def _calm(self, seconds):
        end_s = self._loop.next_s + seconds
        while self._loop.next_s <= end_s:
            self._cycle()

    def _cycle(self):
        held = self._loop.plc.held
        exchange = self._loop.cycle()
        self.story.append((sorted(self._loop.plc.faults), exchange))
        self._referee.judge(exchange, held)
        self._program_referee.judge(exchange)

    def _act(self, action):
        self.story.append(action)
        if action == "restart":
            self._loop.restart()
            self._referee.restart()
            self._program_referee.restart()
        elif action == "stall":
            self._loop.next_s += self._random.uniform(0, 2) * self.sample_s
        else:
            with contextlib.suppress(WrongModeError):
                self._loop.command(**action)
                self._referee.command(**action)
                self._program_referee.command(**action)

    def _with_fallback(self, setup, sound):
        """It starts on a design that now and then raises, or answers with nonsense."""
        random, referee, pid = self._random, self._referee, setup.designs["pid"]

        class Frail(sound):
            def step(self, state, sample):
                if random.random() > 0.15:
                    return super().step(state, sample)
                referee.law_failed()
                return random.choice([(state, {"valve": math.nan}), (state, {}), None])

        frail = replace(pid, law=Frail(pid.design, pid.law.gains, None))
        setup = with_config(setup, design="frail", fallback="pid")
        return replace(setup, designs={"pid": pid, "frail": frail})

    def _draw_fault(self):
        """Its name, start and end; and for one that flickers, the period and its share of it."""
        random = self._random
        from_s = random.uniform(0, _STORM_S * 0.8)
        flicker = (random.uniform(0.5, 3), random.random()) if random.random() < 0.3 else (1, 1)
        return random.choice(list(FAULTS)), from_s, from_s + random.expovariate(1 / 8), *flicker

    def _add_experiment(self):
        """It begins shortly before a fault or another action, which is then likely to abort it."""
        random = self._random
        test = {
            "measurement": "flow",
            "output": "valve",
            "amplitude": random.choice([3, 10, 40]),
            "band": random.choice([2, 12, 30]),
            "direction": random.choice([1, 1, 1, -1]),
            "leg_limit_s": 3 * self.sample_s,
        }
        upsets = [fault[1] for fault in self._faults] + [self._actions[0][0]]
        upset_s = random.choice(upsets)
        at_s = max(upset_s - random.uniform(4, 10) * self.sample_s, 1.0)
        self._actions = [each for each in self._actions if not at_s - 0.5 < each[0] < upset_s]
        self._actions += [(at_s - 0.5, {"mode": "manual"}), (at_s, {"experiment": test})]

    def _draw_program(self):
        random = self._random
        segments = [
            {
                "to": {"flow": random.uniform(5, 50)},
                "ramp_s": random.choice([0, 2, 7]),
                "hold_s": random.choice([0, 1, 4]),
                "band": random.choice([None, 1, 10]),
            }
            for _ in range(3)
        ]
        return {"program": {"segments": segments}}

    def _draw_action(self):
        random = self._random
        actions = [
            {"mode": "auto"},
            {"mode": "manual"},
            {"mode": "manual", "outputs": {"valve": random.uniform(0, 100)}},
            {"outputs": {"valve": random.choice([0.0, 10.0, 100.0])}},
            {"setpoints": {"flow": random.uniform(5, 50)}, "ramp_s": random.choice([0, 5])},
            "restart",
            "stall",
        ]
        return random.uniform(0, _STORM_S), random.choice(actions)


def violations(seeds):
    """The first of each sequence that has one."""
    found = {}
    for seed in seeds:
        try:
            Sequence(seed).run()
        except ViolationError as error:
            found[seed] = str(error)
    return found
