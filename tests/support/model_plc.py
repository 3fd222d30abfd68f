"""A PLC with a valve and its flow, and the loop of examples/plc on it. No I/O and no clock."""

import functools
import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from controller_service.config import LoopConfig, load_controller_config
from controller_service.design import Specification
from controller_service.designs.synthesis import synthesize
from controller_service.loop.commands import Command, initial_settings
from controller_service.loop.loop import Loop
from controller_service.loop.record import Record
from controller_service.rig import set_up_loop
from controller_service.runtime.driver import Driver
from reactor_core.link import RawValue
from reactor_core.signals import Quality

EXAMPLE = Path(__file__).parents[2] / "examples/plc"
FLOW_PER_PERCENT, LAG_S = 0.6, 0.5
START_PERCENT, LOCAL_PERCENT = 25.0, 85.0
WATCHDOG_S, STALE_AFTER_S, RETRY_S = 4.0, 1.0, 0.2
FAULTS = {
    "trip": "The flag is set, and the PLC shuts the valve",
    "watchdog_flag": "The flag is set, and the valve still follows",
    "local": "The PLC takes the valve",
    "stuck_valve": "It stays where it is",
    "ignored_valve": "A write is answered Good, and dropped",
    "refused_valve": "A write is answered Bad",
    "refused_heartbeat": "Likewise",
    "bad_flow": "The status is Bad",
    "nan_flow": "NaN, with the status Good",
    "frozen_flow": "The value and its stamp stand still",
    "array_flow": "A new PLC program has made the tag an array",
    "bad_read_back": "The status is Bad",
    "bad_trip_flag": "Likewise",
    "bad_remote_flag": "Likewise",
    "cut": "No connection",
    "lost_reply": "A write is carried out, and its answer times out",
}
_BAD = RawValue(None, Quality.BAD, "BadSensorFailure")


class ModelPlc:
    def __init__(self, bias=0.0, trip_value=True):
        self.faults, self.bias, self._trip_value = set(), bias, trip_value
        self.time_s = 0.0
        self.held = self.position = START_PERCENT
        self.flow = FLOW_PER_PERCENT * START_PERCENT
        self.fed_s = None
        self._published = RawValue(self.flow, stamp=0.0)

    @property
    def has_timed_out(self):
        return self.fed_s is not None and self.time_s - self.fed_s > WATCHDOG_S

    @property
    def overrides(self):
        return self.has_timed_out or bool(self.faults & {"trip", "local"})

    def advance_to(self, time_s):
        elapsed_s, self.time_s = time_s - self.time_s, time_s
        if "trip" in self.faults or self.has_timed_out:
            self.position = 0.0
        elif "stuck_valve" not in self.faults:
            self.position = LOCAL_PERCENT if "local" in self.faults else self.held
        self.flow += (FLOW_PER_PERCENT * self.position - self.flow) * -math.expm1(
            -elapsed_s / LAG_S
        )
        if "frozen_flow" not in self.faults:
            self._published = RawValue(self.flow, stamp=time_s)

    def read(self):
        faults, flow = self.faults, self._published
        for fault, value in (("nan_flow", math.nan), ("array_flow", [self.flow])):
            flow = flow._replace(value=value) if fault in faults else flow
        values = {
            "s=Flow": flow,
            "s=Valve": RawValue(self.held),
            "s=Position": RawValue(self.position + self.bias),
            "s=Trip": RawValue("trip" in faults and self._trip_value),
            "s=Remote": RawValue("local" not in faults),
            "s=Watchdog": RawValue(self.has_timed_out or "watchdog_flag" in faults),
        }
        for fault, node in (
            ("bad_flow", "s=Flow"),
            ("bad_read_back", "s=Position"),
            ("bad_trip_flag", "s=Trip"),
            ("bad_remote_flag", "s=Remote"),
        ):
            values[node] = _BAD if fault in faults else values[node]
        return values

    def write(self, values):
        """Returns the nodes that it refused."""
        refusals = {"s=Valve": "refused_valve", "s=Heartbeat": "refused_heartbeat"}
        refused = {node for node in values if refusals[node] in self.faults}
        if "s=Valve" in values.keys() - refused and "ignored_valve" not in self.faults:
            self.held = values["s=Valve"]
        if "s=Heartbeat" in values.keys() - refused:
            self.fed_s = self.time_s
        return refused


