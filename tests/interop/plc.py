"""A PLC that misbehaves on command, behind node-opcua's server, asyncua's or libmodbus's.

Its program and its valves run here, so they are the same behind every server and outlive its
restart. The server is a process that gets its set-up as a JSON argument and a JSON line on its
input for each scan. It answers with a line for each `Event`. Times that end in `at` are on the
monotonic clock, which all processes share.
"""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import threading
import time
import tomllib
from dataclasses import dataclass
from typing import NamedTuple

import tomli_w

from tests.interop.libmodbus import require_libmodbus
from tests.interop.node import HERE, installed_node
from tests.support.services import free_port
from tests.support.waiting import wait_for

SERVERS = ("node-opcua", "asyncua", "libmodbus")
EXAMPLE = HERE.parents[1] / "examples/plc"
NAMESPACE = "urn:example:plc"
SCAN_WALL_S = 0.02
WATCHDOG_WALL_S = 2.0
SLOW_WALL_S = 1.3
FLOW_PER_PERCENT = 0.6
LAG_S = 0.5
START_PERCENT, LOCAL_PERCENT = 25.0, 85.0
COUNTS_PER_PERCENT = 200
REGISTERS = {
    f"s={line}.{name}": {"register": f"{table}:{first + offset}", **keys}
    for line, first in (("Dosing", 0), ("Rinse", 100))
    for name, table, offset, keys in (
        ("Flow", "input", 0, {"type": "float32"}),
        ("Position", "input", 2, {"type": "float32", "word_order": "low_first"}),
        ("Counter", "input", 4, {}),
        ("Valve", "holding", 0, {"type": "int16"}),
        ("Heartbeat", "holding", 1, {"type": "float32"}),
        ("Watchdog", "discrete", 0, {}),
        ("Remote", "discrete", 1, {}),
        ("Trip", "coil", 0, {}) if line == "Dosing" else ("Trip", "input", 5, {"type": "int16"}),
    )
} | {"s=Valid": {"register": "coil:50"}}
"""Where libmodbus has the plain tags."""


class Event(NamedTuple):
    """`ready` or `write`; from some servers also `request`, `refusal` and `session`."""

    at: float
    kind: str
    name: str = ""
    value: object = None
    is_good: bool = True
    is_stored: bool = False


class Scan(NamedTuple):
    at: float
    read_back: float
    flow: float


@dataclass(frozen=True)
class Pulse:
    """A fault that comes and goes."""

    on_wall_s: float
    period_wall_s: float

    def __bool__(self):
        return time.monotonic() % self.period_wall_s < self.on_wall_s


@dataclass(frozen=True)
class Faults:
    """Each is true, false or a `Pulse`. The first two are the server's, and the rest a line's."""

    slow: object = False
    cut: object = False
    trip: object = False
    bad_trip_flag: object = False
    watchdog_flag: object = False
    """The flag alone: the valve still follows."""
    local: object = False
    bad_read_back: object = False
    refused_heartbeat: object = False
    refused_valve: object = False
    ignored_valve: object = False
    """A write is answered Good, and dropped."""
    stuck_valve: object = False
    bad_flow: object = False
    frozen_flow: object = False


class Line:
    """A valve and its flow. A trip or the watchdog shuts it, and leaves its command as it is."""

    def __init__(self):
        self.faults, self.bias, self.scans = Faults(), 0.0, []
        self.position, self.flow = START_PERCENT, FLOW_PER_PERCENT * START_PERCENT
        self.has_timed_out = False
        self._heartbeat, self._fed_at = 0.0, None

    @property
    def read_back(self):
        return self.position + self.bias

    def scan(self, command, heartbeat=0.0):
        now, faults = time.monotonic(), self.faults
        if heartbeat != self._heartbeat:
            self._heartbeat, self._fed_at = heartbeat, now
        self.has_timed_out = self._fed_at is not None and now - self._fed_at > WATCHDOG_WALL_S
        if faults.trip or self.has_timed_out:
            self.position = 0.0
        elif not faults.stuck_valve:
            self.position = LOCAL_PERCENT if faults.local else command
        self.flow += (FLOW_PER_PERCENT * self.position - self.flow) * SCAN_WALL_S / LAG_S
        self.scans.append(Scan(now, self.read_back, self.flow))


