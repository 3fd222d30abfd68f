"""A works with many flow lines on one node-opcua PLC, and a rig with a loop for each."""

import contextlib
import json
import os
import subprocess
from typing import NamedTuple

from tests.interop.node import HERE, installed_node
from tests.interop.plc import NAMESPACE, flow_loop
from tests.support.services import free_port


class LineReport(NamedTuple):
    """What the PLC has seen of a line since it was last asked."""

    valve: float
    flow: float
    writes: int
    longest_gap_wall_s: float


class Works:
    def __init__(self, url, lines, process):
        self.url, self.lines, self._process = url, lines, process

    def report(self, **faults):
        """Also gives lines a fault: `bad`, `nan`, `trip`, `refused`, or None to end one."""
        print(json.dumps(faults), file=self._process.stdin, flush=True)
        answer = json.loads(self._process.stdout.readline())
        return {line: LineReport(**seen) for line, seen in answer.items()}

    def loop(self, line, **keys):
        """That of examples/plc, in auto, with a trip and two alarms of its own."""
        tags = {"outputs": {"valve": f"s={line}.Valve"}, "trip": f"s={line}.Trip"}
        alarms = [
            {"signal": "flow", "kind": "high", "limit": 55},
            {"signal": "flow", "kind": "deviation", "limit": 10, "delay_s": 5},
        ]
        own = {"mode": "auto", "plant_url": self.url, "alarms": alarms}
        return flow_loop(line, line, tags, **own | keys)


@contextlib.contextmanager
def running_works(folder, count):
    port, lines = free_port(), [f"L{number}" for number in range(count)]
    setup = {"port": port, "folder": str(folder / "pki"), "namespace": NAMESPACE, "lines": lines}
    log_file = folder / "works.log"
    with (
        log_file.open("a") as log,
        subprocess.Popen(
            [installed_node(), HERE / "works.js", json.dumps(setup)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
            env=os.environ | {"XDG_CONFIG_HOME": str(folder)},
        ) as process,
    ):
        try:
            assert process.stdout.readline(), log_file.read_text()
            yield Works(f"opc.tcp://127.0.0.1:{port}", lines, process)
        finally:
            process.kill()
