"""Waiting for conditions, never for fixed times."""

import time

PATIENCE_WALL_S = 60


def wait_for(condition, what, patience_wall_s=PATIENCE_WALL_S):
    """The first true result of `condition`. `what` may be a function, to describe a failure."""
    deadline = time.monotonic() + patience_wall_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting for {what() if callable(what) else what}")
        time.sleep(0.02)
    return result
