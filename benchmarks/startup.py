"""From `reactorloop up` to the first control move, against the start of a stock asyncua server.

Both are timed from the launch of a new interpreter, in turn. The move is the history's first row
in auto, which is stamped once the plant has answered the write.
"""

import statistics
import subprocess
import sys
import time
from datetime import datetime

from benchmarks.figures import Figure, Target
from benchmarks.rigs import rig_at, samples_of
from tests.support.services import free_port
from tests.support.waiting import wait_for

STOCK_SERVER = """
import asyncio, os, sys, time
from asyncua import Server

async def start():
    server = Server()
    await server.init()
    server.set_endpoint(sys.argv[1])
    await server.start()
    print(time.time(), flush=True)
    os._exit(0)

asyncio.run(start())
"""


def stock_wall_s() -> float:
    command = [sys.executable, "-c", STOCK_SERVER, f"opc.tcp://127.0.0.1:{free_port()}"]
    began = time.time()
    return float(subprocess.run(command, capture_output=True, check=True).stdout) - began


def our_wall_s() -> tuple[float, float]:
    """To the first move, and to the first answer over REST that shows it."""
    with rig_at(0.06) as rig:
        began = time.time()
        rig.up()
        answered = time.time()
        first, *_ = wait_for(lambda: samples_of(rig, {}), "the first sample in the history")
    return datetime.fromisoformat(first["utc"]).timestamp() - began, answered - began


def run(quick: bool) -> list[Figure]:
    rounds = [(stock_wall_s(), *our_wall_s()) for _ in range(1 if quick else 5)]
    stock, move, answer = map(statistics.median, zip(*rounds, strict=True))
    absolute = f"{move:.2f} s, stock server {stock:.2f} s"
    return [
        Figure("time to the first move", move / stock, "×", Target("≤", 2), absolute),
        Figure("time until REST shows it", answer / stock, "×", None, f"{answer:.2f} s"),
    ]