@functools.cache
def flow_setup(
    sample_time_s=0.25, hold_limit_s=3.0, track=False, has_heartbeat=True, kp=0.5, ti_s=None, td_s=0
):
    gains = {"measurement": "flow", "kp": kp, "ti_s": ti_s or max(0.5, sample_time_s), "td_s": td_s}
    specification = Specification(
        law="pid",
        sample_time_s=sample_time_s,
        setpoints={"flow": (5, 50)},
        outputs={"valve": (0, 100)},
        synthesis={"loops": [gains]},
    )
    config = load_controller_config(EXAMPLE).loops[0].model_dump()
    del config["measurements"]["pressure"]
    config["setpoints"]["flow"]["track"] = track
    config["hold_limit_s"] = hold_limit_s
    config["tags"] = {
        "namespace": "urn:example:plc",
        "stale_after_wall_s": STALE_AFTER_S,
        "measurements": {"flow": "s=Flow"},
        "outputs": {"valve": "s=Valve"},
        "applied": {"valve": "s=Position"},
        "trip": "s=Trip",
        "remote": "s=Remote",
        "watchdog_tripped": "s=Watchdog",
        "heartbeat": "s=Heartbeat" if has_heartbeat else None,
    }
    designs = {"pid": synthesize(specification)}
    return set_up_loop(LoopConfig.model_validate(config), EXAMPLE, designs)


def with_flow_law(setup, law_class):
    loaded = setup.designs["pid"]
    law = law_class(loaded.design, loaded.law.gains, None)
    return replace(setup, designs={"pid": replace(loaded, law=law)})


class Exchange(NamedTuple):
    """One cycle, as the PLC and an operator saw it."""

    time_s: float
    served: dict[str, RawValue] | None
    """None without a connection."""
    sent: dict[str, float]
    refused: set[str]
    shown: Record


class PlcLoop:
    """Stands where the control process and the station would, between a `Driver` and the PLC."""

    def __init__(self, setup=None, plc=None):
        self.setup, self.plc = setup or flow_setup(), plc or ModelPlc()
        self.settings, self.shown = initial_settings(self.setup), None
        self.restart()

    def restart(self):
        alarms = self.shown.alarms if self.shown else ()
        loop = Loop(self.setup, self.settings, active_alarms=alarms)
        self.driver = Driver(loop, self.plc.time_s, alarms)
        self.shown, _ = self.driver.disconnect("starting")
        self.next_s = self.plc.time_s + RETRY_S

    def command(self, **parts):
        self.driver.loop.judge(command := Command(**parts))
        self.settings, _ = self.driver.command(command)

    def cycle(self):
        plc, driver, now = self.plc, self.driver, self.next_s
        plc.advance_to(now)
        served, sent, refused = None, {}, set()
        if "cut" not in plc.faults:
            served = plc.read()
            writes = driver.scan(now, {address: served[address.node] for address in driver.reads})
            sent = {address.node: value for address, value in writes.items()}
            refused = plc.write(sent)
        if served is None or (sent and "lost_reply" in plc.faults):
            record, _ = driver.disconnect("no answer")
            self.next_s = now + RETRY_S
        else:
            record, _ = driver.finish(
                now, {a: "BadNotWritable" for a in writes if a.node in refused}
            )
            self.next_s = max(driver.next_scan_at, now + 0.002)
        self.settings = driver.unsaved_settings(now) or self.settings
        self.shown = record or self.shown
        return Exchange(now, served, sent, refused, self.shown)

    def run(self, seconds, *faults):
        """With these faults, and no others."""
        self.plc.faults, end_s, exchanges = set(faults), self.next_s + seconds, []
        while self.next_s < end_s - 1e-9:
            exchanges.append(self.cycle())
        return exchanges