class Plc:
    """Four lines: `Dosing` and `Rinse` have plain tags, one is in arrays and one in structures.

    The tags of examples/plc are among those of `Dosing`. The trip of `Rinse` is an INT.
    """

    def __init__(self, folder, server="node-opcua", **setup):
        """`setup` may have password, max_sessions, max_nodes_per_read and max_nodes_per_write."""
        port = free_port()
        scheme = "modbus" if server == "libmodbus" else "opc.tcp"
        self.url, self.server = f"{scheme}://127.0.0.1:{port}", server
        self.lines = {name: Line() for name in ("Dosing", "Rinse", "Array", "Block")}
        self.events = []
        self._folder, self._process, self._is_ready = folder, None, False
        self._setup = {"port": port, "folder": str(folder / "pki"), "namespace": NAMESPACE, **setup}
        self._setup["declared"] = {"s=Mistyped": "Float"}
        self._setup["registers"] = REGISTERS
        self._lock = threading.Lock()
        self._tags = {
            "i=1002": ["Int16", 12000],
            **{f"s=Spare{number}": ["Float", START_PERCENT] for number in range(5)},
            "s=Mistyped": ["Double", 0.0],
            "s=Valid": ["Boolean", False],
            "s=AI": ["Float", [0.0] * 4],
            "s=DI": ["Boolean", [False] * 4],
            "s=AO": ["Float", [1.0, 2.0, START_PERCENT, 4.0]],
            "s=Block.In": ["Block", {"Count": 0, "Level": 0.0, "Alarm": False}],
            "s=Block.Out": ["Block", {"Count": 7, "Level": START_PERCENT, "Alarm": True}],
        }
        for name, trip in (("Dosing", ["Boolean", False]), ("Rinse", ["Int16", 0])):
            self._tags |= {
                f"s={name}.Flow": ["Float", 0.0],
                f"s={name}.Valve": ["Int16", round(START_PERCENT * COUNTS_PER_PERCENT)],
                f"s={name}.Position": ["Float", 0.0],
                f"s={name}.Heartbeat": ["Double", 0.0],
                f"s={name}.Watchdog": ["Boolean", False],
                f"s={name}.Remote": ["Boolean", True],
                f"s={name}.Trip": trip,
            }

    @contextlib.contextmanager
    def running(self):
        has_ended = threading.Event()

        def scan_until_the_end():
            while not has_ended.wait(SCAN_WALL_S):
                self._scan()

        self._scan()
        scanner = threading.Thread(target=scan_until_the_end)
        scanner.start()
        try:
            self.start_server()
            yield self
        finally:
            self.kill_server()
            has_ended.set()
            scanner.join()

    def start_server(self):
        """It starts with the values that the last one had."""
        if self.server == "node-opcua":
            command = [installed_node(), HERE / "plc.js"]
        else:
            if self.server == "libmodbus":
                require_libmodbus()
            command = [sys.executable, "-P", HERE / f"plc_{self.server}.py"]
        log_file = self._folder / "plc.log"
        with log_file.open("a") as log:
            self._process = subprocess.Popen(
                [*command, json.dumps(self._setup | {"tags": self._tags})],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                bufsize=1,
                text=True,
                env=os.environ | {"XDG_CONFIG_HOME": str(self._folder)},
            )
        self._listener = threading.Thread(target=self._listen)
        self._listener.start()
        wait_for(lambda: self._is_ready or self._process.poll() is not None, "the PLC's server")
        assert self._is_ready, log_file.read_text()

    def kill_server(self):
        if process := self._process:
            process.kill()
            self._listener.join()
            with self._lock, contextlib.suppress(BrokenPipeError), process:
                self._process, self._is_ready = None, False

    def value(self, node):
        return self._tags[node][1]

    def logged(self, kind, name=None, since=0.0):
        events = (event for event in self.events if event.kind == kind and event.at >= since)
        return [event for event in events if name in (None, event.name)]

    def open_sessions(self):
        return len(self.logged("session", "opened")) - len(self.logged("session", "closed"))

    def _listen(self):
        for line in self._process.stdout:
            event = Event(**json.loads(line))
            if event.is_stored:
                self._tags[event.name][1] = event.value
            self.events.append(event)
            self._is_ready = True

    def _scan(self):
        array, block = self.lines["Array"], self.lines["Block"]
        array.scan(self.value("s=AO")[2])
        block.scan(self.value("s=Block.Out")["Level"])
        faults = [line.faults for line in self.lines.values()]
        scan = {
            "values": {
                "i=1002": 12000,
                "s=AI": [55.0, array.flow, 55.0, 55.0],
                "s=DI": [True, True, True, bool(array.faults.trip)],
                "s=Block.In": {"Count": 1, "Level": block.flow, "Alarm": bool(block.faults.trip)},
            },
            "bad": [],
            "refused": [],
            "ignored": [],
            "delay_wall_s": SLOW_WALL_S * any(each.slow for each in faults),
            "is_cut": any(each.cut for each in faults),
        }
        for name in ("Dosing", "Rinse"):
            self._scan_plain_line(f"s={name}.", self.lines[name], scan)
        for node, value in scan["values"].items():
            self._tags[node][1] = value
        with self._lock, contextlib.suppress(BrokenPipeError):
            if self._is_ready:
                print(json.dumps(scan), file=self._process.stdin)

    def _scan_plain_line(self, prefix, line, scan):
        faults = line.faults
        command = self.value(f"{prefix}Valve") / COUNTS_PER_PERCENT
        line.scan(command, self.value(f"{prefix}Heartbeat"))
        is_tripped, is_int = bool(faults.trip), self._tags[f"{prefix}Trip"][0] == "Int16"
        values = {
            "Position": line.read_back,
            "Watchdog": line.has_timed_out or bool(faults.watchdog_flag),
            "Remote": not faults.local,
            "Trip": -is_tripped if is_int else is_tripped,
        } | ({} if faults.frozen_flow else {"Flow": line.flow})
        scan["values"] |= {prefix + tag: value for tag, value in values.items()}
        for key, tag, applies in (
            ("bad", "Flow", faults.bad_flow),
            ("bad", "Position", faults.bad_read_back),
            ("bad", "Trip", faults.bad_trip_flag),
            ("refused", "Valve", faults.refused_valve),
            ("refused", "Heartbeat", faults.refused_heartbeat),
            ("ignored", "Valve", faults.ignored_valve),
        ):
            if applies:
                scan[key].append(prefix + tag)


