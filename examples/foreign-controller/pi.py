"""A PI controller for `vdv-isothermal` that knows nothing of reactorloop: python pi.py [URL]"""

import asyncio
import math
import sys

from asyncua import Client

KP, TI_S, LOW, HIGH = 1.053, 50.0, 0.0, 1.25
TAGS = ["Status.Time_s", "Sim.Setpoints.cB", "Measurements.cB", "Inputs.d"]


async def control(url):
    async with Client(url, timeout=30, watchdog_intervall=30) as client:
        index = await client.get_namespace_index("urn:reactorloop:plant")
        nodes = [client.get_node(f"ns={index};s={tag}") for tag in TAGS]
        last_s, last_error = math.inf, 0.0
        while True:
            await asyncio.sleep(0.02)
            # One read is one instant. A value with a Bad status comes as None.
            time_s, setpoint, measured, d = await client.read_values(nodes)
            if measured is None or not math.isfinite(measured):
                last_s = math.inf  # hold, and start afresh when the sensor is back
                continue
            error = setpoint - measured
            if time_s > last_s:  # not while paused, nor at the start of a run
                d += KP * (error - last_error + error * (time_s - last_s) / TI_S)
                await nodes[-1].write_value(min(max(d, LOW), HIGH))
            last_s, last_error = time_s, error


asyncio.run(control(sys.argv[1] if len(sys.argv) > 1 else "opc.tcp://127.0.0.1:4840"))
