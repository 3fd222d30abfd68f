"""The bridge between the tank and a PLC, each of which fails in turn."""

import asyncio
import contextlib
import time

import pytest
import tomli_w

from reactor_core.system.network import LOOPBACK
from reactorloop.emulator.bridge import run_bridge
from tests.emulator.peers import Forwarder, Peer
from tests.emulator.tank import tank_setup
from tests.interop.plc import NAMESPACE, REGISTERS, Faults, Plc
from tests.support.waiting import TIMEOUT_WALL_S, wait_for

pytestmark = pytest.mark.system
BAD = -32768
LEVEL, VALID, SETPOINT = "s=Rinse.Valve", "s=Valid", "s=Rinse.Heartbeat"
"""The PLC's tags that can be written, put to another use. A read-back drives the stirrer."""


@contextlib.contextmanager
def bridging(background, folder, plc, port):
    def tag(name, **keys):
        return (REGISTERS[name] if plc.server == "libmodbus" else {"node": name}) | keys

    tags = {
        "plc_url": plc.url,
        "namespace": NAMESPACE,
        "timeout_wall_s": 30,
        "measurements": {"level": tag(LEVEL, scale=0.01, bad_value=BAD, valid=tag(VALID))},
        "setpoints": {"level": tag(SETPOINT)},
        "inputs": {"stirrer": tag("s=Dosing.Position", scale=0.2)},
    }
    if plc.server == "libmodbus":
        tags |= {"counter": tag("s=Dosing.Counter"), "stale_after_wall_s": 0.2}
    file, stop = folder / "bridge.toml", asyncio.Event()
    file.write_text(tomli_w.dumps(tags))
    bridge = background.start(run_bridge(file, f"opc.tcp://{LOOPBACK}:{port}", stop))
    try:
        yield
    finally:
        background.loop.call_soon_threadsafe(stop.set)
        bridge.result(TIMEOUT_WALL_S)


@pytest.mark.parametrize(
    "server", ["libmodbus", pytest.param("node-opcua", marks=pytest.mark.reference)]
)
def test_nothing_bad_or_old_crosses_as_good(background, tmp_path, server):
    def plc_has(level, valid):
        wait_for(lambda: (plc.value(LEVEL), plc.value(VALID)) == (level, valid), (level, valid))

    def stays_tripped():
        """The step trips any watchdog, but a bridge that passes the output on clears it."""
        peer.do("Sim.Step", 11)
        now = time.monotonic()
        wait_for(lambda: line.faults.cut or len(plc.logged("write", LEVEL, now)) > 3, "3 periods")
        return peer.value("Watchdog.Tripped")

    def is_driven():
        return peer.values("Watchdog.Tripped", "Applied.stirrer") == [False, 5]

    setup = tank_setup(start={"state": {"level": 12}}, safe_inputs={"flow": 0, "stirrer": 0})
    with (
        Plc(tmp_path, server).running() as plc,
        background.serving(setup, paused=True) as port,
        Peer(background, port) as peer,
        Forwarder(background, port) as cable,
    ):
        line = plc.lines["Dosing"]
        with bridging(background, tmp_path, plc, port):
            plc_has(1200, 1)
            wait_for(is_driven, "the PLC's output")
            peer.write({"Sim.Setpoints.level": 30.0})
            wait_for(lambda: plc.value(SETPOINT) == 30, "the set-point")
            for kind in ("bad", "nan"):
                peer.do("Sim.InjectFault", f'{{"signal": "level", "kind": "{kind}"}}')
                plc_has(BAD, 0)
                peer.do("Sim.ClearFaults")
                plc_has(1200, 1)
            # `local` takes the output beyond the stirrer's range; `frozen_flow` stops the counter.
            stopped = ["frozen_flow"] if server == "libmodbus" else []
            for fault in ("bad_read_back", "local", "cut", *stopped):
                line.faults = Faults(**{fault: True})
                wait_for(stays_tripped, fault)
                line.faults = Faults()
                wait_for(is_driven, f"the PLC's output after {fault}")
        plc_has(BAD, 0)
        with bridging(background, tmp_path, plc, cable.port):
            plc_has(1200, 1)
            cable.cut()
            plc_has(BAD, 0)

        held = {}
        for write in plc.logged("write"):
            held[write.name] = write.value
            assert (held.get(LEVEL), held.get(VALID)) != (BAD, 1)