def flow_loop(name, line="Dosing", tags=None, **keys):
    """The loop of examples/plc on a line with plain tags. Other `tags` and keys replace its own."""
    (loop,) = tomllib.loads((EXAMPLE / "controller.toml").read_text())["loops"]
    del loop["plant_url"], loop["measurements"]["pressure"]
    loop["tags"] = {
        "namespace": NAMESPACE,
        "measurements": {"flow": f"s={line}.Flow"},
        "outputs": {"valve": {"node": f"s={line}.Valve", "scale": 1 / COUNTS_PER_PERCENT}},
    } | (tags or {})
    return loop | {"name": name} | keys


def on_registers(loop):
    """The same loop for libmodbus, where a counter stands in for the timestamps."""

    def moved(entry):
        if isinstance(entry, str):
            return REGISTERS[entry]
        if not isinstance(entry, dict):
            return entry
        keys = {key: moved(each) for key, each in entry.items() if key != "namespace"}
        return keys.pop("node", {}) | keys

    counter = loop["tags"]["measurements"]["flow"].replace(".Flow", ".Counter")
    return loop | {"tags": moved(loop["tags"] | {"counter": counter})}


def write_rig(folder, loops):
    rig = shutil.copytree(EXAMPLE, folder / "rig")
    (rig / "controller.toml").write_text(tomli_w.dumps({"format": 1, "loops": loops}))
    return rig
