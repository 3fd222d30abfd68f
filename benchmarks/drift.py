"""How far the last sample of a minute at 100 ms is behind its time, with do-mpc's loop beside it.

Sample k is due k periods after the first, so a skipped sample counts as a whole period of drift.
do-mpc's `RTBase` steps its simulator against its own `RTServer`, during the same minute.
"""

import contextlib
import io
import threading
import time
from collections.abc import Iterator
from datetime import datetime

from benchmarks.figures import Figure, Target, require
from benchmarks.peer_model import NOMINAL_INPUTS, do_mpc, simulator
from benchmarks.rigs import rig_at, samples_of
from reactor_core.system.logs import silence_asyncua
from tests.support.services import free_port

PERIOD_WALL_S = 0.1


def stop(loop: do_mpc.opcua.RTBase) -> None:
    """Each step has a timer thread of its own, which starts the next one."""
    while timers := [t for t in threading.enumerate() if isinstance(t, threading.Timer)]:
        loop.async_step_stop()
        timers[0].join(PERIOD_WALL_S)


@contextlib.contextmanager
def peer_loop() -> Iterator[list[float]]:
    """Runs it, and gives the times at which its steps began."""
    began: list[float] = []

    class TimedLoop(do_mpc.opcua.RTBase):
        def make_step(self) -> None:
            began.append(time.monotonic())
            super().make_step()

    silence_asyncua()
    port = free_port()
    place = (f"opc.tcp://127.0.0.1:{port}", port)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.ExitStack() as running:
        server = do_mpc.opcua.RTServer(do_mpc.opcua.ServerOpts("peer", *place))
        running.callback(server.stop)
        loop = TimedLoop(simulator(PERIOD_WALL_S), do_mpc.opcua.ClientOpts("plant", *place))
        server.namespace_from_client(loop)
        server.start()
        loop.connect()
        running.callback(loop.disconnect)
        loop.set_write_tags(loop.namespace["u"])
        loop.write_to_tags(NOMINAL_INPUTS)
        loop.set_read_tags(loop.namespace["u"])
        loop.set_write_tags(loop.namespace["x"])
        loop.async_step_start()
        running.callback(stop, loop)
        yield began


def drift(who: str, times: list[float], target: Target | None) -> Figure:
    require(len(times) > 1, f"{who} took no samples")
    behind_wall_s = times[-1] - times[0] - (len(times) - 1) * PERIOD_WALL_S
    absolute = f"{1e3 * behind_wall_s:+.2f} ms after {len(times)} samples"
    periods = abs(behind_wall_s) / PERIOD_WALL_S
    return Figure(f"drift of {who}, in periods", periods, "×", target, absolute)


def run(quick: bool) -> list[Figure]:
    with rig_at(PERIOD_WALL_S) as rig:
        rig.up()
        with peer_loop() as theirs:
            start = rig.state()["utc"]
            time.sleep(2 if quick else 60)
            period = {"from": start, "to": rig.state()["utc"]}
        history = samples_of(rig, period)
    ours = [datetime.fromisoformat(row["utc"]).timestamp() for row in history]
    return [drift("reactorloop", ours, Target("<", 1)), drift("do-mpc", theirs, None)]
