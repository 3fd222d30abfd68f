"""Whatever operators, sensors and the network do, in any order, the loop stays safe and honest."""

import contextlib
import math

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from controller_service.loop.commands import Command
from controller_service.loop.loop import Loop
from controller_service.station.restore import restore
from reactor_core.errors import BadInputError
from reactor_core.signals import Quality, Reading
from reactorloop.rigs import shipped_rigs
from tests.support.loops import ClosedLoop, loop_setup

FRACTIONS = st.floats(-0.2, 1.2)
WILD_READINGS = st.builds(Reading, st.none() | st.floats(), st.sampled_from(Quality))


class AnySequence(RuleBasedStateMachine):
    @initialize(rig=st.sampled_from(list(shipped_rigs())))
    def start(self, rig):
        self.setup = loop_setup(rig)
        self.rig = ClosedLoop(rig=rig)
        self.record = self.rig.step()
        self.is_latched = False

    def ask(self, **parts):
        with contextlib.suppress(BadInputError):
            self.rig.loop.command(Command(**parts))

    def somewhere_in(self, data, signals):
        signal = data.draw(st.sampled_from(list(signals.values())))
        return {signal.name: signal.low + data.draw(FRACTIONS) * signal.span}

    def sample(self, **tampered):
        before, self.record = self.record, self.rig.step(**tampered)
        mode = self.record.actual_mode
        if self.is_latched:
            assert mode in ("failsafe", "offline")
        self.is_latched = self.is_latched or mode == "failsafe"
        if mode == "hold" and before.actual_mode == "hold":
            assert self.record.outputs == before.outputs

    @rule(mode=st.sampled_from(["manual", "auto"]))
    def request_mode(self, mode):
        self.ask(mode=mode)
        self.is_latched = False

    @rule(data=st.data())
    def switch_design(self, data):
        self.ask(design=data.draw(st.sampled_from([*self.setup.designs, *self.setup.withheld])))

    @rule(data=st.data(), ramp_s=st.sampled_from([0.0, 5.0]))
    def move_setpoint(self, data, ramp_s):
        self.ask(setpoints=self.somewhere_in(data, self.setup.setpoints), ramp_s=ramp_s)

    @rule(data=st.data())
    def move_output(self, data):
        self.ask(outputs=self.somewhere_in(data, self.setup.outputs))

    @rule(option=st.sampled_from(["learning", "cascade", "reference_filter"]), on=st.booleans())
    def switch_option(self, option, on):
        self.ask(options={option: on})

    @rule(samples=st.integers(1, 4))
    def run(self, samples):
        for _ in range(samples):
            self.sample()

    @rule(data=st.data(), reading=WILD_READINGS, samples=st.sampled_from([1, 2, 25]))
    def misread(self, data, reading, samples):
        name = data.draw(st.sampled_from(list(self.setup.measurements)))
        for _ in range(samples):
            self.sample(readings=self.rig.process.readings() | {name: reading})

    @rule(data=st.data())
    def read_anything_in_range(self, data):
        wrong = self.somewhere_in(data, self.setup.measurements)
        readings = {name: Reading(value, Quality.GOOD) for name, value in wrong.items()}
        self.sample(readings=self.rig.process.readings() | readings)

    @rule()
    def trip(self):
        self.sample(trip_reason="too hot")

    @rule(watchdogs=st.sampled_from([0.1, 1.5]), restart=st.booleans())
    def outage(self, watchdogs, restart):
        process = self.rig.process
        self.record = self.rig.loop.disconnect("cable")
        process.advance_to(process.time_s + watchdogs * process.watchdog.timeout_s)
        if restart:
            stored, misfit = restore(self.setup, self.rig.loop.settings())
            assert misfit is None
            self.rig.loop = Loop(self.setup, stored)

    @invariant()
    def outputs_are_finite_and_in_range(self):
        record = self.record
        assert record.outputs.keys() == (
            self.setup.outputs.keys() if record.time_s is not None else set()
        )
        for name, value in record.outputs.items():
            assert self.setup.outputs[name].contains(value)
            if record.actual_mode == "auto" and record.reason is None:
                low, high = self.setup.designs[record.design].design.outputs[name]
                assert low <= value <= high
        if record.actual_mode == "failsafe":
            assert record.outputs == self.setup.config.safe_outputs

    @invariant()
    def the_mode_is_legal(self):
        record = self.record
        legal = {"manual": {"manual"}, "auto": {"auto", "hold"}}[record.mode]
        assert record.actual_mode in legal | {"failsafe", "offline"}
        assert record.actual_mode == record.mode or record.reason
        if record.actual_mode == "auto":
            needed = self.setup.designs[record.design].design.needed_measurements
            assert all(record.measurements[name].quality == "good" for name in needed)

    @invariant()
    def nothing_shown_is_non_finite(self):
        record = self.record
        measured = [value for value, _ in record.measurements.values() if value is not None]
        assert all(
            map(math.isfinite, [*measured, *record.estimates.values(), *record.setpoints.values()])
        )


TestAnySequence = AnySequence.TestCase
TestAnySequence.settings = settings(max_examples=40, stateful_step_count=25)
