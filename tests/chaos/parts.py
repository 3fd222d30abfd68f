"""Mixed into a rig's plant and law. These run inside the services, so they import little."""

import json
import os
import signal
import time
from pathlib import Path

STEPS_FILE, SABOTAGE_FILE = "steps.jsonl", "sabotage"

_reached_s = 0.0


class Witness:
    """Logs what acts on the reactor in each integration step, behind all the emulator's guards."""

    def step(self, x, u, dt_s):
        global _reached_s
        following = super().step(x, u, dt_s)
        line = [os.getpid(), time.monotonic(), _reached_s, u.tolist()]
        with Path(STEPS_FILE).open("a") as file:
            file.write(json.dumps([*line, self.outputs(following).tolist()]) + "\n")
        _reached_s += dt_s
        return following


class Saboteur:
    """Misbehaves for as long as a file says how."""

    def step(self, state, sample):
        match Path(SABOTAGE_FILE).read_text().split():
            case ["slow", wall_s]:
                time.sleep(float(wall_s))
            case ["hang"]:
                while True:
                    pass
            case ["block"]:  # as native code does, which no signal handler can interrupt
                signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGALRM, signal.SIGTERM])
                time.sleep(3600)
            case ["raise"]:
                raise RuntimeError("sabotage")
            case ["nan"]:
                return state, dict.fromkeys(sample.outputs, float("nan"))
        return super().step(state, sample)
