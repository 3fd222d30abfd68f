"""Waiting for conditions, never for fixed times."""

import time

TIMEOUT_WALL_S = 60


def wait_for(condition, what, timeout_wall_s=TIMEOUT_WALL_S):
    """The first true result of `condition`. `what` may be a function, to describe a failure."""
    deadline = time.monotonic() + timeout_wall_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting for {what() if callable(what) else what}")
        time.sleep(0.02)
    return result
